"""From a model's states to its predictions: those at points, then each other misfit's cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...common import Array
from ...model.forward import Weights
from .accelerated.equations import Equations
from .accelerated.solver import Levels, Weigh
from .adapter import STATE, Adapter
from .hessian import OwnMisfit
from .misfits import ArrayMisfit
from .move import Move

Pull = Callable[[Array], tuple[Array, Any]]
"""Maps rows of weights on the predictions to derivatives by the states and by the parameter.

There is a row for each particle, or any number of them for one.
"""


class Observer:
    """Each matrix of `points` reads one level of the state, and each of `misfits` a few."""

    def __init__(
        self, points: list[tuple[int, Any]], misfits: list[tuple[slice, ArrayMisfit]], comm: Any
    ) -> None:
        self._points = [(level, each, each.T.tocsr()) for level, each in points]
        self._ends = np.cumsum([0, *(each.shape[0] for _, each in points)])
        self.misfits, self._comm = misfits, comm
        self.size = self._ends[-1] + len(misfits)
        self.calls_the_model = any(isinstance(each, OwnMisfit) for _, each in misfits)

    @classmethod
    def of(cls, adapter: Adapter, equations: Equations | None = None) -> Observer:
        """Given the `equations`, stock misfits are replaced by quicker copies."""
        state, points, misfits = adapter.model.generate_vector(STATE), [], []
        numbers = {id(each): level for level, each in enumerate(adapter.parts(state) or [])}
        for part in adapter.misfit_parts:
            levels = [numbers[id(each)] for each in adapter.parts(part.state_of(state)) or []]
            if part.matrix is not None:
                points.append((levels[0], part.matrix))
            else:
                copy = equations and adapter.copied_misfit(part.misfit, equations)
                misfits.append((slice(levels[0], levels[-1] + 1), copy or OwnMisfit(adapter, part)))
        return cls(points, misfits, adapter.comm)

    def moved(self, move: Move, fine: Equations, coarse: Equations) -> Observer:
        spread, total = move.pair(fine.spaces[STATE]).spread, self._comm.allreduce
        points = [(level, total(each @ spread).tocsr()) for level, each, _ in self._points]
        misfits = [(levels, each.moved(move, fine, coarse)) for levels, each in self.misfits]
        return Observer(points, misfits, coarse.comm)

    def __call__(self, states: Array, parameters: Array) -> tuple[Array, Pull]:
        """States are (levels, local unknowns, particles). A failed solve's predictions are NaN."""
        found = [each.costs_and_slopes(states[at], parameters) for at, each in self.misfits]
        predictions = np.vstack([*self._at_points(states), *(costs for costs, *_ in found)]).T
        if not np.isfinite(
            predictions
        ).all():  # An infinite cost of a finite state is a constraint.
            predictions[self._total(np.sum(~np.isfinite(states), axis=(0, 1))) > 0] = np.nan

        def pull(weights: Array) -> tuple[Array, Any]:
            *at_points, of_costs = np.split(weights.T, self._ends[1:])
            loads, direct = np.zeros((*states.shape[:2], len(weights))), 0.0
            for (level, _, back), part in zip(self._points, at_points, strict=True):
                loads[level] += back @ part
            for (at, _), (_, slopes, own), part in zip(self.misfits, found, of_costs, strict=True):
                loads[at] += slopes * part
                direct = direct + own * part[:, None]
            return loads, direct

        return predictions, pull

    def hessian(self, states: Array, parameter: Array, weights_of: Weights) -> Weigh:
        weights = weights_of(self(states[..., None], parameter[None])[0][0])
        *at_points, of_costs = np.split(weights, self._ends[1:])
        hessians = [each.hessian(states[at], parameter) for at, each in self.misfits]

        def weigh(changes: Levels, directions: Array) -> tuple[Levels, Any]:
            loads: dict[int, Any] = {}
            direct: Any = 0.0
            moves = self._at_points({level: each.T for level, each in changes.items()})
            for (level, _, back), each, part in zip(self._points, moves, at_points, strict=True):
                loads[level] = loads.get(level, 0.0) + (back @ (part[:, None] * each)).T
            for (at, _), hessian, weight in zip(self.misfits, hessians, of_costs, strict=True):
                levels = range(at.start, at.stop)
                found, own = hessian(np.array([changes[level] for level in levels]), directions)
                direct = direct + weight * own
                for level, each in zip(levels, found, strict=True):
                    loads[level] = loads.get(level, 0.0) + weight * each
            return loads, direct

        return weigh

    def _at_points(self, states: Any) -> list[Array]:
        return [self._total(each @ states[level]) for level, each, _ in self._points]

    def _total(self, local: Array) -> Array:
        return local if self._comm.size == 1 else self._comm.allreduce(local)
