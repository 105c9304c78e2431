"""Gather fields at the vertices, for figures and for ParaView."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np

from ...common import Array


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
