"""The entries of a parameter: their numbers, their places, and the user's kind of vector."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..common import Array, real_array
from ..parallel import Comm
from ..parallel.world import size_of
from .places import Places


class Space(ABC):
    mesh_comm: Comm = None
    dimension: int
    indices: Array
    """This process's entries, ascending, in a numbering that does not depend on the processes."""

    @abstractmethod
    def places(self) -> Places:
        """Return this process's part of the places."""

    @abstractmethod
    def wrap(self, row: Array) -> Any:
        """Return a row as the user's kind of vector."""

    @abstractmethod
    def unwrap(self, vector: Any) -> Array:
        """Return the row of such a vector; raise `TypeError` or `ValueError` for anything else."""

    def to_array(self, answer: Any) -> Array:
        """Return what a quantity of interest gave, whole on every process of the mesh."""
        return real_array(answer, "the function's value")

    def mass(self, rows: Array) -> Array:
        """Apply the mass matrix, which for entries that are no field is the identity."""
        return rows

    def interpolation_from(self, other: Space) -> Any:
        """Return this process's rows of the finite element map from `other`, or None."""
        return None

    def at_vertices(self, rows: Array) -> tuple[Array, Array, Array] | None:
        """Return the whole mesh as vertices and simplices, and (rows, components, vertices)."""
        return None

    def sum(self, local: Any) -> Any:
        """Add a number or an array over the processes that share the mesh."""
        return self.mesh_comm.allreduce(local) if size_of(self.mesh_comm) > 1 else local

    def whole(self, rows: Array) -> Array:
        """Return rows with the entries of all those processes."""
        found = np.zeros((len(rows), self.dimension))
        found[:, self.indices] = rows
        return self.sum(found)


class ArraySpace(Space):
    """The user's vectors are arrays, in which entry i of a row has the position `dofs[i]`."""

    def __init__(self, dofs: Array) -> None:
        self.dimension, self.indices = len(dofs), np.arange(len(dofs))
        self._dofs, self._order = dofs, np.argsort(dofs)

    def places(self) -> Places:
        return Places(self._dofs, np.zeros((self.dimension, 0)), np.zeros(self.dimension, int))

    def wrap(self, row: Array) -> Array:
        return np.asarray(row, dtype=float)[self._order]

    def unwrap(self, vector: Any) -> Array:
        values = real_array(vector, "the vector")
        if values.shape != (self.dimension,):
            raise ValueError(f"an array of shape {values.shape} is not a parameter.")
        return values[self._dofs]
