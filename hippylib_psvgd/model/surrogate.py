"""A coarse model, corrected so that it can serve as a surrogate for the fine one.

With r and ρ the fine and the coarse standardised residuals, P the restriction and m₀ an anchor near
the MAP point, the surrogate's residuals are

    ρ(P m) + [r(m₀) - ρ(P m₀)] + [r′(m₀) - ρ′(P m₀) P] (m - m₀).

m is the Gaussian field, so the coarse model bends it on its own mesh. One further prediction,
linear in m, makes up what the log-likelihood's value and gradient still lack at the anchor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..common import Array, Columns, InputError
from ..parallel import Grid
from ..parallel.world import size_of
from .forward import Forward, Slopes, Weights
from .noise import GAUSSIAN, Noise
from .problem import Problem
from .transfer import Restriction, nearest_entries
from .transform import Transform

_DIFFERENCE_STEP = 1e-5
"""In prior standard deviations: far inside a sharp posterior, and far above rounding."""


@dataclass(frozen=True)
class Correction:
    """With δ = m - m₀, the residuals gain `offset` + (δ `slopes`ᵀ - P δ `own`ᵀ) `axes`.

    The log-likelihood then gains `level` + δ · `tilt`. Residuals are in the order of their data,
    and none is corrected if `offset` is empty.
    """

    anchor: Columns
    offset: Array
    axes: Array
    slopes: Columns
    level: float
    tilt: Columns
    own: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The coarse model's Jacobian, whole; empty if `slopes` is less it already. Apart from it, the
    long rows of `slopes` serve every level."""

    @classmethod
    def none(cls, grid: Grid) -> Correction:
        zero = np.zeros(grid.width)
        return cls(zero, np.zeros(0), np.zeros((0, 0)), np.zeros((0, grid.width)), 0.0, zero)


class LinearMap(Protocol):
    def __call__(self, rows: Array) -> Array: ...

    def transposed(self, rows: Array) -> Array: ...


@dataclass(frozen=True)
class Coarse:
    """A coarse problem, whose prior is not used, and the map of a Gaussian field to its own."""

    problem: Problem
    restrict: LinearMap
    is_matched: bool
    """Whether it predicts what the fine one does."""

    @classmethod
    def of(cls, fine: Problem, coarse: Problem) -> Coarse:
        if size_of(coarse.space.mesh_comm) not in (1, size_of(fine.space.mesh_comm)):
            raise InputError(
                "build the coarse model's mesh on the same communicator as the model's."
            )
        restrict, bend = Restriction(fine.space, coarse.space), fine.transform.entrywise
        if bend is None and coarse.transform.entrywise:
            raise InputError("the coarse model has another kind of prior than the model.")
        if bend and coarse.transform.entrywise is None:
            moved = bend.at(nearest_entries(fine.space, coarse.space))
            coarse = replace(coarse, transform=Transform(moved))
        ours, theirs = (each.is_misfit[each.order] for each in (fine.noise, coarse.noise))
        return cls(coarse, restrict, np.array_equal(ours, theirs))

    def surrogate(self, fine: Problem, correction: Correction) -> Problem:
        """Return the fine problem with this one's forward map. The correction holds rows."""
        noise = fine.noise if self.is_matched else self.problem.noise
        forward = Corrected(self, fine, noise, correction)
        tilt = Noise.misfit(0, fine.noise.constants.sum())
        tilt = replace(tilt, kinds=np.array([GAUSSIAN]))
        noise = Noise.joined([replace(noise, constants=np.zeros(len(noise))), tilt])
        shown = fine.to_user
        return replace(fine, transform=Transform(), forward=forward, noise=noise, shown=shown)


class Corrected(Forward):
    batched = True

    def __init__(self, coarse: Coarse, fine: Problem, noise: Noise, correction: Correction) -> None:
        self._coarse, self._restrict = coarse.problem, coarse.restrict
        self._space, self._noise, self._correction = fine.space, noise, correction
        self._fine = fine.forward
        self.has_curvature = not noise.is_misfit.any()
        places = np.argsort(noise.order)
        self._theirs = self._coarse.noise.order[places]
        self._ours = np.argsort(self._theirs)
        self._anchor = correction.anchor + fine.prior.mean
        self._offset, self._axes = np.zeros(len(noise)), np.zeros((0, len(noise)))
        if len(correction.offset):
            self._offset = correction.offset[places]
            self._axes = correction.axes.reshape(-1, len(noise))[:, places]
        self._own = None
        if correction.own.size:
            self._own = correction.own[:, self._coarse.space.indices]
            self._offset += self._along_own(self._restrict(self._anchor[None]))[0] @ self._axes

    def predict(self, parameters: Array) -> Array:
        restricted = self._restrict(parameters)
        residuals = self._coarse.residuals(restricted)[:, self._theirs]
        shifts, tilts = self._shifts(parameters, restricted)
        return np.column_stack([self._noise.predictions(residuals + shifts), tilts])

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        coarse, noise, restricted = self._coarse, self._noise, self._restrict(parameters)
        shifts, tilts = self._shifts(parameters, restricted)
        mapped = coarse.transform(restricted, coarse.space)
        weights = np.zeros((len(parameters), len(noise) + 1))

        def corrected_slopes(rows: slice, predictions: Array) -> Array:
            theirs = coarse.noise.residuals(predictions)
            ours = theirs[:, self._theirs] + shifts[rows]
            weights[rows] = slopes_of(rows, np.column_stack([noise.predictions(ours), tilts[rows]]))
            weights[rows, :-1] /= noise.slopes(ours)
            return weights[rows, self._ours] * coarse.noise.slopes(theirs)

        gradients = coarse.forward.gradients(mapped.parameters, corrected_slopes)
        return self._gradients(mapped.pull_back(gradients, tilts), weights)

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        noise, weights = self._noise, weights.copy()
        at = noise.data if noise.is_gaussian else self.predict(parameter[None])[0, :-1]
        weights[:, :-1] /= noise.slopes(noise.residuals(at))
        point = self._restrict(parameter[None])[0]
        return self._gradients(self._coarse.pull_back(point, weights[:, self._ours]), weights)

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        """Differences of predictions stand in for the Jacobian."""
        found = self.predict(np.vstack([parameter + _DIFFERENCE_STEP * directions, parameter]))
        changes = (found[:-1] - found[-1]) / _DIFFERENCE_STEP
        changes[:, -1] = 0.0
        return self.pull_back(parameter, changes * weights_of(found[-1]))

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        return self._fine.as_function(quantity)

    def _gradients(self, coarse: Array, weights: Array) -> Array:
        """`weights` are on the residuals, and last on the further prediction."""
        along = weights[:, :-1] @ self._axes.T
        gradients = along @ self._correction.slopes
        gradients -= weights[:, -1:] * self._correction.tilt
        gradients += self._restrict.transposed(
            coarse if self._own is None else coarse - along @ self._own
        )
        return gradients

    def _shifts(self, parameters: Array, restricted: Array) -> tuple[Array, Array]:
        correction = self._correction
        steps: Array = parameters - self._anchor
        along = self._space.sum(steps @ correction.slopes.T) - self._along_own(restricted)
        tilts = self._space.sum(steps @ correction.tilt)
        return self._offset + along @ self._axes, -correction.level - tilts

    def _along_own(self, restricted: Array) -> Any:
        return 0.0 if self._own is None else self._coarse.space.sum(restricted @ self._own.T)
