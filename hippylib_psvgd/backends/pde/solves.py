"""Costs, gradients and Gauss-Newton actions by accelerated solves of a model's one problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ...common import Array
from .accelerated.batches import Batches
from .accelerated.solver import Solver
from .misfits import ArrayMisfit

STATE, PARAMETER, ADJOINT = range(3)
"""The places in hIPPYlib's lists of vectors and of spaces, and in hIPPYlibX's."""
StateSlopes = Callable[[int], Any]
"""Gives the derivative by the state of each of some functions, in the model's kind of vector."""


class Solves(Protocol):
    """Parameters, directions and gradients are local arrays in dolfin's order."""

    def solve(self, parameter: Array) -> list[Any]: ...

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]: ...

    def curvature(self, parameter: Array, directions: Array) -> Array: ...

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array: ...


class ModelSolves(Solves, Protocol):
    """By the model's own methods."""

    inner_problems: list[Any]

    def cost(self, x: list[Any]) -> float: ...


class SolverSolves(ABC):
    """By a `solver` of ours; but Hessian actions are `own_hessian`'s, if that is given."""

    makes_hessian = False
    """Whether no code of the user's has a part in the Hessian actions."""

    def __init__(self, solver: Solver, misfit: ArrayMisfit, own_hessian: Solves | None) -> None:
        self.solver, self.misfit, self._own_hessian = solver, misfit, own_hessian
        self._batches = Batches(solver)

    @abstractmethod
    def solve(self, parameter: Array) -> list[Any]:
        """Return the model's [state, parameter, adjoint] after a forward solve."""

    @abstractmethod
    def _levels(self, state: Any) -> Array:
        """Return the model's kind of state as (levels, local unknowns)."""

    def _forward(self, parameter: Array) -> Array:
        return self.solver.forward(parameter)

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        states = self._forward(parameter)[..., None]
        (cost,), slopes, direct = self.misfit.costs_and_slopes(states, parameter[None])
        if not np.isfinite(cost):
            raise FloatingPointError
        return cost, self.solver.gradient(slopes[..., 0]) + np.ravel(direct)

    @property
    def has_lanes(self) -> bool:
        """Whether `costs_and_gradients` solves for several particles at once."""
        return self._batches.width > 1

    def costs_and_gradients(self, parameters: Array) -> tuple[Array, Array]:
        return self._batches.costs_and_gradients(parameters, self.misfit.costs_and_slopes)

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        def stacked(rows: slice) -> Array:
            return np.stack([self._levels(slopes_of(i)) for i in range(count)[rows]], axis=-1)

        if not self.solver.is_solved_at(parameter):
            self._forward(parameter)
        return self.solver.gradients(count, stacked)

    def curvature(self, parameter: Array, directions: Array) -> Array:
        if self._own_hessian is not None:
            return self._own_hessian.curvature(parameter, directions)
        if not self.solver.is_solved_at(parameter):
            self._forward(parameter)
        weigh = self.misfit.hessian(self.solver.states, parameter)
        return self.solver.gauss_newton(directions, weigh)
