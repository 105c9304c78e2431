"""Importance weights on some of the draws, as a correction to the estimates from all of them.

The correction is the weighted mean of those draws less their plain mean. Where the weights are
nearly equal it is small, and so is its noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from .functions import Estimates
from .sums import Sums


@dataclass(frozen=True)
class Weighed:
    """Draws of a stand-in at which the fine model has been solved."""

    sweeps: list[int]
    """Which of the kept sweeps they are."""
    log_weights: Array
    """(sweeps, chains), less `level`."""
    level: float
    plain: Sums
    """With the stand-in's scores."""
    weighted: Sums
    """With the fine model's."""

    def weights(self) -> Array:
        weights = np.exp(self.log_weights)
        return weights / weights.mean()

    def corrected(self, sums: Sums) -> Sums:
        """Return sums of the stand-in's draws as if they were the fine model's.

        Each group gets its share of the correction, so their scatter includes its noise.
        """
        n, plain, weighted = len(self.plain.counts), self.plain, self.weighted
        total, mean_weight = sums.counts.sum(), weighted.counts.sum() / plain.counts.sum()
        surplus = weighted.counts / mean_weight - plain.counts
        changed = {}
        for name in ("firsts", "seconds", "fields"):
            change = getattr(weighted, name) / mean_weight - getattr(plain, name)
            change -= np.multiply.outer(surplus, getattr(sums, name).sum(axis=0) / total)
            changed[name] = getattr(sums, name).copy()
            changed[name][:n] += total / plain.counts.sum() * change
        return replace(sums, **changed)

    def draw_corrections(self, n_sweeps: int) -> Array:
        """Return what each kept draw's share of an average gains; they add up to zero."""
        corrections = np.zeros((n_sweeps, self.log_weights.shape[1]))
        corrections[self.sweeps] = (self.weights() - 1) / self.log_weights.size
        return corrections

    def log_mean_weight(self) -> tuple[float, float]:
        """Return the logarithm of the two evidences' ratio, and its standard error."""
        mean = self.level + np.log(np.exp(self.log_weights).mean())
        return float(mean), float(self.weights().std() / np.sqrt(self.log_weights.size))


def weights_in(corrections: Array) -> tuple[Array, Array]:
    """Undo `draw_corrections`: return the weighed draws' flat indices, and their weights."""
    weighed = corrections.any(axis=1) | ~corrections.any()
    rows = np.flatnonzero(np.repeat(weighed, corrections.shape[1]))
    return rows, np.maximum(1 + len(rows) * corrections.ravel()[rows], 0.0)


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
