"""Many L-BFGS ascents at once.

SciPy's takes one start at a time, on one process, in the Euclidean metric. These share each batch
of solves, keep their vectors spread over the processes, and start from a Gaussian's covariance.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...common import Array, Columns
from ...options import SEARCH
from ...parallel import Grid
from ..posterior import Ensemble, Posterior
from ..subspace.approximation import Approximation
from .newton import log_posterior

MOST_STEPS = 40
_N_SECANTS = 6
_PATIENCE = 4
"""Steps over which progress is judged, as some of them only shorten the next."""


def climb(
    posterior: Posterior,
    metric: Approximation,
    starts: Ensemble,
    is_known: Callable[[Ensemble], Array] | None = None,
    worthwhile: float = -np.inf,
    precision: float = 0.1,
    most_steps: int = MOST_STEPS,
    is_promising: Callable[[Ensemble], Array] | None = None,
) -> tuple[Ensemble, Array]:
    """Return the ends and their log-posteriors: -inf for those that came to a known mode.

    An ascent ends once its slope is below `precision`, in the metric's standard deviations.
    One too slow ever to reach the height `worthwhile` is left where it is. Given
    `is_promising`, an ascent must soon be both that and so high, or it is left too.
    """
    grid, here = posterior.grid, starts[np.arange(len(starts))]
    heights, slopes, ascents = _survey(posterior, metric, here)
    sizes = np.minimum(1.0, 1 / np.sqrt(np.maximum(grid.dots(slopes, ascents), 1e-300)))
    climbing, known = np.isfinite(heights), np.zeros(len(here), bool)
    shares, secants, earlier = np.ones(len(here)), _Secants(grid, here.points.shape), []
    for step in range(most_steps):
        rows = np.flatnonzero(climbing)
        if len(rows) == 0:
            break
        earlier.append(heights.copy())
        steps = shares[rows, None] * secants.step(rows, slopes[rows], ascents[rows], sizes[rows])
        trial = posterior.evaluate(here.points[rows] + steps)
        new_heights, new_slopes, new_ascents = _survey(posterior, metric, trial)
        change, preconditioned = slopes[rows] - new_slopes, ascents[rows] - new_ascents
        bend = grid.dots(steps, change)
        secant = bend / np.maximum(grid.dots(change, preconditioned), 1e-300)
        better = new_heights >= heights[rows]
        shares[rows] = np.where(better, np.minimum(3 * shares[rows], 1.0), shares[rows] / 4)
        grown = np.where(bend > 0, np.minimum(secant, 10 * sizes[rows]), 3 * sizes[rows])
        moved, kept = rows[better], better & (bend > 0)
        sizes[moved] = grown[better]
        secants.add(rows[kept], steps[kept], change[kept], preconditioned[kept], bend[kept])
        here.overwrite(moved, trial[better])
        heights[moved] = new_heights[better]
        slopes[moved], ascents[moved] = new_slopes[better], new_ascents[better]

        known |= is_known(here) if is_known else False
        climbing &= ~known & (grid.dots(slopes, ascents) > precision**2)
        if step >= 2 * _PATIENCE:
            pace = (heights[rows] - earlier[-_PATIENCE][rows]) / _PATIENCE
            climbing[rows] &= heights[rows] + pace * (most_steps - step) > worthwhile
        if is_promising and step + 1 >= SEARCH.trial_steps:
            climbing &= (heights > worthwhile) & is_promising(here)
    return here, np.where(known, -np.inf, heights)


def _survey(
    posterior: Posterior, metric: Approximation, here: Ensemble
) -> tuple[Array, Columns, Columns]:
    """Return the log-posterior, its gradient, and that times the metric's covariance."""
    heights, slopes = log_posterior(posterior, here)
    ascents = metric.times_covariance(posterior.grid, slopes, here.preconditioned - here.points)
    return heights, slopes, ascents


class _Secants:
    """Each ascent's latest steps, with the fall in its slope and its direction; newest first."""

    def __init__(self, grid: Grid, shape: tuple[int, ...]) -> None:
        self._grid = grid
        self._vectors = np.zeros((_N_SECANTS, 3, *shape))
        self._weights = np.zeros((_N_SECANTS, shape[0]))

    def add(
        self, rows: Array, steps: Columns, change: Columns, preconditioned: Columns, bend: Array
    ) -> None:
        for age in range(_N_SECANTS - 1, 0, -1):
            self._vectors[age][:, rows] = self._vectors[age - 1][:, rows]
        self._vectors[0][:, rows] = steps, change, preconditioned
        self._weights[:, rows] = np.vstack([1 / bend, self._weights[:-1, rows]])

    def step(self, rows: Array, slopes: Columns, ascents: Columns, sizes: Array) -> Columns:
        """Apply the two-loop recursion, starting from `sizes` times the metric's covariance."""
        dots, parts = self._grid.dots, []
        for (steps, change, preconditioned), weights in zip(
            self._vectors, self._weights, strict=True
        ):
            parts.append((weights[rows] * dots(steps[rows], slopes))[:, None])
            slopes = slopes - parts[-1] * change[rows]
            ascents = ascents - parts[-1] * preconditioned[rows]
        out = sizes[:, None] * ascents
        for (steps, change, _), weights in zip(
            self._vectors[::-1], self._weights[::-1], strict=True
        ):
            out += (parts.pop() - (weights[rows] * dots(change[rows], out))[:, None]) * steps[rows]
        return out
