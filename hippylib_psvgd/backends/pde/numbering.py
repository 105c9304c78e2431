"""Number degrees of freedom by place, so that the partition of a mesh does not matter."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array

_BINS = 1e11  # Across the largest coordinate: finer than any mesh, and coarser than rounding.
_BIN_OFFSET = 0.4137  # Keeps the round coordinates of real meshes off the edges of the bins.
INTO_CELL = 1e-5  # Of the way to the midpoint: above rounding even in UTM, and too small to see.


def whole(comm: Any, local: Array) -> Array:
    return np.concatenate(comm.allgather(local))


def place_keys(comm: Any, coordinates: Array, components: Array) -> Array:
    """Return rows that sort the entries by component and then by place, x fastest."""
    extent = max(comm.allgather(float(np.abs(coordinates).max(initial=1e-300))))
    return np.column_stack([np.floor(coordinates / extent * _BINS + _BIN_OFFSET), components])


def sorted_positions(comm: Any, keys: Array) -> Array:
    """Return where each local row of `keys` stands when all processes' rows are sorted.

    The last column matters most.
    """
    everyone = comm.allgather(keys)
    positions = np.argsort(np.lexsort(np.concatenate(everyone).T))
    start = sum(len(each) for each in everyone[: comm.rank])
    return positions[start : start + len(keys)]


def are_repeated(comm: Any, keys: Array) -> Array:
    """Say which local rows occur more than once among all processes' rows."""
    everyone = comm.allgather(keys)
    rows = np.concatenate(everyone)
    order = np.lexsort(rows.T)
    as_next = np.all(rows[order[1:]] == rows[order[:-1]], axis=1)
    repeated = np.zeros(len(rows), dtype=bool)
    repeated[order[1:][as_next]] = repeated[order[:-1][as_next]] = True
    start = sum(len(each) for each in everyone[: comm.rank])
    return repeated[start : start + len(keys)]
