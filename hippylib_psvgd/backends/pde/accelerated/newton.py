"""Newton's method for R(u) = 0: with whole steps, with a line search, and by continuation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....common import Array

_LAST_STEP = 1e-9
"""Relative to the state. A step this small is taken, and leaves a smaller error still."""
_LAST_WHOLE_STEP = 3e-5
"""The same for a step with a new Jacobian. It leaves an error of about its square, and an adjoint
by that Jacobian gives the gradient to about 1e-5."""
_LEAST_SCALE = 1e-3
"""Of the start. A smaller state counts as this large, so that a solution of zero is reached."""
_ROUNDING = 1e-7
"""A step this small that brings no progress is the rounding of an ill-conditioned system."""
_KEEP_JACOBIAN = 0.1
"""While each step is this share of the last or less, a new factor would not repay its cost."""
_ITERATIONS, _LEAST_DAMPING = 60, 2.0**-12
_STAGE_ITERATIONS, _STAGE_DAMPING = 12, 2.0**-2
"""A stage of continuation that needs more than this is too long."""
_STAGES, _FIRST_STAGE, _LEAST_STAGE = 60, 2.0**-2, 2.0**-20


class NoConvergence(np.linalg.LinAlgError):
    def __init__(self) -> None:
        super().__init__("Newton's method did not converge")


@dataclass(frozen=True)
class Newton:
    """No result depends on what was solved before. All methods are collective over the mesh."""

    residual: Callable[[Array], Array]
    linearise: Callable[[Array], None]
    correction: Callable[[Array], Array]
    """Solves with the Jacobian of the last `linearise`."""
    norm: Callable[[Array], Any]
    """One for each lane, if the states have lanes; those take only whole steps."""
    as_measured: Callable[[Array], Array] = lambda residual: residual
    """What dolfin makes of a residual, by the Jacobian of the last `linearise`."""

    def as_dolfin(self, start: Array, settings: Mapping[str, float]) -> tuple[Array, bool]:
        """Return a solution to dolfin's tolerances, and whether dolfin's iteration failed.

        That iteration comes first, so as to reach the same solution where there are several.
        """
        residual = self.residual(start)
        if not np.isfinite(size := self.norm(residual)).all():
            raise NoConvergence
        with suppress(np.linalg.LinAlgError):
            self.linearise(start)
            size = self.norm(self.as_measured(residual))
        goal = np.maximum(settings["absolute_tolerance"], settings["relative_tolerance"] * size)
        with suppress(np.linalg.LinAlgError):
            return self._whole_steps(start, residual, goal, settings), False
        if start.ndim > 1:
            raise NoConvergence
        state = self.safeguarded(start)
        return self._whole_steps(state, self.residual(state), goal, settings), True

    def closely(self, start: Array) -> tuple[Array, bool]:
        """Solve by whole steps if possible, and say whether the last Jacobian serves an adjoint."""
        state, least_scale = start, _LEAST_SCALE * self.norm(start)
        with suppress(np.linalg.LinAlgError):
            for _ in range(_ITERATIONS):
                residual = self.residual(state)
                self.linearise(state)
                step = self.correction(residual)
                if not np.isfinite(sizes := self.norm(step)).all():
                    break
                is_far = sizes > _LAST_WHOLE_STEP * np.maximum(self.norm(state), least_scale)
                if not is_far.any():
                    return state - step, True
                state = state - is_far * step  # A lane that is close waits, to end as if alone.
        if start.ndim > 1:
            raise NoConvergence
        return self.safeguarded(start), False

    def safeguarded(self, start: Array) -> Array:
        """Solve with a line search, or else by continuation."""
        with suppress(np.linalg.LinAlgError):
            return self.damped(start)
        return self.continued(start)

    def damped(
        self,
        state: Array,
        target: Array | float = 0.0,
        iterations: int = _ITERATIONS,
        least_damping: float = _LEAST_DAMPING,
    ) -> Array:
        """Solve R(u) = target, halving each step until the next correction is shorter than it.

        Unlike the residual's norm, that test does not depend on the units of the equations.
        """
        residual, kept = self.residual(state) - target, None
        least_scale = _LEAST_SCALE * self.norm(state)
        for _ in range(iterations):
            if kept is None:
                self.linearise(state)
            step = self.correction(residual) if kept is None else kept
            size, scale = self.norm(step), max(self.norm(state), least_scale)
            if not np.isfinite(size + scale):
                break
            if size <= _LAST_STEP * scale:
                return state - step
            damping = 1.0
            while True:
                trial = state - damping * step
                there = self.residual(trial) - target
                ahead = self.correction(there) if np.isfinite(self.norm(there)) else there
                contraction = self.norm(ahead) / size
                if contraction <= 1 - damping / 4:
                    state, residual = trial, there
                    break
                if kept is not None:  # The old Jacobian may be at fault.
                    break
                if size <= _ROUNDING * scale:
                    return state
                if (damping := damping / 2) < least_damping:
                    raise NoConvergence
            kept = ahead if contraction <= _KEEP_JACOBIAN else None
        raise NoConvergence

    def continued(self, state: Array) -> Array:
        """Follow R(u) = s R(start) from s = 1 to 0. From a body at rest, this is load stepping."""
        first, left, stage = self.residual(state), 1.0, _FIRST_STAGE
        for _ in range(_STAGES):
            stage = min(stage, left)
            try:
                state = self.damped(
                    state, (left - stage) * first, _STAGE_ITERATIONS, _STAGE_DAMPING
                )
            except np.linalg.LinAlgError:
                if (stage := stage / 4) < _LEAST_STAGE:
                    break
            else:
                left, stage = left - stage, 2 * stage
                if left == 0:
                    return state
        raise NoConvergence

    def _whole_steps(
        self, state: Array, residual: Array, goal: Array, settings: Mapping[str, float]
    ) -> Array:
        for _ in range(int(settings["maximum_iterations"])):
            sizes = self.norm(residual)
            if not (np.isfinite(sizes).all() and np.any(sizes >= goal)):
                break
            self.linearise(state)
            shares = settings["relaxation_parameter"] * (sizes >= goal)  # A solved lane stays.
            state = state - shares * self.correction(residual)
            residual = self.residual(state)
        if np.all(self.norm(residual) < goal):
            return state
        raise NoConvergence
