"""The posterior mean and variance of functions of the parameter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from .draws import split_trace
from .groups import error_of_variance, group_means, regress

_FEWEST_EVENTS = 10.0
"""A function is resolved once this many draws share in its variance."""
_UNSEEN_EVENTS = 2.0
"""Having seen none or few, about this many more would be no surprise."""
_DRAWS_A_SLOPE = 8


@dataclass(frozen=True)
class Estimates:
    """One entry a function."""

    mean: Array
    variance: Array
    error: Array
    variance_error: Array
    unresolved: Array
    """Whether too few draws tell the function from a constant."""


@dataclass(frozen=True)
class Totals:
    """Each group's means over all its draws, and not just the kept ones."""

    counts: Array
    first: Array
    second: Array
    scores: Array
    shift: Array
    """What was taken from the values before they were summed."""
    folds: Array
    """Which half of the kept chains each group belongs to."""


def estimate_functions(
    values: Array, trace: Array, controlled: bool, effective: float, totals: Totals | None = None
) -> Estimates:
    """Estimate from the kept `values` (sweeps, chains, functions), and perhaps from `totals`."""
    n = values.shape[0] * values.shape[1]
    centre = values.mean(axis=(0, 1)) if totals is None else totals.shift
    values = values - centre
    halves, fits = _linear_fits(values, trace) if controlled else (None, [])
    _, x, scores = split_trace(trace)
    if totals is None:
        controls = np.zeros((2, *values.shape))
        for half, (slopes, coefficients) in zip(
            () if halves is None else halves, fits, strict=True
        ):
            k = len(slopes)
            controls[0, half] = scores[half][:, :k] @ coefficients
            controls[1, half] = controls[0, half] * (x[half][:, :k] @ slopes)
            controls[1, half] += np.sum(slopes * coefficients, axis=0)
        counts, means = group_means(np.stack([values, values**2, *controls], axis=2))
        first, second, for_first, for_second = means.swapaxes(0, 1)
    else:
        counts, first, second = totals.counts, totals.first, totals.second
        for_first, for_second = np.zeros((2, *first.shape))
        for fold, (_, coefficients) in enumerate(fits):
            mine = totals.folds == fold
            for_first[mine] = totals.scores[mine, : len(coefficients)] @ coefficients

    deviations = values - values.mean(axis=(0, 1))
    largest = np.abs(deviations).max(axis=(0, 1))
    constant = largest <= 1e-14 * np.abs(centre + values[0, 0])
    squares = (deviations / np.where(constant, np.inf, largest)) ** 2
    events = squares.sum(axis=(0, 1)) ** 2 / np.maximum((squares**2).sum(axis=(0, 1)), 1e-300)
    unresolved = events * counts.sum() / n < min(_FEWEST_EVENTS, n / 16)

    mean, noise = regress(counts, first, for_first * ~unresolved)
    square, square_noise = regress(counts, second, for_second * ~unresolved)
    variance = np.maximum(square - mean**2, 0.0) * (1 if fits else n / max(n - 1, 1))
    # A constant tells nothing of the size of what was missed, so it is taken for an indicator.
    reach = np.where(constant, np.maximum(np.abs(centre), 1.0), largest)
    unseen = np.where(unresolved, _UNSEEN_EVENTS / max(effective, 1.0), 1 / counts.sum())
    reach = np.where(unresolved, reach, np.sqrt(variance))
    return Estimates(
        centre + mean,
        variance,
        np.hypot(np.linalg.norm(noise, axis=0), unseen * reach),
        np.hypot(error_of_variance(mean, noise, square_noise), unseen * reach**2),
        unresolved,
    )


def allowing_for_gaps(
    found: Estimates,
    values: Array,
    trace: Array,
    controlled: bool,
    leading: Array | None,
    share: float = 1.0,
) -> Estimates:
    """Widen the errors by what the kept draws lack of the moments along the `leading` directions.

    Those moments count every proposal to a rare tail, which no kept draw may have reached. The kept
    draws are this `share` of the ones that `found` rests on.
    """
    if leading is None or not 0 < (k := leading.shape[1]) < trace[..., 0].size / 2:
        return found
    x = split_trace(trace)[1][..., :k]
    kept = estimate_functions(x, trace, controlled, x[..., 0].size)
    x = x.reshape(-1, k) - x.mean(axis=(0, 1))
    values = values.reshape(len(x), -1)
    slopes = np.linalg.solve(x.T @ x + 1e-6 * np.eye(k), x.T @ (values - values.mean(axis=0)))
    gaps = (leading[0] - kept.mean) @ slopes, (leading[1] - kept.variance) @ slopes**2
    errors, sizes = np.array([found.error, found.variance_error]), share**0.5 * np.abs(gaps)
    error, variance_error = np.where(sizes > 2 * errors, sizes, errors)  # Or it may be chance.
    return replace(found, error=error, variance_error=variance_error)


def _linear_fits(values: Array, trace: Array) -> tuple[Array | None, list[tuple[Array, Array]]]:
    """Split the draws in two; return for each half the slopes and the scores' coefficients.

    Each half uses the fit to the other, so that its controls keep a zero mean.
    """
    _, x, scores = split_trace(trace)
    n_sweeps, n_chains = x.shape[:2]
    k = min(x.shape[2], n_sweeps * n_chains // _DRAWS_A_SLOPE)
    if k == 0:
        return None, []
    even = np.arange(n_chains) % 2 == 0
    if n_chains == 1:
        even = np.arange(n_sweeps)[:, None] < n_sweeps // 2
    even = np.broadcast_to(even, x.shape[:2])
    halves, fits = np.array([even, ~even]), []
    for half in halves:
        known = x[~half][:, :k] - x[~half][:, :k].mean(axis=0)
        slopes = np.linalg.solve(known.T @ known + 1e-6 * np.eye(k), known.T @ values[~half])
        # The covariance of x, by Stein's identity, which is exact where the posterior is Gaussian.
        excess = (known + scores[~half][:, :k]).T @ known / len(known)
        covariance = np.eye(k) + np.tril(excess) + np.tril(excess, -1).T
        fits.append((slopes, covariance @ slopes))
    return halves, fits
