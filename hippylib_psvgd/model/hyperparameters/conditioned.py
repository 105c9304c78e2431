"""The target at given values of the factors, and its likelihood as a Gaussian about the MAP point.

That Gaussian only shapes a change of variables, so an inexact one costs time and never correctness.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...common import Array
from ..protocol import Stretch, Target
from ..wrapper import Wrapper


@dataclass(frozen=True)
class Linearised:
    """The misfit is about |`functionals` m - `data`|² / 2 + `rest`, with m less the prior mean."""

    functionals: Array
    data: Array
    rest: float


Linearise = Callable[[Target], Linearised]
"""Finds a target's MAP point, from its `guess` if that is good, and linearises there."""


class Conditioned(Wrapper):
    """The target of y, where the field is m = τ L(ρ) y and the noise is s times the stated one."""

    def __init__(self, inner: Target, stretch: Stretch, logs: Array) -> None:
        super().__init__(inner, "given factors")
        self._stretch, self._log_length = stretch, logs[1]
        self._scale, self._noise = np.exp(logs[[0, 2]])

    def linearised(self, linearise: Linearise, earlier: Linearised | None) -> Linearised:
        """Return the stated misfit of m, linearised. The search begins where `earlier` points."""
        if earlier is not None and len(earlier.data):
            functionals = self._pulled_back(earlier.functionals) / self._noise
            images = self.prior.covariance(functionals)
            gram = self.space.sum(functionals @ images.T) + np.eye(len(images))
            weights = np.linalg.lstsq(gram, earlier.data / self._noise, rcond=None)[0]
            self.guess = self.prior.mean + weights @ images
        found = linearise(self)
        functionals = self._stretch.inverse_transposed(self._log_length, found.functionals)
        return Linearised(
            self._noise / self._scale * functionals,
            self._noise * found.data,
            self._noise**2 * found.rest,
        )

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.inner.likelihood.evaluate(self._field(points))
        return values / self._noise**2, self._pulled_back(gradients) / self._noise**2

    def curvature(self, point: Array, directions: Array) -> Array:
        steps = self._scale * self._stretch.apply(self._log_length, directions)
        actions = self.inner.likelihood.curvature(self._field(point[None])[0], steps)
        return self._pulled_back(actions) / self._noise**2

    def _field(self, points: Array) -> Array:
        stretched = self._stretch.apply(self._log_length, points - self.prior.mean)
        return self.prior.mean + self._scale * stretched

    def _pulled_back(self, rows: Array) -> Array:
        """Return τ Lᵀ times each row. Those of failed solves stay NaN, and are kept from L."""
        sound = self.space.sum(np.sum(~np.isfinite(rows), axis=1)) == 0
        pulled = np.full(rows.shape, np.nan)
        pulled[sound] = self._scale * self._stretch.transposed(self._log_length, rows[sound])
        return pulled
