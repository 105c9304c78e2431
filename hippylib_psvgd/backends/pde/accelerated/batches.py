"""Forward and adjoint solves at many parameters: several at once, where the problem allows it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ....common import Array
from .lanes import LaneSolver
from .solver import Solver

Loads = Callable[[slice, Array], Array]
"""Maps rows of a batch, and their states, to a function's derivatives by those states."""
Misfit = Callable[[Array, Array], tuple[Array, Array, Array | float]]
"""Maps states and parameters to costs, and their derivatives by the two."""

_FEWEST_IN_LANES = 3
"""Fewer are solved sooner one by one."""
_FAILURES = (ArithmeticError, np.linalg.LinAlgError)


class Batches:
    """States are (levels, unknowns, particles), on a serial mesh. NaN marks a failed solve."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    @cached_property
    def lanes(self) -> LaneSolver | None:
        return LaneSolver.beside(self._solver)

    def states(self, points: Array) -> Iterator[Array]:
        return (states for _, states, _ in self._solved(points))

    def gradients(self, points: Array, loads_of: Loads) -> Array:
        gradients = np.full(points.shape, np.nan)
        with np.errstate(all="ignore"):
            for rows, states, gradient_of in self._solved(points):
                loads = loads_of(rows, states)
                with suppress(*_FAILURES):
                    gradients[rows] = gradient_of(loads)
        return gradients

    def costs_and_gradients(self, points: Array, misfit: Misfit) -> tuple[Array, Array]:
        costs, direct = np.full(len(points), np.nan), np.zeros(points.shape)

        def loads_of(rows: slice, states: Array) -> Array:
            costs[rows], loads, direct[rows] = misfit(states, points[rows])
            return loads

        return costs, self.gradients(points, loads_of) + direct

    def pull_back(self, point: Array, count: int, loads_of: Loads) -> Array:
        """Return the gradients of `count` functions of the states at one point."""
        solver = self._solver
        with np.errstate(all="ignore"), suppress(*_FAILURES):
            if not solver.is_solved_at(point):
                solver.forward(point)
            states = solver.states[..., None]
            return solver.gradients(count, lambda rows: loads_of(rows, states))
        return np.full((count, len(point)), np.nan)

    def _solved(self, points: Array) -> Iterator[tuple[slice, Array, Callable[[Array], Array]]]:
        """Yield rows, their states, and the map from loads to their gradients."""
        lanes = self.lanes if len(points) >= _FEWEST_IN_LANES else None
        size = lanes.width if lanes else 1
        for first in range(0, len(points), size):
            rows = slice(first, min(first + size, len(points)))
            states = None
            if lanes and rows.stop - first >= min(_FEWEST_IN_LANES, size):
                with np.errstate(all="ignore"):
                    states = lanes.forward(points[rows])
            if lanes and states is not None:
                yield rows, states, lanes.gradients
            for row in range(first, rows.stop) if states is None else ():
                yield slice(row, row + 1), self._alone(points[row]), self._gradient_alone

    def _alone(self, point: Array) -> Array:
        with np.errstate(all="ignore"), suppress(*_FAILURES):
            return self._solver.forward(point)[..., None]
        return np.full((*self._solver.states.shape, 1), np.nan)

    def _gradient_alone(self, loads: Array) -> Array:
        if not np.isfinite(loads).all():
            raise FloatingPointError
        return self._solver.gradient(loads[..., 0])
