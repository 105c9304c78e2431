"""The pointwise variance of a prior that only offers draws and covariance products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..common import Columns, symmetric_power
from ..parallel import Grid

_EXACT_UP_TO = 3000
_BLOCK = 256
_MOST_BLOCKS = 16
_RELATIVE_ERROR = 0.002


def estimate_prior_variance(
    grid: Grid, draw: Callable[..., Columns], covariance: Callable[[Columns], Columns]
) -> Columns:
    """Return the variance and its standard error. The estimate has no bias."""
    mine = np.arange(grid.columns.start, grid.columns.stop)
    if grid.dimension <= _EXACT_UP_TO:
        variance = np.zeros(grid.width)
        for first in range(0, grid.dimension, _BLOCK):
            units = (np.arange(first, min(first + _BLOCK, grid.dimension))[:, None] == mine) * 1.0
            variance += (units * covariance(units)).sum(axis=0)
        return np.array([variance, np.zeros(grid.width)])

    # The smooth modes, which carry most of the variance, are exact; only the rest is sampled.
    tests = draw(_BLOCK, "variance modes")
    tests = grid.from_first(symmetric_power(grid.inner(tests, tests), -0.5)) @ tests
    modes = covariance(tests)
    whiten = grid.from_first(symmetric_power(grid.inner(tests, modes), -0.5))
    tests, modes = whiten @ tests, whiten @ modes
    smooth, rough = (modes**2).sum(axis=0), np.zeros(grid.width)
    for block in range(1, _MOST_BLOCKS + 1):
        draws = draw(_BLOCK, "variance rest", block)
        rest: Columns = draws - grid.inner(draws, tests) @ modes
        rough += ((rest**2).mean(axis=0) - rough) / block
        variance, error = smooth + rough, rough * np.sqrt(2 / (block * _BLOCK))
        if grid.dots(error, error) <= _RELATIVE_ERROR**2 * grid.dots(variance, variance):
            break
    return np.array([variance, error])
