"""Costs, gradients and Gauss-Newton actions by a model's own methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ...common import Array
from .guard import WallRepair, forget_failure
from .hessian import OwnHessian
from .prior import overrides
from .vectors import fill

MODEL_METHODS = ("solveFwd", "solveAdj", "cost", "evalGradientParameter")
StateSlopes = Callable[[int], Any]
"""Gives the derivative by the state of each of some functions, in the model's kind of vector."""


class OwnSolves:
    """Parameters, directions and gradients are local arrays in dolfin's order."""

    def __init__(self, model: Any, comm: Any) -> None:
        self._model, self._comm = model, comm
        self._problem: Any = getattr(model, "problem", None)
        # With none of Model's own methods replaced, its parts can be called without the prior
        # terms and the mass solve that Model adds and that no method here needs.
        self._stock_model = not overrides(model, hp.Model, MODEL_METHODS)
        self._stock_cost = not overrides(model, hp.Model, ("cost",))
        self._x, self._adjoint_load = model.generate_vector(), model.generate_vector(STATE)
        self._gradient, self._direct_gradient = (model.generate_vector(PARAMETER) for _ in range(2))
        self._repair, self._hessian = WallRepair(self._problem), OwnHessian(model, comm)
        self.inner_problems: list[Any] = []
        """Stock problems that the model's methods were seen to call."""
        self._solved = self._linearised = False

    def solve(self, parameter: Array) -> list[Any]:
        """Return hIPPYlib's [state, parameter, adjoint] after a forward solve."""
        x, self._solved, self._linearised = self._x, False, False
        fill(x[PARAMETER], parameter)
        # One start for every solve: a result must not depend on what was solved before.
        x[STATE].zero()
        x[ADJOINT].zero()
        if hasattr(self._problem, "initial_guess"):
            x[STATE].axpy(1.0, self._problem.initial_guess)
        with self._forgetting_failures():
            (self._problem if self._stock_model else self._model).solveFwd(x[STATE], x)
        self._solved = True
        return x

    def _solved_at(self, parameter: Array) -> list[Any]:
        same = self._solved and np.array_equal(parameter, self._x[PARAMETER].get_local())
        return self._x if all(self._comm.allgather(same)) else self.solve(parameter)

    @contextmanager
    def _forgetting_failures(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            for problem in self.inner_problems:
                forget_failure(problem)
            raise

    def cost(self, x: list[Any]) -> float:
        return self._model.misfit.cost(x) if self._stock_cost else self._model.cost(x)[2]

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        x = self.solve(parameter)
        if not np.isfinite(cost := self.cost(x)):
            raise FloatingPointError
        return cost, self.gradient(x)

    def gradient(self, x: list[Any]) -> Array:
        model, gradient = self._model, self._gradient
        gradient.zero()
        with self._repair.applied(), self._forgetting_failures():
            if not self._stock_model:
                model.solveAdj(x[ADJOINT], x)
                model.evalGradientParameter(x, gradient, misfit_only=True)
                return gradient.get_local()
            self._adjoint_load.zero()
            model.misfit.grad(STATE, x, self._adjoint_load)
            self._adjoint_load *= -1.0
            self._problem.solveAdj(x[ADJOINT], x, self._adjoint_load)
        self._problem.evalGradientParameter(x, gradient)
        self._direct_gradient.zero()
        model.misfit.grad(PARAMETER, x, self._direct_gradient)
        return gradient.get_local() + self._direct_gradient.get_local()

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        """Return the gradients of `count` functions of the state."""
        x, self._linearised = self._solved_at(parameter), False
        gradients = np.empty((count, len(parameter)))
        for i in range(count):
            x[ADJOINT].zero()
            with self._repair.applied():
                self._problem.solveAdj(x[ADJOINT], x, slopes_of(i))
            self._gradient.zero()
            self._problem.evalGradientParameter(x, self._gradient)
            gradients[i] = -self._gradient.get_local()  # hIPPYlib's adjoint takes minus the slopes.
        return gradients

    def curvature(self, parameter: Array, directions: Array) -> Array:
        with self._repair.applied():
            x = self._solved_at(parameter)
            linearised, self._linearised = self._linearised, False
            if not linearised:
                self._hessian.linearise(x)
            actions = self._hessian.apply(directions)
        self._linearised = True
        return actions
