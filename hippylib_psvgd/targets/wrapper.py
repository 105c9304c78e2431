"""What the targets that wrap another target share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..common import Array
from ..parallel.world import size_of
from .protocol import Controls, Places, Target


class Wrapper:
    """A target that answers as `inner` does. A subclass changes what it must."""

    rows_to_user: Callable[[Array], Array] | None = None
    parameter_target: Target | None = None
    controls: Controls | None = None
    guess: Array | None = None
    observed: Array | None = None

    def __init__(self, inner: Any, remark: str) -> None:
        self.inner, self.path = inner, f"{inner.path}; {remark}"
        self.mesh_comm, self.batched = inner.mesh_comm, inner.batched
        self.dimension, self.indices = inner.dimension, inner.indices
        self.prior_mean, self.to_user = inner.prior_mean, inner.to_user
        self.n_observations, self.has_curvature = inner.n_observations, inner.has_curvature
        self.noise_law = inner.noise_law
        self.log_normaliser, self.acceleration = inner.log_normaliser, inner.acceleration

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        return self.inner.evaluate(points)

    def curvature(self, point: Array, directions: Array) -> Array:
        return self.inner.curvature(point, directions)

    def residuals(self, point: Array) -> Array | None:
        return self.inner.residuals(point)

    def pull_back(self, point: Array, weights: Array) -> Array:
        return self.inner.pull_back(point, weights)

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        return self.inner.draw(streams)

    def covariance(self, rows: Array) -> Array:
        return self.inner.covariance(rows)

    def precision(self, rows: Array) -> Array:
        return self.inner.precision(rows)

    def exact_prior_variance(self) -> Array | None:
        return self.inner.exact_prior_variance()

    def places(self) -> Places:
        return self.inner.places()

    def wrap(self, row: Array) -> Any:
        return self.inner.wrap(row)

    def unwrap(self, vector: Any) -> Array:
        return self.inner.unwrap(vector)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        return self.inner.as_function(quantity)


def mesh_sum(target: Target, local: Any) -> Any:
    """Add a number or an array over the processes that share the target's mesh."""
    return target.mesh_comm.allreduce(local) if size_of(target.mesh_comm) > 1 else local
