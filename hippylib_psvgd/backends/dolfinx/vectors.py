"""Move values between dolfinx vectors, whose ghosts follow their owned entries, and arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common import Array


def owned(vector: Any) -> Array:
    """Return a vector's owned entries, not a copy."""
    return vector.array[: vector.index_map.size_local * vector.block_size]


def values(vector: Any) -> Array:
    return owned(vector).copy()


def fill(vector: Any, values: Array | float) -> Any:
    """Set a vector's entries, and its ghosts. Collective."""
    owned(vector)[:] = values
    vector.scatter_forward()
    vector.petsc_vec.stateIncrease()  # Or PETSc would keep the norm of the old values.
    return vector


def fixed_entries(conditions: Sequence[Any], like: Any) -> tuple[Array, Array]:
    """Return the owned entries of a vector that Dirichlet conditions fix, and their values."""
    marks = np.full(len(like.array), np.nan)
    for condition in conditions or []:
        condition.set(marks)
    walls = np.flatnonzero(~np.isnan(marks[: len(owned(like))]))
    return walls, marks[walls]
