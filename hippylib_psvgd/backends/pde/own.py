"""Costs, gradients and Gauss-Newton actions by a model's own methods."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...common import Array
from .adapter import ADJOINT, MODEL_METHODS, PARAMETER, STATE, Adapter
from .hessian import OwnHessian

StateSlopes = Callable[[int], Any]
"""Gives the derivative by the state of each of some functions, in the model's kind of vector."""


def ruled_out(
    adapter: Adapter, cost: float, states: Iterable[Array], parameter: Array
) -> tuple[float, Array]:
    """A cost of +inf at a finite state is the user's constraint. Any other is a failure."""
    if not all(adapter.comm.allgather(all(np.isfinite(each).all() for each in states))):
        raise FloatingPointError("the state is not finite")
    if cost != np.inf:
        raise FloatingPointError(f"the misfit's cost is {cost}")
    return cost, np.zeros(parameter.shape)


class OwnSolves:
    """Parameters, directions and gradients are local arrays in FEniCS's order."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter, self._model, self._hessian = adapter, adapter.model, OwnHessian(adapter)
        # The parts of a stock Model are called without the prior's terms and its mass solve.
        self._is_stock, self._has_stock_cost = map(adapter.is_stock, (MODEL_METHODS, ("cost",)))
        self._x = adapter.new_vectors()
        self._load, self._gradient = map(self._model.generate_vector, (STATE, PARAMETER))
        self.inner_problems: list[Any] = []
        """Stock problems that the model's methods were seen to call."""
        self._is_solved = self._is_linearised = False

    def solve(self, parameter: Array) -> list[Any]:
        """Return [state, parameter, adjoint] after a forward solve."""
        adapter, x, self._is_solved, self._is_linearised = self._adapter, self._x, False, False
        adapter.fill(x[PARAMETER], parameter)
        # One start for every solve: a result must not depend on what was solved before.
        adapter.zeroed(x[STATE])
        adapter.zeroed(x[ADJOINT])
        if (guess := adapter.first_guess()) is not None:
            adapter.add(x[STATE], 1.0, guess)
        with self._solving():
            self._model.solveFwd(x[STATE], x)
            adapter.solved(x[STATE])
        self._is_solved = True
        return x

    def cost(self, x: list[Any]) -> float:
        return self._model.misfit.cost(x) if self._has_stock_cost else self._model.cost(x)[2]

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        adapter, model, x = self._adapter, self._model, self.solve(parameter)
        if not np.isfinite(cost := self.cost(x)):
            return ruled_out(
                adapter, cost, map(adapter.values, adapter.parts(x[STATE]) or []), parameter
            )
        with self._solving(), adapter.adjoint_repaired():
            if not self._is_stock:
                model.solveAdj(x[ADJOINT], x)
                adapter.solved(x[ADJOINT])
                model.evalGradientParameter(x, adapter.zeroed(self._gradient), misfit_only=True)
                return cost, adapter.values(adapter.solved(self._gradient))
            model.misfit.grad(STATE, x, adapter.zeroed(self._load))
            gradient = self._through_adjoint(x, adapter.negated(self._load))
        model.misfit.grad(PARAMETER, x, adapter.zeroed(self._gradient))
        return cost, gradient + adapter.values(self._gradient)

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        """Return the gradients of `count` functions of the state."""
        x, self._is_linearised = self._solution(parameter), False
        with self._solving(), self._adapter.adjoint_repaired():
            rows = [-self._through_adjoint(x, slopes_of(i)) for i in range(count)]
        return np.reshape(rows, (count, len(parameter)))

    def curvature(self, parameter: Array, directions: Array) -> Array:
        x = self._solution(parameter)
        was_linearised, self._is_linearised = self._is_linearised, False
        with self._adapter.adjoint_repaired():
            if not was_linearised:
                self._hessian.linearise(x)
            actions, self._is_linearised = self._hessian.apply(directions), True
        return actions

    def _solution(self, parameter: Array) -> list[Any]:
        adapter = self._adapter
        same = self._is_solved and np.array_equal(parameter, adapter.values(self._x[PARAMETER]))
        return self._x if all(adapter.comm.allgather(same)) else self.solve(parameter)

    def _through_adjoint(self, x: list[Any], load: Any) -> Array:
        """Return the gradient of a function whose slopes by the state are minus the `load`."""
        adapter = self._adapter
        adapter.problem.solveAdj(adapter.zeroed(x[ADJOINT]), x, load)
        adapter.solved(x[ADJOINT])
        adapter.problem.evalGradientParameter(x, adapter.zeroed(self._gradient))
        return adapter.values(adapter.solved(self._gradient))

    @contextmanager
    def _solving(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            for problem in self.inner_problems:
                self._adapter.forget_failure(problem)
            raise
