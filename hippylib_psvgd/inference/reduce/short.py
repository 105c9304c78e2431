"""The parts of a problem whose vectors are short: the values of a surrogate's functionals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from ...common import Array
from ...model.entrywise import Entrywise
from ...model.hyperparameters.centring import SPLINE_DEGREE
from ...model.prior import Prior, Stretch
from ...model.space import ArraySpace, Space
from ...parallel.world import rank_of


class Entries(ArraySpace):
    """The coarse space's entries, and further ones, which the mesh's first process holds."""

    def __init__(self, coarse: Space, dimension: int) -> None:
        super().__init__(np.arange(dimension))
        further = np.arange(coarse.dimension, dimension)[
            : None if rank_of(coarse.mesh_comm) == 0 else 0
        ]
        self.mesh_comm, self.indices = coarse.mesh_comm, np.append(coarse.indices, further)


class Leading:
    def __init__(self, count: int, width: int) -> None:
        self._count, self._width = count, width

    def __call__(self, rows: Array) -> Array:
        return rows[:, : self._count]

    def transposed(self, rows: Array) -> Array:
        return np.hstack([rows, np.zeros((len(rows), self._width - self._count))])


@dataclass(frozen=True)
class Affine:
    """From short vectors to a level's field. The `matrix` is whole."""

    short: Space
    coarse: Space
    centre: Array
    matrix: Array
    image: Array

    def __call__(self, rows: Array) -> Array:
        return (
            self.image
            + (self.short.whole(rows - self.centre) @ self.matrix)[:, self.coarse.indices]
        )

    def transposed(self, rows: Array) -> Array:
        return (self.coarse.whole(rows) @ self.matrix.T)[:, self.short.indices]


class DensePrior(Prior):
    def __init__(self, mean: Array, root: Array, inverse: Array, space: Space) -> None:
        self.mean, self._root, self._space = mean, root[:, space.indices], space
        self._covariance, self._precision = (
            each[space.indices] for each in (root.T @ root, inverse @ inverse.T)
        )

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        return np.array([each.standard_normal(len(self._root)) for each in streams]) @ self._root

    def covariance(self, rows: Array) -> Array:
        return self._space.sum(rows @ self._covariance)[:, self._space.indices]

    def precision(self, rows: Array) -> Array:
        return self._space.sum(rows @ self._precision)[:, self._space.indices]

    def exact_variance(self) -> Array:
        return np.sum(self._root**2, axis=0)


class TabulatedStretch(Stretch):
    """Interpolates whole matrices that multiply rows, one for each of `log_lengths`."""

    def __init__(self, log_lengths: Array, table: Array, space: Space) -> None:
        self._ends, self._space = log_lengths[[0, -1]], space
        self._spline = make_interp_spline(log_lengths, table[:, space.indices], SPLINE_DEGREE)

    def apply(self, log_length: float, rows: Array) -> Array:
        return self._space.sum(rows @ self._at(log_length))[:, self._space.indices]

    def transposed(self, log_length: float, rows: Array) -> Array:
        return self._space.whole(rows) @ self._at(log_length).T

    def derivative(self, log_length: float, rows: Array) -> Array:
        if not self._ends[0] < log_length < self._ends[1]:
            return np.zeros(rows.shape)
        return self._space.sum(rows @ self._spline(log_length, 1))[:, self._space.indices]

    def _at(self, log_length: float) -> Array:
        return self._spline(np.clip(log_length, *self._ends))


def on_leading_entries(entrywise: Entrywise, count: int) -> Entrywise:
    def function(values: Array, indices: Array) -> tuple[Array, Array]:
        bent, slopes = entrywise.function(values, np.minimum(indices, count - 1))
        return np.where(indices < count, bent, values), np.where(indices < count, slopes, 1.0)

    return Entrywise(function, -np.inf, np.inf)
