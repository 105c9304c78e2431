"""Accelerated solves of a hIPPYlibX model's one problem, and their comparison with its own."""

from __future__ import annotations

from typing import Any

from ...common import Array
from ..pde.accelerated.solver import Solver
from ..pde.comparison import Comparison
from ..pde.solves import ADJOINT, PARAMETER, STATE, SolverSolves
from . import stock
from .guard import forget_failure
from .misfit import has_stock_misfit, misfit_on_arrays
from .own import OwnSolves
from .vectors import fill, owned


class AcceleratedSolves(SolverSolves):
    def __init__(self, model: Any, solver: Solver, own: OwnSolves) -> None:
        has_stock_hessian = stock.is_stock(
            model.problem, stock.PROBLEM, stock.PROBLEM_HESSIAN_METHODS
        ) and stock.is_stock(model, stock.MODEL, stock.MODEL_HESSIAN_METHODS)
        misfit = misfit_on_arrays(model, solver.equations)
        super().__init__(solver, misfit, None if has_stock_hessian else own)
        self.makes_hessian = has_stock_hessian and has_stock_misfit(model)
        self._own, self._x = own, [*map(model.generate_vector, (STATE, PARAMETER, ADJOINT))]

    def solve(self, parameter: Array) -> list[Any]:
        fill(self._x[STATE], self._forward(parameter)[0])
        fill(self._x[PARAMETER], parameter)
        return self._x

    def _levels(self, state: Any) -> Array:
        return owned(state)[None].copy()


class OwnForwardSolves(AcceleratedSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    has_lanes = False

    def _forward(self, parameter: Array) -> Array:
        states = self._levels(self._own.solve(parameter)[STATE])
        self.solver.place(parameter, states, solved=True)
        return states


class ComparedSolves(Comparison):
    def _state_arrays(self, state: Any) -> list[Array] | None:
        return [owned(state).copy()]

    def _forget_failure(self, problem: Any) -> None:
        forget_failure(problem)
