"""The entries of a finite element parameter, between FEniCS's order and the canonical one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array
from ...model.places import Places
from ...model.space import ArraySpace, Space


class MeshSpace(Space):
    """`dofs` holds FEniCS's global number of each local entry, and `canonical` its index."""

    def __init__(self, comm: Any, dimension: int, dofs: Array, canonical: Array) -> None:
        self.mesh_comm, self.dimension, self._dofs = comm, dimension, dofs
        self.canonical = canonical
        self._order = np.argsort(self.canonical)
        self._inverse_order = np.argsort(self._order)
        self.indices = self.canonical[self._order]

    def to_dolfin(self, rows: Array) -> Array:
        """Put a row, or each of many, in dolfin's local order."""
        return rows.take(self._inverse_order, axis=-1)

    def from_dolfin(self, rows: Array) -> Array:
        return rows.take(self._order, axis=-1)

    def places(self) -> Places:
        nowhere = np.zeros((len(self._dofs), 0)), np.zeros(len(self._dofs), int)
        coordinates, components = self._dof_places() or nowhere
        return Places(self._dofs[self._order], coordinates[self._order], components[self._order])

    def interpolation_from(self, other: Space) -> Any:
        return other.spread[self._order] if isinstance(other, CoarseSpace) else None

    def _dof_places(self) -> tuple[Array, Array] | None:
        """Return the local entries' coordinates and components, if they are known."""
        return None


class CoarseSpace(ArraySpace):
    """A coarse level's parameter, in the order of its serial finite element space."""

    def __init__(self, comm: Any, coordinates: Array, components: Array, spread: Any) -> None:
        super().__init__(np.arange(len(components)))
        self.mesh_comm, self._places = comm, Places(self.indices, coordinates, components)
        self.spread = spread
        """The interpolation to the model's parameter; its rows are dolfin's local ones."""

    def places(self) -> Places:
        return self._places
