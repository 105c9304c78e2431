"""The entries of a finite element parameter, between FEniCS's order and the canonical one."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...common import Array
from ...model.places import Places
from ...model.space import ArraySpace, Space
from .factors import multiply_rows
from .numbering import Located, sorted_positions


class MeshSpace(Space):
    """`dofs` holds FEniCS's global number of each local entry, and `canonical` its index."""

    vector_kind: str
    values: Callable[[Any], Array]
    fill: Callable[[Any, Array], Any]
    elements: Any
    """The finite element space, or None if the model does not show it."""

    def __init__(self, comm: Any, dimension: int, dofs: Array, located: Located | None) -> None:
        self.mesh_comm, self.dimension, self._dofs, self._located = comm, dimension, dofs, located
        self.canonical = sorted_positions(comm, located.keys) if located else dofs
        self._order = np.argsort(self.canonical)
        self._inverse_order = np.argsort(self._order)
        self.indices = self.canonical[self._order]

    def to_dolfin(self, rows: Array) -> Array:
        """Put a row, or each of many, in dolfin's local order."""
        return rows.take(self._inverse_order, axis=-1)

    def from_dolfin(self, rows: Array) -> Array:
        return rows.take(self._order, axis=-1)

    def times(self, matrix: Any, rows: Array) -> Array:
        return self.from_dolfin(multiply_rows(matrix, self.to_dolfin(rows)))

    def wrap(self, row: Array) -> Any:
        return self.fill(self.new_vector(), self.to_dolfin(row))

    def unwrap(self, vector: Any) -> Array:
        if not self.holds(vector):
            raise TypeError(f"a parameter is a {self.vector_kind} of {self.dimension} entries.")
        return self.from_dolfin(self.values(vector))

    def mass(self, rows: Array) -> Array:
        return rows if self.elements is None or len(rows) == 0 else self.times(self._mass, rows)

    def places(self) -> Places:
        nowhere = np.zeros((len(self._dofs), 0)), np.zeros(len(self._dofs), int)
        coordinates, components = self._located[:2] if self._located else nowhere
        return Places(self._dofs[self._order], coordinates[self._order], components[self._order])

    def interpolation_from(self, other: Space) -> Any:
        return other.spread[self._order] if isinstance(other, CoarseSpace) else None

    @abstractmethod
    def new_vector(self) -> Any: ...

    @abstractmethod
    def holds(self, vector: Any) -> bool: ...

    @abstractmethod
    def gram_matrix(self, measure: str) -> Any:
        """Return PETSc's matrix of the basis's inner products over "dx" or "ds"."""

    @cached_property
    def _mass(self) -> Any:
        return self.gram_matrix("dx")


def shown_space(model: Any, fits: Callable[[Any], bool]) -> Any:
    """Return the parameter's finite element space, as the problem or the prior holds it."""
    spaces = getattr(getattr(model, "problem", model), "Vh", None)
    listed = spaces[1] if isinstance(spaces, (list, tuple)) else None
    return next(filter(fits, (listed, getattr(model.prior, "Vh", None))), None)


class CoarseSpace(ArraySpace):
    """A coarse level's parameter, in the order of its serial finite element space.

    The processes of `comm` each hold a stretch of it.
    """

    def __init__(self, comm: Any, coordinates: Array, components: Array, spread: Any) -> None:
        super().__init__(np.arange(len(components)))
        own = self.indices = np.array_split(self.indices, comm.size)[comm.rank]
        self.mesh_comm, self._places = comm, Places(own, coordinates[own], components[own])
        self.spread = spread
        """The interpolation to the model's parameter; its rows are dolfin's local ones."""

    def places(self) -> Places:
        return self._places
