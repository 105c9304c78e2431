"""Where a space's degrees of freedom lie, and a numbering that no partition changes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array
from ..pde.numbering import Located, told_apart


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


def located(space: Any) -> Located:
    """Collective over the mesh."""
    mesh, index_map = space.mesh, space.dofmap.index_map
    size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    coordinates, components = np.zeros((size, 3)), np.zeros(size, int)
    for number, leaf in enumerate(scalar_spaces(space)):
        alone = leaf if leaf is space else leaf.collapse()[0]
        coordinates[cell_dofs(leaf)] = alone.tabulate_dof_coordinates()[cell_dofs(alone)]
        components[cell_dofs(leaf)] = number
    count, dimension = n_owned(space), mesh.geometry.dim

    def last_cells() -> tuple[Array, Array]:
        numbers, last = np.array(mesh.topology.original_cell_index), np.zeros(size, int)
        order = np.argsort(numbers)
        last[cell_dofs(space)[order]] = order[:, None]
        midpoints = mesh.geometry.x[cell_nodes(mesh)[last[:count]]].mean(axis=1)
        return numbers[last[:count]], midpoints[:, :dimension]

    return told_apart(mesh.comm, coordinates[:count, :dimension], components[:count], last_cells)
