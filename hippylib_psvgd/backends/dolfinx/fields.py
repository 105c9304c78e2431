"""The values of finite element fields at points, and at the mesh's vertices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem, geometry

from ...common import Array
from ..pde.numbering import whole
from .dofs import cell_nodes, has_places, n_owned


def basis_at(space: Any, points: Array) -> dict[int, tuple[Array, Array]] | None:
    if space.num_sub_spaces or not has_places(space):
        return None
    mesh, found, padded = space.mesh, {}, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), padded)
    holders, shape = geometry.compute_colliding_cells(mesh, near, padded), mesh.geometry
    mapping = shape.cmaps[0] if hasattr(shape, "cmaps") else shape.cmap  # 0.11, 0.10
    for row, point in enumerate(points):
        for cell in holders.links(row)[:1]:
            nodes = np.ascontiguousarray(shape.x[cell_nodes(mesh)[cell], : len(point)])
            place = mapping.pull_back(point[None].copy(), nodes)
            dofs = space.dofmap.index_map.local_to_global(space.dofmap.cell_dofs(cell))
            found[row] = dofs, space.element.basix_element.tabulate(0, place).ravel()
    return found


def at_vertices(space: Any, vectors: Iterable[Any]) -> tuple[Array, Array, Array]:
    """Collective over the mesh. A cell's corners are in the order of its linear element."""
    mesh, field, values = space.mesh, fem.Function(space), []
    nodal = fem.Function(linear := fem.functionspace(mesh, ("Lagrange", 1)))
    comm, count = mesh.comm, n_owned(linear)
    for vector in vectors:
        field.x.array[:], parts = vector.array, [field]
        while any(each.function_space.num_sub_spaces for each in parts):
            parts = [part for each in parts for part in _split(each)]
        for part in parts:
            nodal.interpolate(part)
            values.append(whole(comm, nodal.x.array[:count].copy()))
    places = comm.allgather(linear.tabulate_dof_coordinates()[:count, : mesh.geometry.dim])
    cells = linear.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
    cells = linear.dofmap.index_map.local_to_global(cells.ravel()).reshape(cells.shape)
    shape = -1, len(parts), len(values[0])
    return np.vstack(places), np.vstack(comm.allgather(cells)), np.reshape(values, shape)


def _split(field: Any) -> list[Any]:
    return [field.sub(i).collapse() for i in range(field.function_space.num_sub_spaces)] or [field]
