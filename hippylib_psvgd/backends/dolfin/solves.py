"""Costs, gradients and Gauss-Newton actions by accelerated solves of a model's one problem."""

from __future__ import annotations

from typing import Any, Protocol

import hippylib as hp
import numpy as np
from hippylib import PARAMETER, STATE

from ...common import Array
from .accelerated.batches import Batches
from .accelerated.solver import Solver
from .hessian import MODEL_HESSIAN_METHODS
from .misfit import get_levels, misfit_on_arrays, put_levels
from .own import OwnSolves, StateSlopes
from .prior import overrides
from .vectors import fill

_HESSIAN = ("setLinearizationPoint", "solveIncremental", "apply_ij")
_TIME_HESSIAN = ("_solveIncrementalFwd", "_solveIncrementalAdj", "applyC", "applyCt")


class Solves(Protocol):
    """Parameters, directions and gradients are local arrays in dolfin's order."""

    def solve(self, parameter: Array) -> list[Any]: ...

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]: ...

    def curvature(self, parameter: Array, directions: Array) -> Array: ...

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array: ...


class AcceleratedSolves:
    def __init__(self, model: Any, solver: Solver, own: OwnSolves) -> None:
        self._problem, self.solver, self._own = model.problem, solver, own
        self._x, self._misfit = model.generate_vector(), misfit_on_arrays(model)
        self._batches = Batches(solver)
        kind, methods = hp.PDEVariationalProblem, list(_HESSIAN)
        if isinstance(model.problem, hp.TimeDependentPDEVariationalProblem):
            kind, methods = hp.TimeDependentPDEVariationalProblem, [*_HESSIAN, *_TIME_HESSIAN]
        self._has_own_hessian = overrides(model.problem, kind, methods) or overrides(
            model, hp.Model, MODEL_HESSIAN_METHODS
        )
        self._guessed = kind is hp.PDEVariationalProblem and hasattr(model.problem, "initial_guess")

    def _forward(self, parameter: Array) -> Array:
        guess = self._problem.initial_guess.get_local() if self._guessed else None
        return self.solver.forward(parameter, guess)

    def solve(self, parameter: Array) -> list[Any]:
        put_levels(self._x[STATE], self._forward(parameter))
        fill(self._x[PARAMETER], parameter)
        return self._x

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        states = self._forward(parameter)[..., None]
        (cost,), slopes, direct = self._misfit.costs_and_slopes(states, parameter[None])
        if not np.isfinite(cost):
            raise FloatingPointError
        return cost, self.solver.gradient(slopes[..., 0]) + np.ravel(direct)

    @property
    def has_lanes(self) -> bool:
        """Whether `costs_and_gradients` solves for several particles at once."""
        return not self._guessed and self._batches.lanes is not None

    def costs_and_gradients(self, parameters: Array) -> tuple[Array, Array]:
        return self._batches.costs_and_gradients(parameters, self._misfit.costs_and_slopes)

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        def stacked(rows: slice) -> Array:
            return np.stack([get_levels(slopes_of(i)) for i in range(count)[rows]], axis=-1)

        if not self.solver.is_solved_at(parameter):
            self._forward(parameter)
        return self.solver.gradients(count, stacked)

    def curvature(self, parameter: Array, directions: Array) -> Array:
        if self._has_own_hessian:
            return self._own.curvature(parameter, directions)
        if not self.solver.is_solved_at(parameter):
            self._forward(parameter)
        weigh = self._misfit.hessian(self.solver.states, parameter)
        return self.solver.gauss_newton(directions, weigh)


class OwnForwardSolves(AcceleratedSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    has_lanes = False

    def _forward(self, parameter: Array) -> Array:
        states = get_levels(self._own.solve(parameter)[STATE])
        self.solver.place(parameter, states, solved=True)
        return states
