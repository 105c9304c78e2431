"""Costs, gradients and Gauss-Newton actions by accelerated solves of a model's one problem."""

from __future__ import annotations

from typing import Any

import hippylib as hp
from hippylib import PARAMETER, STATE

from ...common import Array
from ..pde.accelerated.solver import Solver
from ..pde.solves import SolverSolves
from ..pde.solves import Solves as Solves
from .hessian import MODEL_HESSIAN_METHODS
from .misfit import get_levels, has_stock_misfit, misfit_on_arrays, put_levels
from .own import OwnSolves
from .prior import overrides
from .vectors import fill

_HESSIAN = ("setLinearizationPoint", "solveIncremental", "apply_ij")
_TIME_HESSIAN = ("_solveIncrementalFwd", "_solveIncrementalAdj", "applyC", "applyCt")


class AcceleratedSolves(SolverSolves):
    def __init__(self, model: Any, solver: Solver, own: OwnSolves) -> None:
        self._problem, self._own, self._x = model.problem, own, model.generate_vector()
        kind, methods = hp.PDEVariationalProblem, list(_HESSIAN)
        if isinstance(model.problem, hp.TimeDependentPDEVariationalProblem):
            kind, methods = hp.TimeDependentPDEVariationalProblem, [*_HESSIAN, *_TIME_HESSIAN]
        has_own_hessian = overrides(model.problem, kind, methods) or overrides(
            model, hp.Model, MODEL_HESSIAN_METHODS
        )
        super().__init__(solver, misfit_on_arrays(model), own if has_own_hessian else None)
        self.makes_hessian = not has_own_hessian and has_stock_misfit(model)
        self._guessed = kind is hp.PDEVariationalProblem and hasattr(model.problem, "initial_guess")

    def _forward(self, parameter: Array) -> Array:
        guess = self._problem.initial_guess.get_local() if self._guessed else None
        return self.solver.forward(parameter, guess)

    def solve(self, parameter: Array) -> list[Any]:
        put_levels(self._x[STATE], self._forward(parameter))
        fill(self._x[PARAMETER], parameter)
        return self._x

    def _levels(self, state: Any) -> Array:
        return get_levels(state)

    @property
    def has_lanes(self) -> bool:
        return not self._guessed and super().has_lanes


class OwnForwardSolves(AcceleratedSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    has_lanes = False

    def _forward(self, parameter: Array) -> Array:
        states = get_levels(self._own.solve(parameter)[STATE])
        self.solver.place(parameter, states, solved=True)
        return states
