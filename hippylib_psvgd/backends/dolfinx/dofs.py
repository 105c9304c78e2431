"""Where a space's degrees of freedom lie, and a numbering that no partition changes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array
from ..pde.numbering import INTO_CELL, are_repeated, place_keys, sorted_positions


def n_owned(space: Any) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def n_global(space: Any) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def cell_dofs(space: Any) -> Array:
    """Return each cell's local degrees of freedom, (cells, dofs a cell)."""
    blocks, size = space.dofmap.list, space.dofmap.bs
    dofs = blocks[:, :, None] * size + np.arange(size, dtype=np.intc)
    return dofs.reshape(len(blocks), blocks.shape[1] * size)


def cell_nodes(mesh: Any) -> Array:
    """Return each local cell's rows of `mesh.geometry.x`."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap  # 0.11, 0.10


def scalar_spaces(space: Any) -> list[Any]:
    if space.num_sub_spaces == 0:
        return [space]
    return [leaf for i in range(space.num_sub_spaces) for leaf in scalar_spaces(space.sub(i))]


def has_places(space: Any) -> bool:
    """Say whether all its degrees of freedom are values at points."""
    return all(leaf.element.interpolation_ident for leaf in scalar_spaces(space))


def dof_places(space: Any) -> tuple[Array, Array]:
    """Return the coordinates, (n, dimension), and the component of each owned degree of freedom.

    Those that share a point, as in a discontinuous space, lie a hair's breadth into their cells.
    Collective over the mesh.
    """
    coordinates, components, _ = _located(space)
    return coordinates, components


def canonical_indices(space: Any) -> Array:
    """Number the owned degrees of freedom by place. Checkpoints are stored in this order."""
    return sorted_positions(space.mesh.comm, _located(space)[2])


def _located(space: Any) -> tuple[Array, Array, Array]:
    mesh, index_map = space.mesh, space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    coordinates, components = np.zeros((size, 3)), np.zeros(size, int)
    for number, leaf in enumerate(scalar_spaces(space)):
        alone = leaf if leaf is space else leaf.collapse()[0]
        coordinates[cell_dofs(leaf)] = alone.tabulate_dof_coordinates()[cell_dofs(alone)]
        components[cell_dofs(leaf)] = number
    count, dimension = n_owned(space), mesh.geometry.dim
    coordinates, components = coordinates[:count, :dimension], components[:count]
    keys = place_keys(mesh.comm, coordinates, components)
    shared = are_repeated(mesh.comm, keys)
    if any(mesh.comm.allgather(shared.any())):
        numbers, last_cells = np.array(mesh.topology.original_cell_index), np.zeros(size, int)
        order = np.argsort(numbers)
        last_cells[cell_dofs(space)[order]] = order[:, None]
        last_cells = last_cells[:count]
        midpoints = mesh.geometry.x[cell_nodes(mesh)[last_cells]].mean(axis=1)[:, :dimension]
        coordinates[shared] += INTO_CELL * (midpoints - coordinates)[shared]
        keys = np.column_stack([numbers[last_cells], keys])
    return coordinates, components, keys
