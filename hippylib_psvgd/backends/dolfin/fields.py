"""The values of finite element fields at points, and at the mesh's vertices."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np

from ...common import Array


def basis_at(space: Any, points: Array) -> dict[int, tuple[Array, Array]] | None:
    if space.ufl_element().value_shape():
        return None
    mesh, dofmap, found = space.mesh(), space.dofmap(), {}
    tree, numbers = mesh.bounding_box_tree(), dofmap.tabulate_local_to_global_dofs()
    for row, point in enumerate(points):
        if (index := tree.compute_first_entity_collision(dl.Point(*point))) < mesh.num_cells():
            corners = dl.Cell(mesh, index).get_vertex_coordinates()
            values = space.element().evaluate_basis_all(point.copy(), corners, 0)
            found[row] = numbers[dofmap.cell_dofs(index)], values
    return found


def vertex_values(space: Any, fields: dict[str, Any]) -> tuple[Array, Array, dict[str, Array]]:
    """Return the whole mesh's vertices and cells, and each field there. Collective over it."""
    mesh = space.mesh()
    values = [_function(space, v, name).compute_vertex_values(mesh) for name, v in fields.items()]
    values = [each.reshape(*space.ufl_element().value_shape(), -1) for each in values]
    numbers = np.array(mesh.topology().global_indices(0), dtype=np.int64)
    own = numbers, mesh.coordinates(), numbers[mesh.cells()], np.array(values).T
    numbers, vertices, cells, joined = map(
        np.concatenate, zip(*mesh.mpi_comm().allgather(own), strict=True)
    )
    once = np.unique(numbers, return_index=True)[1]  # Processes share the vertices between them.
    return vertices[once], cells, dict(zip(fields, np.moveaxis(joined[once], -1, 0), strict=True))


def _function(space: Any, vector: Any, name: str) -> Any:
    function = dl.Function(space, name=name)
    function.vector().axpy(1.0, vector)
    return function
