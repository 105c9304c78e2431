"""Forward and adjoint solves at many parameters: several at once, where the problem allows it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ....common import Array
from ....model.forward import Forward, Slopes, blocks
from .lanes import in_lanes
from .solver import Solver

_FEWEST_IN_LANES = 3
"""Fewer are solved sooner one by one."""
_FAILURES = (ArithmeticError, np.linalg.LinAlgError)


def as_rows(states: Array) -> Array:
    """Turn (levels, unknowns, particles) into a row for each particle."""
    return states.reshape(-1, states.shape[-1]).T


class Batches(Forward):
    """Its predictions are a solver's states, level after level."""

    batched = True

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._lanes = solver.lanes = in_lanes(solver)
        self.width = self._lanes.states.shape[-1] if self._lanes else 1

    def predict(self, parameters: Array) -> Array:
        found = np.empty((len(parameters), self._solver.states.size), order="F")
        with np.errstate(all="ignore"):
            for rows, states, _ in self._solved(parameters):
                found[rows] = as_rows(states)
        return found

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        gradients = np.full(parameters.shape, np.nan)
        with np.errstate(all="ignore"):
            for rows, states, gradient_of in self._solved(parameters):
                loads = slopes_of(rows, as_rows(states)).T.reshape(states.shape)
                with suppress(*_FAILURES):
                    gradients[rows] = gradient_of(loads)
        return gradients

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        solver = self._solver
        loads = weights.T.reshape(*solver.states.shape, -1)
        with np.errstate(all="ignore"), suppress(*_FAILURES):
            if not solver.is_solved_at(parameter):
                solver.forward(parameter)
            return solver.gradients(len(weights), lambda rows: loads[..., rows].copy())
        return np.full((len(weights), len(parameter)), np.nan)

    def _solved(self, points: Array) -> Iterator[tuple[slice, Array, Callable[[Array], Array]]]:
        """Yield rows, their states, and the map from loads to their gradients."""
        for rows in blocks(len(points), self.width):
            is_worth_it = rows.stop - rows.start >= min(_FEWEST_IN_LANES, self.width)
            if self._lanes and is_worth_it and (states := self._together(points[rows])) is not None:
                yield rows, states, self._gradients_together
                continue
            for row in range(rows.start, rows.stop):
                yield slice(row, row + 1), self._alone(points[row]), self._gradient_alone

    def _together(self, points: Array) -> Array | None:
        """Return None unless all were solved. Spare lanes repeat the points."""
        assert self._lanes is not None
        with suppress(*_FAILURES):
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
        with suppress(*_FAILURES):
            return self._solver.forward(point)[..., None]
        return np.full((*self._solver.states.shape, 1), np.nan)

    def _gradient_alone(self, loads: Array) -> Array:
        if not np.isfinite(loads).all():
            raise FloatingPointError
        return self._solver.gradient(loads[..., 0])
