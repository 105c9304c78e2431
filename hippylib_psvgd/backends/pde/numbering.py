"""Number degrees of freedom by place, so that the partition of a mesh does not matter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...common import Array

_BINS = 1e11  # Across the largest coordinate: finer than any mesh, and coarser than rounding.
_BIN_OFFSET = 0.4137  # Keeps the round coordinates of real meshes off the edges of the bins.
_INTO_CELL = 1e-5  # Of the way to the midpoint: above rounding even in UTM, and too small to see.


def whole(comm: Any, local: Array) -> Array:
    return np.concatenate(comm.allgather(local))


class Located(NamedTuple):
    """Of the owned degrees of freedom. Checkpoints are stored in the order of the keys."""

    coordinates: Array
    components: Array
    keys: Array


def told_apart(
    comm: Any, coordinates: Array, components: Array, last_cells: Callable[[], tuple[Array, Array]]
) -> Located:
    """Sort by component, then by place with x fastest, and last by cell.

    Entries that share a point, as in a discontinuous space, move a hair's breadth into their cells.
    `last_cells` returns the highest global number of each one's cells, and that cell's midpoint.
    """
    extent = max(comm.allgather(float(np.abs(coordinates).max(initial=1e-300))))
    keys = np.column_stack([np.floor(coordinates / extent * _BINS + _BIN_OFFSET), components])
    shared = _are_repeated(comm, keys)
    if any(comm.allgather(shared.any())):
        numbers, midpoints = last_cells()
        coordinates[shared] += _INTO_CELL * (midpoints - coordinates)[shared]
        keys = np.column_stack([numbers, keys])
    return Located(coordinates, components, keys)


def sorted_positions(comm: Any, keys: Array) -> Array:
    """Return where each local row of `keys` stands when all processes' rows are sorted.

    The last column matters most.
    """
    everyone = comm.allgather(keys)
    positions = np.argsort(np.lexsort(np.concatenate(everyone).T))
    start = sum(len(each) for each in everyone[: comm.rank])
    return positions[start : start + len(keys)]


def _are_repeated(comm: Any, keys: Array) -> Array:
    """Say which local rows occur more than once among all processes' rows."""
    everyone = comm.allgather(keys)
    rows = np.concatenate(everyone)
    order = np.lexsort(rows.T)
    as_next = np.all(rows[order[1:]] == rows[order[:-1]], axis=1)
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[order[1:][as_next]] = repeated[order[:-1][as_next]] = True
    start = sum(len(each) for each in everyone[: comm.rank])
    return repeated[start : start + len(keys)]
