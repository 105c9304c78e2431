"""A coarse model, corrected so that it can stand in for the fine one.

With r and ρ the fine and the coarse standardised residuals, P the restriction and m₀ an anchor near
the MAP point, the stand-in's residuals are

    ρ(P m) + [r(m₀) - ρ(P m₀)] + [r′(m₀) - ρ′(P m₀) P] (m - m₀).

The parameter and its prior stay on the fine mesh. Where a misfit does not show its residuals, only
the log-likelihood's value and gradient are matched at the anchor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..common import Array, Columns, InputError
from ..parallel import Grid
from ..parallel.world import size_of
from .protocol import Target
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


class Observations:
    """A target's residuals in the order of its data, which no partition of a mesh changes."""

    def __init__(self, target: Target) -> None:
        assert target.likelihood.observed is not None
        self._target, self._order = target, np.argsort(target.likelihood.observed, kind="stable")
        self._inverse = np.argsort(self._order)

    def residuals(self, point: Array) -> Array:
        found = self._target.likelihood.residuals(point)
        assert found is not None
        return found[self._order]

    def pull_back(self, point: Array, weights: Array) -> Array:
        return self._target.likelihood.pull_back(point, weights[:, self._inverse])


class StandIn(Wrapper):
    """The `fine` target's prior, with the `coarse` one's corrected likelihood."""

    def __init__(self, fine: Target, coarse: Target) -> None:
        super().__init__(fine, "")
        if size_of(fine.space.mesh_comm) != size_of(coarse.space.mesh_comm):
            raise InputError(
                "build the coarse model's mesh on the same communicator as the model's."
            )
        if (fine.to_user is None) != (coarse.to_user is None):
            raise InputError("the coarse model has another kind of prior than the model.")
        self.coarse, self.restrict = coarse, Restriction(fine.space, coarse.space)
        self.n_residuals = 0
        """How many are corrected one by one; none, if the two misfits cannot be matched."""
        if fine.likelihood.observed is not None and coarse.likelihood.observed is not None:
            self.n_residuals = len(fine.likelihood.observed) * (
                len(fine.likelihood.observed) == len(coarse.likelihood.observed)
            )
        if self.n_residuals:
            self.fine_observations, self._observations = Observations(fine), Observations(coarse)
        self.batched, self.has_curvature = True, bool(self.n_residuals)
        self.correction: Correction | None = None

    def use(self, correction: Correction, grid: Grid) -> None:
        """Collective over all processes."""
        if correction is not self.correction:
            columns = np.vstack([correction.anchor, correction.tilt, correction.slopes])
            rows = grid.to_every_group(columns)
            self._anchor, self._tilt, self._slopes = rows[0] + self.prior.mean, rows[1], rows[2:]
            self.correction, self._axes = correction, correction.axes

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        assert self.correction is not None
        restricted, direct = self.restrict(points), 0.0
        if self.n_residuals:
            residuals, gradients = self._shifts(points), np.empty(restricted.shape)
            for point, residual, gradient in zip(restricted, residuals, gradients, strict=True):
                residual += self._observations.residuals(point)
                solved = np.isfinite(residual).all()
                gradient[:] = (
                    self._observations.pull_back(point, -residual[None])[0] if solved else 0
                )
            with np.errstate(all="ignore"):
                values = -0.5 * np.sum(residuals**2, axis=1)
                direct = -(residuals @ self._axes.T) @ self._slopes
        else:
            values, gradients = self.coarse.likelihood.evaluate(restricted)
        tilts = self.space.sum((points - self._anchor) @ self._tilt) + self.correction.level
        return values + tilts, self.restrict.transposed(gradients) + direct + self._tilt

    def curvature(self, point: Array, directions: Array) -> Array:
        return self.pull_back(point, self.push_forward(point, directions))

    def residuals(self, point: Array) -> Array:
        return (
            self._observations.residuals(self.restrict(point[None])[0])
            + self._shifts(point[None])[0]
        )

    def push_forward(self, point: Array, directions: Array) -> Array:
        """Return the residuals' derivatives by differences; the last solve is at `point`."""
        ahead = [self.residuals(point + _DIFFERENCE_STEP * each) for each in directions]
        return (
            np.reshape(ahead, (-1, self.n_residuals)) - self.residuals(point)
        ) / _DIFFERENCE_STEP

    def pull_back(self, point: Array, weights: Array) -> Array:
        gradients = self._observations.pull_back(self.restrict(point[None])[0], weights)
        return self.restrict.transposed(gradients) + (weights @ self._axes.T) @ self._slopes

    def _shifts(self, points: Array) -> Array:
        assert self.correction is not None
        along = self.space.sum((points - self._anchor) @ self._slopes.T)
        return self.correction.offset + along @ self._axes
