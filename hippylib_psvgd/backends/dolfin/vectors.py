"""Move values between dolfin vectors and arrays, and number them independently of the processes."""

from __future__ import annotations

from typing import Any, NamedTuple

import dolfin as dl
import numpy as np

from ...common import Array
from ..pde.numbering import INTO_CELL, are_repeated, place_keys, sorted_positions


def fill(vector: Any, values: Array) -> Any:
    """Set a vector's local entries, and its ghosts. Collective."""
    # Not set_local: that goes through an index map, which is wrong for hIPPYlib's observations.
    dl.as_backend_type(vector).vec().setArray(values)
    vector.apply("insert")
    return vector


def entries(vector: Any) -> Array:
    """Return a vector's local entries, not a copy. Writing to them does not update ghosts."""
    return dl.as_backend_type(vector).vec().getArray()


def dof_places(space: Any) -> tuple[Array, Array]:
    """Return the coordinates, (n, dimension), and the component of each owned degree of freedom.

    Those that share a point, as in a discontinuous space, lie a hair's breadth into their cells,
    so that a stored result says which is which. Collective over the mesh.
    """
    coordinates, components, _ = _located(space)
    return coordinates, components


def canonical_indices(space: Any) -> Array:
    """Number the owned degrees of freedom by place, x fastest, whatever the partition.

    Checkpoints are stored in this order, so on one MPI process it must never change.
    """
    return sorted_positions(space.mesh().mpi_comm(), _located(space)[2])


def _located(space: Any) -> tuple[Array, Array, Array]:
    """Return the owned degrees of freedom's coordinates, components and keys to sort by."""
    comm = space.mesh().mpi_comm()
    coordinates, components, has_place = _tabulated(space)
    last_cells = None
    if comm.size > 1 and space.dofmap().constrained_domain is not None:
        # A periodic one has several places, and dolfin gives that of the last *local* cell.
        last_cells = _last_cells(space)
        coordinates[has_place] = last_cells.coordinates[has_place]
    keys = place_keys(comm, coordinates, components)
    shared = are_repeated(comm, keys)
    if dl.MPI.max(comm, float(shared.any())):
        last_cells = last_cells or _last_cells(space)
        coordinates[shared] += INTO_CELL * (last_cells.midpoints - coordinates)[shared]
        if comm.size > 1:  # One process numbers a discontinuous space cell by cell already.
            keys = np.column_stack([last_cells.numbers, keys])
    return coordinates, components, keys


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


class _LastCells(NamedTuple):
    """Of the cells of each owned degree of freedom, the one with the highest global number."""

    numbers: Array
    midpoints: Array
    coordinates: Array
    """Of the degree of freedom, in that cell."""


def _last_cells(space: Any) -> _LastCells:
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
    return _LastCells(owned[:, 0], owned[:, 1 : 1 + dimension], owned[:, 1 + dimension :])


def scalar_spaces(space: Any) -> list[Any]:
    if space.num_sub_spaces() == 0:
        return [space]
    return [leaf for i in range(space.num_sub_spaces()) for leaf in scalar_spaces(space.sub(i))]
