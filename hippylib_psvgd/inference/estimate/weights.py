"""Importance weights on some of the draws, as a correction to the estimates from all of them.

The correction is the weighted mean of those draws less their plain mean. Where the weights are
nearly equal it is small, and so is its noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from ...common import Array
from .draws import split_trace
from .functions import Estimates
from .sums import Sums

_N_CROSSED, _DRAWS_A_TERM = 4, 8
"""Polynomials up to the fourth degree in so many directions, and at most one for so many draws."""
_SLACK = 0.01
"""It bounds the tilt where a noisy correction asks for an average that no shares could give."""


@dataclass(frozen=True)
class Weighed:
    """Draws of a surrogate at which a finer level has been solved."""

    sweeps: list[int]
    """Which of the kept sweeps they are."""
    log_weights: Array
    """(sweeps, chains), less `level`."""
    level: float
    plain: Sums
    """With the scores and the weights of the level below."""
    weighted: Sums
    """With this level's."""

    def corrected(self, sums: Sums) -> Sums:
        """Return sums of the surrogate's draws as if they were the fine model's.

        Each group gets its share of the correction, so their scatter includes its noise.
        """
        n, plain, weighted = len(self.plain.counts), self.plain, self.weighted
        total, mean_weight = sums.counts.sum(), weighted.counts.sum() / plain.counts.sum()
        surplus = weighted.counts / mean_weight - plain.counts
        changed = {}
        for name in ("firsts", "seconds", "fields", "straightened"):
            changed[name] = getattr(sums, name).copy()
            mean = changed[name].sum(axis=0) / total
            for group in range(n):
                change = getattr(weighted, name)[group] / mean_weight - getattr(plain, name)[group]
                changed[name][group] += (
                    total / plain.counts.sum() * (change - surplus[group] * mean)
                )
        return replace(sums, **changed)


def _shares(levels: Sequence[Weighed]) -> Iterator[tuple[Weighed, Array, Array]]:
    """Yield each level, with its draws' shares before its own weights and after them.

    A level weighs the first of the sweeps that the one below it has.
    """
    logs = np.zeros(levels[0].log_weights.shape)
    for level in levels:
        below = logs[: len(level.sweeps)]
        logs = below + level.log_weights
        yield level, softmax(below), softmax(logs)


def draw_corrections(levels: Sequence[Weighed], n_sweeps: int) -> Array:
    """Return what each kept draw's share of an average gains; they add up to zero."""
    corrections = np.zeros((n_sweeps, levels[0].log_weights.shape[1]))
    for level, before, after in _shares(levels):
        corrections[level.sweeps] += after - before
    return corrections


def log_evidence_ratio(levels: Sequence[Weighed]) -> tuple[float, float]:
    """Return the logarithm of the top level's evidence over the surrogate's, and its error."""
    means, errors = [], []
    for level, before, after in _shares(levels):
        means.append(level.level + logsumexp(level.log_weights, b=before))
        errors.append(np.linalg.norm(after - before))
    return float(np.sum(means)), float(np.linalg.norm(errors))


def resampled(shares: Array, count: int | None, random: np.random.Generator) -> Array:
    """Return flat indices of kept draws (sweeps, chains) with these shares, chain after chain.

    The resampling is systematic. By default it gives as many as the sweeps with any share hold.
    """
    rows = np.arange(shares.size).reshape(shares.shape)[shares.any(axis=1)].T.ravel()
    ends, count = np.cumsum(shares.ravel()[rows]) / shares.sum(), count or len(rows)
    return rows[np.searchsorted(ends[:-1], (np.arange(count) + random.random()) / count, "right")]


def weighed_shares(corrections: Array) -> Array:
    """Undo `draw_corrections`: return the weighed draws' shares, and zero for the others."""
    weighed = corrections.any(axis=1, keepdims=True) | ~corrections.any()
    return np.maximum(1 / (weighed.sum() * corrections.shape[1]) + corrections, 0.0) * weighed


def spread_shares(levels: Sequence[Weighed], trace: Array) -> Array:
    """Return shares of all the kept draws, which no few of them dominate.

    A weighed draw begins with its own weight, and any other with 1. All are then tilted as little
    as gives polynomials of the trace their corrected averages, as in the raking of a survey.
    """
    weights = np.ones(trace.shape[:2])
    for level, before, after in _shares(levels):
        weights[level.sweeps] *= after / np.maximum(before, 1e-300)
    first = weights.ravel()
    terms = _polynomials(trace.reshape(len(first), -1), len(first) // _DRAWS_A_TERM)
    wanted = draw_corrections(levels, len(trace)).ravel() @ terms

    def objective(tilt: Array) -> tuple[float, Array]:
        total = logsumexp(logs := terms @ tilt, b=first)
        slope = (first * np.exp(logs - total)) @ terms - wanted + _SLACK * tilt
        return total - tilt @ (wanted - _SLACK * tilt / 2), slope

    tilt = minimize(objective, 0 * wanted, jac=True, method="L-BFGS-B").x if wanted.size else wanted
    shares = first * softmax(terms @ tilt)
    return (shares / shares.sum()).reshape(weights.shape)


def _polynomials(trace: Array, most: int) -> Array:
    """Return columns of zero mean and unit variance that are not correlated."""
    log_likelihoods, x, _ = split_trace(trace)
    few = range(min(x.shape[1], _N_CROSSED))
    products = [
        x[:, each].prod(axis=1)
        for degree in (2, 3, 4)
        for each in combinations_with_replacement(few, degree)
    ]
    terms = np.column_stack([log_likelihoods, x, *products, x[:, len(few) :] ** 2])[:, :most]
    terms = (terms - terms.mean(axis=0)) / (terms.std(axis=0) + 1e-300)
    squares, axes = np.linalg.eigh(terms.T @ terms / len(terms))
    return terms @ (axes[:, squares > 1e-6] / np.sqrt(squares[squares > 1e-6]))


def corrected_estimates(found: Estimates, values: Array, corrections: Array) -> Estimates:
    """Correct the estimates of functions, given their `values` at the kept draws."""
    rows = np.flatnonzero(corrections)
    shares = corrections.ravel()[rows, None]
    deviations = values.reshape(corrections.size, -1)[rows] - found.mean
    for_mean, for_variance = shares * deviations, shares * (deviations**2 - found.variance)
    return replace(
        found,
        mean=found.mean + for_mean.sum(axis=0),
        variance=np.maximum(found.variance + for_variance.sum(0) - for_mean.sum(0) ** 2, 0.0),
        error=np.hypot(found.error, np.linalg.norm(for_mean, axis=0)),
        variance_error=np.hypot(found.variance_error, np.linalg.norm(for_variance, axis=0)),
    )
