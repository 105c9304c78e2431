"""Several steady problems at one parameter, as if they were one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ....common import Array
from ..accelerated.batches import Batches, Loads


class SideBySide(Batches):
    """Each problem's solution is one level of the state."""

    def __init__(self, each: Sequence[Batches]) -> None:
        self._each = each

    def pull_back(self, point: Array, count: int, loads_of: Loads) -> Array:
        ((_, states, _),) = self.solved(point[None])

        def of_level(level: int, rows: slice, _: Array) -> Array:
            return loads_of(rows, states)[[level]]

        problems = enumerate(self._each)
        return np.sum([one.pull_back(point, count, partial(of_level, k)) for k, one in problems], 0)

    def solved(self, points: Array) -> Iterator[tuple[slice, Array, Callable[[Array], Array]]]:
        size = min(one.width for one in self._each)
        for first in range(0, len(points), size):
            yield from self._block(points, slice(first, min(first + size, len(points))))

    def _block(
        self, points: Array, rows: slice
    ) -> Iterator[tuple[slice, Array, Callable[[Array], Array]]]:
        parts, states, gradients = zip(
            *(next(one.solved(points[rows])) for one in self._each), strict=True
        )
        if all(part.stop == rows.stop - rows.start for part in parts):
            yield rows, np.vstack(states), partial(_added, gradients)
            return
        for row in range(rows.start, rows.stop):  # Some problem takes these one by one.
            yield from self._block(points, slice(row, row + 1))


def _added(gradients: Sequence[Callable[[Array], Array]], loads: Array) -> Array:
    return np.sum([each(loads[[level]]) for level, each in enumerate(gradients)], axis=0)
