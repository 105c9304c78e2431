"""Several forward maps of one parameter, as one whose predictions follow each other."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..common import Array
from .acceleration import Acceleration
from .forward import Forward, Slopes, blocks

_OTHER_FRAMES, _FRAMES_A_PART = 400, 20
"""The parts' calls are nested, so over 30 of them need more than Python's usual limit."""


@dataclass(frozen=True)
class Experiment:
    forward: Forward
    n_predictions: int
    matrix: Any = None
    """Maps the common parameter to this one's, if their entries differ."""
    total: Callable[[Array], Array] = lambda rows: rows
    """Adds up that map's parts, where processes split the common parameter and not this one's."""

    def own(self, rows: Array) -> Array:
        return rows if self.matrix is None else self.total(rows @ self.matrix.T)

    def common(self, gradients: Array) -> Array:
        return gradients if self.matrix is None else gradients @ self.matrix


class Stacked(Forward):
    """The parts take each block of parameters in turn, so that one may use another's factor."""

    def __init__(self, parts: Sequence[Experiment]) -> None:
        self._parts, forwards = parts, [each.forward for each in parts]
        ends = np.cumsum([0, *(each.n_predictions for each in parts)])
        self._columns, self._size = [slice(*each) for each in pairwise(ends)], ends[-1]
        self.batched = any(each.batched for each in forwards)
        self.width = max(each.width for each in forwards)
        needed = _OTHER_FRAMES + _FRAMES_A_PART * len(parts)
        sys.setrecursionlimit(max(sys.getrecursionlimit(), needed))

    def join(self, acceleration: Acceleration | None, offered: list[Any]) -> int:
        self.acceleration = acceleration
        return sum(each.forward.join(acceleration, offered) for each in self._parts)

    def predict(self, parameters: Array) -> Array:
        found = np.empty((len(parameters), self._size), order="F")
        for rows in blocks(len(parameters), self.width):
            for part, columns in zip(self._parts, self._columns, strict=True):
                found[rows, columns] = part.forward.predict(part.own(parameters[rows]))
        return found

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        found = np.empty(parameters.shape)
        for rows in blocks(len(parameters), self.width):
            found[rows] = self._nested(parameters[rows], rows.start, slopes_of)
        return found

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        found = np.zeros((len(weights), len(parameter)))
        for part, columns in zip(self._parts, self._columns, strict=True):
            if len(rows := np.flatnonzero(weights[:, columns].any(axis=1))):
                pulled = part.forward.pull_back(part.own(parameter), weights[rows, columns])
                found[rows] += part.common(pulled)
        return found

    def _nested(self, parameters: Array, first_row: int, slopes_of: Slopes) -> Array:
        """A slope may depend on all predictions, so each part waits while the later ones solve.

        Where a later one fails, it gets slopes of zero, lest it take the failure for its own.
        """
        predictions, slopes = (np.empty((len(parameters), self._size), order="F") for _ in range(2))

        def onwards(i: int, rows: slice) -> Array:
            if i == len(self._parts):
                found = slopes_of(_shifted(rows, first_row), predictions[rows])
                usable = np.isfinite(found.sum(axis=1, keepdims=True))
                slopes[rows] = found if usable.all() else np.where(usable, found, 0.0)
                return np.where(usable, 0.0, np.nan)
            part, columns = self._parts[i], self._columns[i]
            later = np.full(parameters[rows].shape, np.nan)

            def of_part(own: slice, found: Array) -> Array:
                block = _shifted(own, rows.start)
                predictions[block, columns], slopes[block, columns] = found, 0.0
                if not np.isnan(found.sum(axis=1)).all():
                    later[own] = onwards(i + 1, block)
                return slopes[block, columns]

            return part.common(part.forward.gradients(part.own(parameters[rows]), of_part)) + later

        return onwards(0, slice(0, len(parameters)))


def _shifted(rows: slice, by: int) -> slice:
    return slice(rows.start + by, rows.stop + by)
