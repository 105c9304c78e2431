"""The likelihood of a coarse level, on arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....common import Array
from ....model.observations import Observations, PointNoise, Slopes
from ....model.protocol import Likelihood
from ..accelerated.batches import Batches
from ..misfits import ArrayMisfit


class MisfitLikelihood(Likelihood):
    batched = True

    def __init__(self, batches: Batches, misfit: ArrayMisfit) -> None:
        self._batches, self._misfit = batches, misfit

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        costs, gradients = self._batches.costs_and_gradients(points, self._misfit.costs_and_slopes)
        return -costs, -gradients


class PointLikelihood(Likelihood, Observations):
    """Point observations, with a matrix for each level of the state that is observed."""

    batched = True

    def __init__(self, batches: Batches, operators: list[tuple[int, Any]], noise: PointNoise):
        self._batches, self._noise = batches, noise
        self._operators = [(level, each, each.T.tocsr()) for level, each in operators]
        self._ends = np.cumsum([each.shape[0] for _, each in operators])[:-1]
        self.data, self.law, self.observations = noise.keys(), noise, self

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values = np.full(len(points), np.nan)

        def slopes_of(rows: slice, residuals: Array) -> Array:
            values[rows], weights = self._noise(residuals)
            return -weights * residuals

        return values, self.gradients(points, slopes_of)

    def residuals(self, points: Array) -> Array:
        found = [*map(self._residuals, self._batches.states(points))]
        return np.vstack([np.zeros((0, len(self.data))), *found])

    def gradients(self, points: Array, slopes_of: Slopes) -> Array:
        def by_states(rows: slice, states: Array) -> Array:
            residuals = self._residuals(states)
            return self._loads(slopes_of(rows, residuals) * self._noise.slopes(residuals), states)

        return self._batches.gradients(points, by_states)

    def pull_back(self, point: Array, weights: Array) -> Array:
        def by_states(rows: slice, states: Array) -> Array:
            return self._loads(weights[rows] * self._noise.slopes(self._residuals(states)), states)

        return self._batches.pull_back(point, len(weights), by_states)

    def _residuals(self, states: Array) -> Array:
        """States are (levels, unknowns, particles)."""
        predictions = np.vstack([each @ states[level] for level, each, _ in self._operators])
        return self._noise.residuals(predictions.T)

    def _loads(self, weights: Array, states: Array) -> Array:
        loads = np.zeros((*states.shape[:2], len(weights)))
        parts = np.split(weights.T, self._ends)
        for (level, _, back), part in zip(self._operators, parts, strict=True):
            loads[level] += back @ part
        return loads
