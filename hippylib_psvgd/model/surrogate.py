"""A coarse model, corrected so that it can stand in for the fine one.

With r and ρ the fine and the coarse standardised residuals, P the restriction and m₀ an anchor near
the MAP point, the stand-in's residuals are

    ρ(P m) + [r(m₀) - ρ(P m₀)] + [r′(m₀) - ρ′(P m₀) P] (m - m₀).

The prior is the fine one. Where a misfit does not show its residuals, only
the log-likelihood's value and gradient are matched at the anchor.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..common import Array, Columns, InputError
from ..parallel import Grid
from ..parallel.world import size_of
from .observations import InDataOrder, Observations
from .protocol import Prior, Target
from .space import Space
from .transfer import Restriction
from .wrapper import Wrapper

_DIFFERENCE_STEP = 1e-5
"""In prior standard deviations: far inside a sharp posterior, and far above rounding."""


@dataclass(frozen=True)
class Correction:
    """With δ = m - m₀, the residuals gain `offset` + δ `slopes`ᵀ `axes`.

    The log-likelihood then gains `level` + δ · `tilt`. Observations are in the order of their data.
    """

    anchor: Columns
    offset: Array
    axes: Array
    slopes: Columns
    level: float
    tilt: Columns

    @classmethod
    def none(cls, grid: Grid, n_observations: int) -> Correction:
        zero, n = np.zeros(grid.width), n_observations
        return cls(zero, np.zeros(n), np.zeros((0, n)), np.zeros((0, grid.width)), 0.0, zero)


class LinearMap(Protocol):
    def __call__(self, rows: Array) -> Array: ...

    def transposed(self, rows: Array) -> Array: ...


class _Corrected(Observations):
    def __init__(self, stand_in: StandIn) -> None:
        self._stand_in, fine = stand_in, stand_in.fine_observations
        self.data, self.law = fine.data, fine.law

    def residuals(self, points: Array) -> Array:
        return self._stand_in.corrected_residuals(points)

    def pull_back(self, point: Array, weights: Array) -> Array:
        return self._stand_in.pull_back(point, weights)


class StandIn(Wrapper):
    """The `fine` target's prior, with the `coarse` one's corrected likelihood."""

    def __init__(self, fine: Target, coarse: Target) -> None:
        super().__init__(fine, "")
        if size_of(coarse.space.mesh_comm) not in (1, size_of(fine.space.mesh_comm)):
            raise InputError(
                "build the coarse model's mesh on the same communicator as the model's."
            )
        if (fine.to_user is None) != (coarse.to_user is None):
            raise InputError("the coarse model has another kind of prior than the model.")
        self.coarse = coarse
        self.restrict: LinearMap = Restriction(fine.space, coarse.space)
        self.n_residuals = 0
        """How many are corrected one by one; none, if the two misfits cannot be matched."""
        theirs, ours = fine.likelihood.observations, coarse.likelihood.observations
        if theirs and ours and len(theirs.data) == len(ours.data):
            self.fine_observations, self._observations = InDataOrder(theirs), InDataOrder(ours)
            self.n_residuals = len(ours.data)
            self.observations = _Corrected(self)
        self.batched, self.has_curvature = True, bool(self.n_residuals)
        self.correction: Correction | None = None

    def on(self, prior: Prior, space: Space, restrict: LinearMap) -> StandIn:
        """Return the same coarse model, for other variables that `restrict` maps to its own."""
        other = copy.copy(self)
        other.prior, other.space, other.restrict, other.correction = prior, space, restrict, None
        other.observations = self.observations and _Corrected(other)
        return other

    def use(self, correction: Correction, grid: Grid) -> None:
        """Collective over all processes."""
        if correction is not self.correction:
            anchor, self._tilt = grid.to_every_group(np.array([correction.anchor, correction.tilt]))
            self._anchor, self._slopes = (
                anchor + self.prior.mean,
                grid.to_every_group(correction.slopes),
            )
            self.correction, self._axes = correction, correction.axes

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        assert self.correction is not None
        if self.n_residuals:
            values, gradients = self._through_residuals(points)
        else:
            values, gradients = self.coarse.likelihood.evaluate(self.restrict(points))
            gradients = self.restrict.transposed(gradients)
        tilts = self.space.sum((points - self._anchor) @ self._tilt) + self.correction.level
        return values + tilts, gradients + self._tilt

    def _through_residuals(self, points: Array) -> tuple[Array, Array]:
        values, slopes = np.full(len(points), np.nan), self._shifts(points)

        def slopes_of(rows: slice, residuals: Array) -> Array:
            corrected = residuals + slopes[rows]
            values[rows], weights = self.fine_observations.law(corrected)
            slopes[rows] = -weights * corrected
            return slopes[rows]

        with np.errstate(all="ignore"):
            return values, self._gradients(
                self._observations.gradients(self.restrict(points), slopes_of), slopes
            )

    def curvature(self, point: Array, directions: Array) -> Array:
        changes, residuals = self.push_forward(point, directions)
        return self.pull_back(point, changes * self.fine_observations.law(residuals[None])[1])

    def corrected_residuals(self, points: Array) -> Array:
        return self._observations.residuals(self.restrict(points)) + self._shifts(points)

    def push_forward(self, point: Array, directions: Array) -> tuple[Array, Array]:
        """Return the residuals' derivatives, by differences, and the residuals."""
        found = self.corrected_residuals(np.vstack([point + _DIFFERENCE_STEP * directions, point]))
        return (found[:-1] - found[-1]) / _DIFFERENCE_STEP, found[-1]

    def pull_back(self, point: Array, weights: Array) -> Array:
        coarse = self._observations.pull_back(self.restrict(point[None])[0], weights)
        return self._gradients(coarse, weights)

    def _gradients(self, coarse: Array, weights: Array) -> Array:
        return self.restrict.transposed(coarse) + (weights @ self._axes.T) @ self._slopes

    def _shifts(self, points: Array) -> Array:
        assert self.correction is not None
        along = self.space.sum((points - self._anchor) @ self._slopes.T)
        return self.correction.offset + along @ self._axes
