"""Costs, gradients and Gauss-Newton actions by a model's own methods."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array
from ..pde.solves import ADJOINT, PARAMETER, STATE, StateSlopes
from . import stock
from .hessian import OwnHessian
from .vectors import fill, owned


class OwnSolves:
    """Parameters, directions and gradients are owned entries, in dolfinx's order."""

    def __init__(self, model: Any, comm: Any) -> None:
        self._model, self._comm, self._hessian = model, comm, OwnHessian(model, comm)
        # The parts of a stock Model are called without the prior's terms and its mass solve.
        self._is_stock = stock.is_stock(model, stock.MODEL, stock.MODEL_METHODS)
        self._has_stock_cost = stock.is_stock(model, stock.MODEL, ("cost",))
        self._x = [model.generate_vector(each) for each in (STATE, PARAMETER, ADJOINT)]
        self._load, self._gradient = map(model.generate_vector, (STATE, PARAMETER))
        self._solved_at: Array | None = None
        self._is_linearised = False
        self.inner_problems: list[Any] = []

    def solve(self, parameter: Array) -> list[Any]:
        """Return [state, parameter, adjoint] after a forward solve."""
        x, self._solved_at, self._is_linearised = self._x, None, False
        fill(x[PARAMETER], parameter)
        # One start for every solve: a result must not depend on what was solved before.
        for each in (STATE, ADJOINT):
            fill(x[each], 0.0)
        self._model.solveFwd(x[STATE], x)
        # A failed solve raises nothing, and a misfit may not see all of the state.
        self._checked(owned(x[STATE]))
        x[STATE].scatter_forward()
        self._solved_at = parameter.copy()
        return x

    def cost(self, x: list[Any]) -> float:
        return self._model.misfit.cost(x) if self._has_stock_cost else self._model.cost(x)[2]

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        model, x = self._model, self.solve(parameter)
        if not np.isfinite(cost := self.cost(x)):
            raise FloatingPointError
        if not self._is_stock:
            model.solveAdj(x[ADJOINT], x)
            x[ADJOINT].scatter_forward()
            self._checked(owned(x[ADJOINT]))  # The prior's mass solver would not survive NaN.
            model.evalGradientParameter(x, fill(self._gradient, 0.0), misfit_only=True)
            return cost, self._checked(owned(self._gradient).copy())
        model.misfit.grad(STATE, x, fill(self._load, 0.0))
        gradient = self._through_adjoint(x, owned(self._load))
        model.misfit.grad(PARAMETER, x, fill(self._gradient, 0.0))
        return cost, self._checked(gradient + owned(self._gradient))

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        """Return the gradients of `count` functions of the state."""
        x, self._is_linearised = self._solution(parameter), False
        rows = [self._through_adjoint(x, owned(slopes_of(i))) for i in range(count)]
        return self._checked(np.reshape(rows, (count, len(parameter))))

    def curvature(self, parameter: Array, directions: Array) -> Array:
        x = self._solution(parameter)
        was_linearised, self._is_linearised = self._is_linearised, False
        if not was_linearised:
            self._hessian.linearise(x)
        actions, self._is_linearised = self._hessian.apply(directions), True
        return actions

    def _solution(self, parameter: Array) -> list[Any]:
        same = self._solved_at is not None and np.array_equal(parameter, self._solved_at)
        return self._x if all(self._comm.allgather(same)) else self.solve(parameter)

    def _through_adjoint(self, x: list[Any], slopes: Array) -> Array:
        problem = self._model.problem
        problem.solveAdj(fill(x[ADJOINT], 0.0), x, fill(self._load, -slopes))
        x[ADJOINT].scatter_forward()
        problem.evalGradientParameter(x, fill(self._gradient, 0.0))
        return owned(self._gradient).copy()

    def _checked(self, values: Array) -> Array:
        if not all(self._comm.allgather(np.isfinite(values).all())):
            raise FloatingPointError
        return values
