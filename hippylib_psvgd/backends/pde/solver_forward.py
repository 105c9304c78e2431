"""A forward map that is accelerated solves and nothing else, such as a coarse level's."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common import Array
from ...model.acceleration import Acceleration
from ...model.forward import Forward, Slopes, blocks
from ...model.stacked import Experiment, Stacked
from .accelerated.batches import Batches, as_rows
from .accelerated.sharing import share_factors
from .accelerated.solver import LARGEST_BLOCK, Solver
from .observer import Observer, Pull


class SolverForward(Forward):
    """Parameters are in FEniCS's order, on a serial mesh. Each solver gives some levels."""

    batched = True

    def __init__(self, solvers: Sequence[Solver], observer: Observer) -> None:
        parts = [Experiment(Batches(each), each.states.size) for each in solvers]
        self._states = parts[0].forward if len(parts) == 1 else Stacked(parts)
        self._solvers, self._observer, self.width = solvers, observer, self._states.width

    def join(self, acceleration: Acceleration | None, offered: list[Any]) -> int:
        return share_factors(self._solvers, offered)

    def predict(self, parameters: Array) -> Array:
        found = np.empty((len(parameters), self._observer.size))
        for rows in blocks(len(parameters), self.width):
            found[rows] = self._observed(self._states.predict(parameters[rows]), parameters[rows])[
                0
            ]
        return found

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        direct = np.zeros(parameters.shape if self._observer.misfits else (len(parameters), 1))

        def loads_of(rows: slice, states: Array) -> Array:
            predictions, pull = self._observed(states, parameters[rows])
            loads, direct[rows] = pull(slopes_of(rows, predictions))
            return as_rows(loads)

        return self._states.gradients(parameters, loads_of) + direct

    def observing(self, observer: Observer) -> SolverForward:
        other = copy.copy(self)
        other._observer = observer
        return other

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        found = np.empty((len(weights), len(parameter)))
        pull = self._observed(self._states.predict(parameter[None]), parameter[None])[1]
        for rows in blocks(len(weights), LARGEST_BLOCK):
            loads, direct = pull(weights[rows])
            found[rows] = self._states.pull_back(parameter, as_rows(loads)) + direct
        return found

    def _observed(self, states: Array, parameters: Array) -> tuple[Array, Pull]:
        shape = -1, self._solvers[0].states.shape[1], len(states)
        return self._observer(states.T.reshape(shape), parameters)
