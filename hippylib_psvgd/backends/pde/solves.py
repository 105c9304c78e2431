"""Costs, gradients and Gauss-Newton actions by accelerated solves of a model's one problem."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ...common import Array
from .accelerated.batches import Batches
from .accelerated.solver import Solver
from .adapter import PARAMETER, STATE, Adapter
from .hessian import OwnMisfit
from .own import OwnSolves, StateSlopes, ruled_out


class Solves(Protocol):
    """Parameters, directions and gradients are local arrays in FEniCS's order."""

    def solve(self, parameter: Array) -> list[Any]: ...

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]: ...

    def curvature(self, parameter: Array, directions: Array) -> Array: ...

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array: ...


class SolverSolves:
    """By a `solver` of ours. Hessian actions are the model's `own`, if it has written any."""

    def __init__(self, adapter: Adapter, solver: Solver, own: OwnSolves) -> None:
        self._adapter, self.solver, self._own = adapter, solver, own
        self.misfit = adapter.copied_misfit(solver.equations) or OwnMisfit(adapter)
        self._batches, self._x = Batches(solver), adapter.new_vectors()
        self._has_stock_hessian = adapter.has_stock_hessian()
        self.makes_hessian = self._has_stock_hessian and adapter.has_stock_misfit()
        """Whether no code of the user's has a part in the Hessian actions."""
        self._is_guessed = (
            solver.equations.initial_state is None and adapter.first_guess() is not None
        )

    def solve(self, parameter: Array) -> list[Any]:
        """Return the model's [state, parameter, adjoint] after a forward solve."""
        self._adapter.put_levels(self._x[STATE], self._forward(parameter))
        self._adapter.fill(self._x[PARAMETER], parameter)
        return self._x

    def _forward(self, parameter: Array) -> Array:
        guess = self._adapter.values(self._adapter.first_guess()) if self._is_guessed else None
        return self.solver.forward(parameter, guess)

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        states = self._forward(parameter)[..., None]
        (cost,), slopes, direct = self.misfit.costs_and_slopes(states, parameter[None])
        if not np.isfinite(cost):
            return ruled_out(self._adapter, cost, states, parameter)
        return cost, self.solver.gradient(slopes[..., 0]) + np.ravel(direct)

    @property
    def has_lanes(self) -> bool:
        """Whether `costs_and_gradients` solves for several particles at once."""
        return not self._is_guessed and self._batches.width > 1

    def costs_and_gradients(self, parameters: Array) -> tuple[Array, Array]:
        return self._batches.costs_and_gradients(parameters, self.misfit.costs_and_slopes)

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        def stacked(rows: slice) -> Array:
            return np.stack([self._adapter.levels(slopes_of(i)) for i in range(count)[rows]], -1)

        if not self.solver.is_solved_at(parameter):
            self._forward(parameter)
        return self.solver.gradients(count, stacked)

    def curvature(self, parameter: Array, directions: Array) -> Array:
        if not self._has_stock_hessian:
            return self._own.curvature(parameter, directions)
        if not self.solver.is_solved_at(parameter):
            self._forward(parameter)
        weigh = self.misfit.hessian(self.solver.states, parameter)
        return self.solver.gauss_newton(directions, weigh)


class OwnForwardSolves(SolverSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    has_lanes = False

    def _forward(self, parameter: Array) -> Array:
        states = self._adapter.levels(self._own.solve(parameter)[STATE])
        self.solver.place(parameter, states, solved=True)
        return states
