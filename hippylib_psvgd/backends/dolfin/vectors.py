"""Move values between dolfin vectors and arrays, and number them independently of the processes."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np

from ...common import Array
from ..pde.numbering import Located, told_apart


def fill(vector: Any, values: Array) -> Any:
    """Set a vector's local entries, and its ghosts. Collective."""
    # Not set_local: that goes through an index map, which is wrong for hIPPYlib's observations.
    dl.as_backend_type(vector).vec().setArray(values)
    vector.apply("insert")
    return vector


def values(vector: Any) -> Array:
    return vector.get_local()


def entries(vector: Any) -> Array:
    """Return a vector's local entries, not a copy. Writing to them does not update ghosts."""
    return dl.as_backend_type(vector).vec().getArray()


def cell_dofs(space: Any) -> Array:
    """Return each cell's local degrees of freedom, (cells, dofs a cell)."""
    dofmap = space.dofmap()
    return np.array([dofmap.cell_dofs(c) for c in range(space.mesh().num_cells())], dtype=np.intc)


def located(space: Any) -> Located:
    """Collective over the mesh."""
    comm, (coordinates, components, has_place) = space.mesh().mpi_comm(), _tabulated(space)
    if comm.size > 1 and space.dofmap().constrained_domain is not None:
        # A periodic one has several places, and dolfin gives that of the last *local* cell.
        coordinates[has_place] = _last_cells(space)[2][has_place]

    def last_cells() -> tuple[Array, Array]:
        numbers, midpoints, _ = _last_cells(space)
        # One process numbers a discontinuous space cell by cell already, and that order must stay.
        return numbers * (comm.size > 1), midpoints

    return told_apart(comm, coordinates, components, last_cells)


def _tabulated(space: Any) -> tuple[Array, Array, Array]:
    """Return dolfin's coordinates, the components, and which entries are not a "Real"."""
    first, last = space.dofmap().ownership_range()
    components = np.zeros(last - first, dtype=int)
    coordinates = np.zeros((last - first, space.mesh().geometry().dim()))
    leaves = scalar_spaces(space)
    is_field = np.array([leaf.ufl_element().family() != "Real" for leaf in leaves])
    if is_field.any():
        coordinates = space.tabulate_dof_coordinates().reshape(-1, coordinates.shape[1])
        coordinates = coordinates[: last - first].copy()
    for number, leaf in enumerate(leaves):
        dofs = np.array(leaf.dofmap().dofs(), dtype=int) - first
        components[dofs[(dofs >= 0) & (dofs < last - first)]] = number
    has_place = is_field[components]
    coordinates[~has_place] = 0.0
    return coordinates, components, has_place


def _last_cells(space: Any) -> tuple[Array, Array, Array]:
    """Return the number and the midpoint of each owned entry's last cell, and its place in that."""
    mesh, dofmap, element = space.mesh(), space.dofmap(), space.element()
    comm, dimension = mesh.mpi_comm(), mesh.geometry().dim()
    global_dofs = dofmap.tabulate_local_to_global_dofs().astype(np.int64)
    seen = np.full((len(global_dofs), 1 + 2 * dimension), -1.0)
    midpoints = mesh.coordinates()[mesh.cells()].mean(axis=1)
    for cell in sorted(dl.cells(mesh), key=lambda each: each.global_index()):
        dofs = dofmap.cell_dofs(cell.index())
        seen[dofs, 0] = cell.global_index()
        seen[dofs, 1 : 1 + dimension] = midpoints[cell.index()]
        seen[dofs, 1 + dimension :] = element.tabulate_dof_coordinates(cell)
    first, last = dofmap.ownership_range()
    owned = seen[: last - first]
    for dofs, rows in comm.allgather((global_dofs[last - first :], seen[last - first :])):
        mine = (dofs >= first) & (dofs < last)
        dofs, rows = dofs[mine] - first, rows[mine]
        later = rows[:, 0] > owned[dofs, 0]
        owned[dofs[later]] = rows[later]
    return owned[:, 0], owned[:, 1 : 1 + dimension], owned[:, 1 + dimension :]


def scalar_spaces(space: Any) -> list[Any]:
    if space.num_sub_spaces() == 0:
        return [space]
    return [leaf for i in range(space.num_sub_spaces()) for leaf in scalar_spaces(space.sub(i))]
