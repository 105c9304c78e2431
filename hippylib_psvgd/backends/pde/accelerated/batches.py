"""Forward and adjoint solves at many parameters: several at once, where the problem allows it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ....common import Array
from .lanes import in_lanes
from .solver import Solver

Loads = Callable[[slice, Array], Array]
"""Maps rows of a batch, and their states, to a function's derivatives by those states."""

_FEWEST_IN_LANES = 3
"""Fewer are solved sooner one by one."""
_FAILURES = (ArithmeticError, np.linalg.LinAlgError)


class Batches:
    """States are (levels, unknowns, particles), on a serial mesh. NaN marks a failed solve."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    @cached_property
    def _lanes(self) -> Solver | None:
        return in_lanes(self._solver)

    @property
    def width(self) -> int:
        """How many particles are solved at once."""
        return self._lanes.states.shape[-1] if self._lanes else 1

    def gradients(self, points: Array, loads_of: Loads) -> Array:
        gradients = np.full(points.shape, np.nan)
        with np.errstate(all="ignore"):
            for rows, states, gradient_of in self.solved(points):
                loads = loads_of(rows, states)
                with suppress(*_FAILURES):
                    gradients[rows] = gradient_of(loads)
        return gradients

    def pull_back(self, point: Array, count: int, loads_of: Loads) -> Array:
        """Return the gradients of `count` functions of the states at one point."""
        solver = self._solver
        with np.errstate(all="ignore"), suppress(*_FAILURES):
            if not solver.is_solved_at(point):
                solver.forward(point)
            states = solver.states[..., None]
            return solver.gradients(count, lambda rows: loads_of(rows, states))
        return np.full((count, len(point)), np.nan)

    def solved(self, points: Array) -> Iterator[tuple[slice, Array, Callable[[Array], Array]]]:
        """Yield rows, their states, and the map from loads to their gradients."""
        size = self.width if len(points) >= _FEWEST_IN_LANES else 1
        for first in range(0, len(points), size):
            rows = slice(first, min(first + size, len(points)))
            is_worth_it = size > 1 and rows.stop - first >= min(_FEWEST_IN_LANES, size)
            if is_worth_it and (states := self._together(points[rows])) is not None:
                yield rows, states, self._gradients_together
                continue
            for row in range(first, rows.stop):
                yield slice(row, row + 1), self._alone(points[row]), self._gradient_alone

    def _together(self, points: Array) -> Array | None:
        """Return None unless all were solved. Spare lanes repeat the points."""
        assert self._lanes is not None
        with np.errstate(all="ignore"), suppress(*_FAILURES):
            states = self._lanes.forward(points[np.arange(self.width) % len(points)].T)
            return states[..., : len(points)] if np.isfinite(states).all() else None
        return None

    def _gradients_together(self, loads: Array) -> Array:
        assert self._lanes is not None
        count = loads.shape[-1]
        if count < self.width:
            loads = np.pad(loads, [(0, 0), (0, 0), (0, self.width - count)])
        return self._lanes.gradient(loads).T[:count]

    def _alone(self, point: Array) -> Array:
        with np.errstate(all="ignore"), suppress(*_FAILURES):
            return self._solver.forward(point)[..., None]
        return np.full((*self._solver.states.shape, 1), np.nan)

    def _gradient_alone(self, loads: Array) -> Array:
        if not np.isfinite(loads).all():
            raise FloatingPointError
        return self._solver.gradient(loads[..., 0])
