"""What the targets that wrap another target share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..common import Array
from .protocol import CannotCoarsen, Likelihood, Rung, Target


class Wrapper(Target, Likelihood):
    """A target with the prior and the space of `inner`, and which is its own likelihood.

    That answers as the inner one does. A subclass changes what it must, and declares anew the
    abilities that rest on the inner variables: `observations` and `part_sizes`.
    """

    def __init__(self, inner: Target, remark: str) -> None:
        stated = inner.likelihood
        super().__init__(stated, inner.prior, inner.space, f"{inner.description}; {remark}")
        self.inner, self.to_user, self._remark = inner, inner.to_user, remark
        self.batched, self.has_curvature = stated.batched, stated.has_curvature
        self.n_observations, self.noise_law = stated.n_observations, stated.noise_law
        self.log_normaliser, self.acceleration = stated.log_normaliser, stated.acceleration
        self.log_offset = stated.log_offset

    @property
    def likelihood(self) -> Likelihood:
        return self

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        return self.inner.likelihood.evaluate(points)

    def curvature(self, point: Array, directions: Array) -> Array:
        return self.inner.likelihood.curvature(point, directions)

    def residuals(self, point: Array) -> Array | None:
        return self.inner.likelihood.residuals(point)

    def coarse_levels(self) -> list[Rung]:
        if self.inner.likelihood.coarse_levels():
            raise CannotCoarsen(f"they do not go with {self._remark}")
        return []

    def is_quantity(self, candidate: Any) -> bool:
        return self.inner.likelihood.is_quantity(candidate)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        return self.inner.likelihood.as_function(quantity)
