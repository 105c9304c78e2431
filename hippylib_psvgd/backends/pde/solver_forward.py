"""A forward map that is accelerated solves and nothing else, such as a coarse level's."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array
from ...model.forward import Forward, Slopes
from .accelerated.batches import Batches
from .observer import Observer


class SolverForward(Forward):
    """Parameters are in FEniCS's order, on a serial mesh."""

    batched = True

    def __init__(self, batches: Batches, observer: Observer) -> None:
        self.batches, self._observer = batches, observer

    def predict(self, parameters: Array) -> Array:
        found = np.empty((len(parameters), self._observer.size))
        for rows, states, _ in self.batches.solved(parameters):
            found[rows] = self._observer(states, parameters[rows])[0]
        return found

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        direct = np.zeros(parameters.shape if self._observer.misfits else (len(parameters), 1))

        def loads_of(rows: slice, states: Array) -> Array:
            predictions, pull = self._observer(states, parameters[rows])
            loads, direct[rows] = pull(slopes_of(rows, predictions))
            return loads

        return self.batches.gradients(parameters, loads_of) + direct

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        direct: Any = np.zeros((len(weights), len(parameter)))

        def loads_of(rows: slice, states: Array) -> Array:
            loads, direct[rows] = self._observer(states, parameter[None])[1](weights[rows])
            return loads

        return self.batches.pull_back(parameter, len(weights), loads_of) + direct
