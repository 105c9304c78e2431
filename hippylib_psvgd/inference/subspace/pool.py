"""The draws that an approximation is fitted to, and how processes share the work on them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...parallel import Grid
from .mixture import Component

_OUTLYING = 6.0
"""In upper quartiles of the scores' size: seven deviations, if they are Gaussian."""


@dataclass(frozen=True)
class Pool:
    """Draws as the subspace sees them, the newest first."""

    coefficients: Array
    scores: Array
    """The gradients of the log-posterior."""
    log_posterior: Array
    """With the prior of the coefficients alone, and without its constant."""
    chains: Array

    @classmethod
    def of(cls, w: Array, gradients: Array, log_likelihood: Array, chains: Array) -> Pool:
        return cls(w, gradients - w, log_likelihood - 0.5 * np.sum(w**2, axis=1), chains)

    def __len__(self) -> int:
        return len(self.chains)

    def __getitem__(self, rows: Array | slice) -> Pool:
        return Pool(*(array[rows] for array in vars(self).values()))

    def followed_by(self, *others: Pool) -> Pool:
        parts = (vars(each).values() for each in (self, *others))
        return Pool(*map(np.concatenate, zip(*parts, strict=True)))

    def turned(self, change: Array) -> Pool:
        return replace(self, coefficients=self.coefficients @ change, scores=self.scores @ change)

    def padded(self, rank: int, random: np.random.Generator) -> Pool:
        """Add coefficients that were not recorded, as if the data said nothing of them."""
        w = random.standard_normal((len(self), rank - self.scores.shape[1]))
        heights = self.log_posterior - 0.5 * np.sum(w**2, axis=1)
        return Pool(np.c_[self.coefficients, w], np.c_[self.scores, -w], heights, self.chains)

    def seen_by(self, component: Component) -> tuple[Array, Array]:
        """Return the straightened coordinates, and the scores in those."""
        w = self.coefficients
        return component.straightened(w), component.straightened_gradients(w, self.scores)


class SharedPool:
    """A pool of which each process holds one stretch, `mine`. Every method is collective.

    Arrays of rows, given or returned, are for that stretch alone. The length is the whole pool's.
    """

    def __init__(self, grid: Grid, mine: Pool) -> None:
        lengths = grid.collect(len(mine))
        self.grid, self.mine, self._length = grid, mine, sum(lengths)
        self.places = sum(lengths[: grid.rank]) + np.arange(len(mine))

    @classmethod
    def of(cls, grid: Grid, whole: Pool) -> SharedPool:
        return cls(grid, whole[grid.columns_of(len(whole))])

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: Array) -> SharedPool:
        return SharedPool(self.grid, self.mine[rows])

    def whole(self, rows: Array) -> Array:
        return np.concatenate(self.grid.collect(rows))

    def mean(self, rows: Array) -> Array:
        return self.grid.sum(rows.sum(axis=0)) / len(self)

    def covariance(self, rows: Array) -> Array:
        centred = rows - self.mean(rows)
        return self.grid.sum(centred.T @ centred) / len(self)

    def tamed(self, scores: Array) -> Array:
        """Clip the few scores that are far beyond the rest, such as those on a steep wall."""
        few = self.whole(scores[self.places % max(len(self) // 128, 1) == 0])
        middle = np.median(few, axis=0)
        reach = _OUTLYING * np.maximum(np.quantile(np.abs(few - middle), 0.75, axis=0), 1.0)
        return np.clip(scores, middle - reach, middle + reach)

    def seen_by(self, component: Component) -> tuple[Array, Array]:
        """Return the straightened coordinates, and the tamed scores in those."""
        x, scores = self.mine.seen_by(component)
        return x, self.tamed(scores)

    def departures(self, x: Array, scores: Array) -> tuple[Array, Array]:
        """Return how much the scores vary about a standard Gaussian's, and along which columns.

        The least Gaussian direction comes first.
        """
        squares, directions = self.grid.from_first(np.linalg.eigh(self.covariance(x + scores)))
        return squares[::-1], directions[:, ::-1].copy()  # BLAS needs positive strides.
