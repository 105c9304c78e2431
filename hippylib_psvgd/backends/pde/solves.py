"""Predictions, gradients and Gauss-Newton actions by accelerated solves of a model's problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...common import Array
from ...model.forward import Weights
from .accelerated.solver import Solver
from .adapter import PARAMETER, STATE, Adapter
from .observer import Observer
from .own import OwnSolves, Solves
from .solver_forward import SolverForward


class SolverSolves(Solves):
    """By a `solver` of ours. Hessian actions are the model's `own`, if it has written any."""

    def __init__(self, adapter: Adapter, solver: Solver, own: OwnSolves) -> None:
        self._adapter, self.solver, self._own = adapter, solver, own
        self._observer, self._x = Observer.of(adapter, solver.equations), adapter.new_vectors()
        self._has_stock_hessian = adapter.has_stock_hessian()
        self.makes_hessian = self._has_stock_hessian and not self._observer.calls_the_model
        """Whether no code of the user's has a part in the Hessian actions."""
        self._is_guessed = (
            solver.equations.initial_state is None and adapter.first_guess() is not None
        )

    def in_lanes(self) -> SolverForward | None:
        """Return what solves for several particles at once, if anything can."""
        lanes = None if self._is_guessed else SolverForward([self.solver], self._observer)
        return lanes if lanes and lanes.width > 1 else None

    def solve(self, parameter: Array) -> list[Any]:
        self._adapter.put_levels(self._x[STATE], self._forward(parameter))
        self._adapter.fill(self._x[PARAMETER], parameter)
        return self._x

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        values: list[float] = []

        def slopes_of(predictions: Array) -> Array:
            values[:], slopes, _ = self._adapter.noise(predictions)
            return -slopes

        gradient = self.gradient(parameter, slopes_of)
        return -values[0], gradient

    def observed(self, parameter: Array) -> tuple[Array, Callable[[Array], Array]]:
        predictions, pull = self._observer(self._forward(parameter)[..., None], parameter[None])

        def gradient_of(slopes: Array) -> Array:
            loads, direct = pull(slopes)
            return self.solver.gradient(loads[..., 0]) + np.ravel(direct)

        return predictions, gradient_of

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        pull = self._observer(self._states(parameter)[..., None], parameter[None])[1]
        direct = np.zeros((len(weights), len(parameter) if self._observer.misfits else 1))

        def loads_of(rows: slice) -> Array:
            loads, direct[rows] = pull(weights[rows])
            return loads

        found = self.solver.gradients(len(weights), loads_of)
        return np.add(found, direct, out=found)

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        if not self._has_stock_hessian:
            return self._own.curvature(parameter, directions, weights_of)
        weigh = self._observer.hessian(self._states(parameter), parameter, weights_of)
        return self.solver.gauss_newton(directions, weigh)

    def _states(self, parameter: Array) -> Array:
        is_solved = self.solver.is_solved_at(parameter)
        return self.solver.states if is_solved else self._forward(parameter)

    def _forward(self, parameter: Array) -> Array:
        solver = self.solver
        if self._is_guessed:
            return solver.forward(parameter, self._adapter.values(self._adapter.first_guess()))
        return solver.states if solver.is_solved_at(parameter) else solver.forward(parameter)


class OwnForwardSolves(SolverSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    def in_lanes(self) -> None:
        return None

    def _forward(self, parameter: Array) -> Array:
        states = self._adapter.levels(self._own.solve(parameter)[STATE])
        self.solver.place(parameter, states, solved=True)
        return states
