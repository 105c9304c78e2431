"""Standard errors from the scatter between independent groups of draws.

A group is a chain, several chains or, where chains are few, a long stretch of one. So the scatter
includes the autocorrelation.
"""

from __future__ import annotations

import numpy as np

from ...common import Array

MOST_GROUPS = 64
FEWEST_GROUPS = 8
_LEAST_FREEDOM = 1e-3
"""Of one less the leverage, which is zero for a group that alone decides a coefficient."""


def regress(weights: Array, values: Array, *controls: Array) -> tuple[Array, Array]:
    """Estimate the mean of `values` (groups, ...), entrywise, given controls whose mean is zero.

    Returns the estimate, and terms whose squares add up to its variance. They are the jackknife's:
    a group with an outlying control pulls the fit to itself, and its own residual would hide that.
    """
    shares = (weights / weights.sum()).reshape(-1, *[1] * (values.ndim - 1))
    root, n = np.sqrt(shares), len(weights)
    estimate = (shares * values).sum(axis=0)
    residual, influence, leverage = root * (values - estimate), root, shares
    controls = controls if n >= FEWEST_GROUPS else ()
    done: list[tuple[Array, Array]] = []
    for control in controls:
        offset = (shares * control).sum(axis=0)
        control = root * (control - offset)
        floor = 1e-12 * (control**2).sum(axis=0) + 1e-24 * offset**2 + 1e-300
        for other, other_offset in done:
            overlap = (control * other).sum(axis=0)
            control, offset = control - overlap * other, offset - overlap * other_offset
        squared = (control**2).sum(axis=0)
        scale = np.where(squared > floor, np.maximum(squared, floor) ** -0.5, 0.0)
        control, offset = control * scale, offset * scale
        slope = (residual * control).sum(axis=0)
        estimate, residual = estimate - slope * offset, residual - slope * control
        influence, leverage = influence - offset * control, leverage + control**2
        done.append((control, offset))
    noise = residual * influence / np.maximum(1 - leverage, _LEAST_FREEDOM)
    return estimate, noise * np.sqrt((n - 1) / n)


def error_of_variance(mean: Array, mean_noise: Array, square_noise: Array) -> Array:
    """Return the standard error of square - mean², from the terms that `regress` gave for each.

    Between two like modes the variance is at its peak, and has no slope by their weights. So the
    square of a miss of the mean by two errors counts too.
    """
    linear = np.linalg.norm(square_noise - 2 * mean * mean_noise, axis=0)
    return np.hypot(linear, 4 * np.sum(mean_noise**2, axis=0))


def group_means(values: Array) -> tuple[Array, Array]:
    """Average (sweeps, chains, ...) over independent groups; return their sizes and their means."""
    n_sweeps, n_chains = values.shape[:2]
    n_batches = min(max(MOST_GROUPS // 2 // n_chains, 1), n_sweeps)
    blocks = [
        block.reshape(block.shape[0] * block.shape[1], *values.shape[2:])
        for batch in np.array_split(values, n_batches)
        for block in np.array_split(batch, min(n_chains, MOST_GROUPS), axis=1)
    ]
    return np.array([len(b) for b in blocks], float), np.array([b.mean(axis=0) for b in blocks])
