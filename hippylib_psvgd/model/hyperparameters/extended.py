"""A space and a prior with a few standard normal entries after the parameter's.

The first process of a mesh holds them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common import Array
from ...parallel.world import rank_of
from ..places import Places
from ..prior import Prior
from ..space import Space


class ExtendedSpace(Space):
    """The user's vectors are those of `inner`, without the further entries."""

    def __init__(self, inner: Space, n_further: int) -> None:
        self.inner, self.mesh_comm, self.n_further = inner, inner.mesh_comm, n_further
        self.width = len(inner.indices)
        self.n_own = n_further if rank_of(inner.mesh_comm) == 0 else 0
        self.dimension = inner.dimension + n_further
        self.indices = np.append(inner.indices, inner.dimension + np.arange(self.n_own))

    def places(self) -> Places:
        """Put each further entry at the origin, as a component of its own: -1, -2, -3."""
        places, own = self.inner.places(), np.arange(self.n_own)
        return Places(
            np.append(places.dofs, self.inner.dimension + own),
            np.vstack([places.coordinates, np.zeros((self.n_own, places.coordinates.shape[1]))]),
            np.append(places.components, -1 - own),
        )

    def wrap(self, row: Array) -> Any:
        return self.inner.wrap(row[: self.width])

    def unwrap(self, vector: Any) -> Array:
        return np.append(self.inner.unwrap(vector), np.zeros(self.n_own))

    def to_array(self, answer: Any) -> Array:
        return self.inner.to_array(answer)


class ExtendedPrior(Prior):
    def __init__(self, inner: Prior, space: ExtendedSpace) -> None:
        self._inner, self._space = inner, space
        self.mean = np.append(inner.mean, np.zeros(space.n_own))

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        fields, n = self._inner.draw(streams), self._space.n_further
        normals = np.reshape([stream.standard_normal(n) for stream in streams], (-1, n))
        return np.hstack([fields, normals[:, : self._space.n_own]])

    def covariance(self, rows: Array) -> Array:
        fields, further = np.hsplit(rows, [self._space.width])
        return np.hstack([self._inner.covariance(fields), further])

    def precision(self, rows: Array) -> Array:
        fields, further = np.hsplit(rows, [self._space.width])
        return np.hstack([self._inner.precision(fields), further])

    def exact_variance(self) -> Array | None:
        variance = self._inner.exact_variance()
        return None if variance is None else np.append(variance, np.ones(self._space.n_own))
