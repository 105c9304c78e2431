"""Predictions, gradients and Gauss-Newton actions by accelerated solves of a model's problem."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ...common import Array
from ...model.forward import Weights
from .accelerated.solver import Solver
from .adapter import PARAMETER, STATE, Adapter
from .hessian import OwnMisfit
from .observer import Observer, Pull, checked_slopes
from .own import OwnSolves, SlopesOf
from .solver_forward import SolverForward


class Solves(Protocol):
    """At one parameter, in FEniCS's order. A failed solve raises an error."""

    def solve(self, parameter: Array) -> list[Any]:
        """Return the model's [state, parameter, adjoint] after a forward solve."""

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        """Return those of the misfit as it is stated."""

    def predict(self, parameter: Array) -> Array: ...

    def gradient(self, parameter: Array, slopes_of: SlopesOf) -> Array: ...

    def pull_back(self, parameter: Array, weights: Array) -> Array: ...

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array: ...


class SolverSolves:
    """By a `solver` of ours. Hessian actions are the model's `own`, if it has written any."""

    def __init__(self, adapter: Adapter, solver: Solver, own: OwnSolves) -> None:
        self._adapter, self.solver, self._own = adapter, solver, own
        self._observer, self._x = Observer.of(adapter, solver.equations), adapter.new_vectors()
        self._has_stock_hessian = adapter.has_stock_hessian()
        is_own = any(isinstance(each, OwnMisfit) for _, each in self._observer.misfits)
        self.makes_hessian = self._has_stock_hessian and not is_own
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

    def predict(self, parameter: Array) -> Array:
        return self._observed(self._forward(parameter), parameter)[0][0]

    def gradient(self, parameter: Array, slopes_of: SlopesOf) -> Array:
        predictions, pull = self._observed(self._forward(parameter), parameter)
        if (slopes := checked_slopes(predictions, slopes_of)) is None:
            return np.zeros(parameter.shape)
        loads, direct = pull(slopes)
        return self.solver.gradient(loads[..., 0]) + np.ravel(direct)

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        pull = self._observed(self._states(parameter), parameter)[1]
        direct = np.zeros((len(weights), len(parameter) if self._observer.misfits else 1))

        def loads_of(rows: slice) -> Array:
            loads, direct[rows] = pull(weights[rows])
            return loads

        return self.solver.gradients(len(weights), loads_of) + direct

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        if not self._has_stock_hessian:
            return self._own.curvature(parameter, directions, weights_of)
        weigh = self._observer.hessian(self._states(parameter), parameter, weights_of)
        return self.solver.gauss_newton(directions, weigh)

    def _observed(self, states: Array, parameter: Array) -> tuple[Array, Pull]:
        return self._observer(states[..., None], parameter[None])

    def _states(self, parameter: Array) -> Array:
        is_solved = self.solver.is_solved_at(parameter)
        return self.solver.states if is_solved else self._forward(parameter)

    def _forward(self, parameter: Array) -> Array:
        guess = self._adapter.values(self._adapter.first_guess()) if self._is_guessed else None
        return self.solver.forward(parameter, guess)


class OwnForwardSolves(SolverSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    def in_lanes(self) -> None:
        return None

    def _forward(self, parameter: Array) -> Array:
        states = self._adapter.levels(self._own.solve(parameter)[STATE])
        self.solver.place(parameter, states, solved=True)
        return states
