"""Between dolfin's meshes, which processes may share, and whole ones in arrays."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np
from hippylib import PARAMETER, STATE

from ....common import Array
from ....model.forward import CannotCoarsen
from ...pde.accelerated.equations import Equations
from ...pde.coarse.meshes import nearest_labels, pinned
from ...pde.numbering import whole
from ...thinning import WholeMesh
from ..vectors import located, scalar_spaces

_BY_POINT_VALUES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart", "Real")
BY_DIRECTIONS = (
    "Raviart-Thomas",
    "Brezzi-Douglas-Marini",
    "Nedelec 1st kind H(curl)",
    "Nedelec 2nd kind H(curl)",
)
"""Each unknown is a field's component along a vector, at a point or as a cell's mean."""


def pinned_mesh(equations: Equations, functions: list[Any], markers: list[Any]) -> WholeMesh:
    mesh = (states := equations.spaces[STATE]).mesh()
    if mesh.geometry().degree() != 1 or mesh.geometry().dim() != mesh.topology().dim():
        raise CannotCoarsen("its cells are curved, or form a surface in space")
    for space in [*equations.spaces, *(each.function_space() for each in functions)]:
        if space.mesh().id() != mesh.id():
            raise CannotCoarsen("its parameter and its state lie on different meshes")
        known = _BY_POINT_VALUES + BY_DIRECTIONS * (space is not equations.spaces[PARAMETER])
        for leaf in scalar_spaces(space):
            if (family := leaf.ufl_element().family()) not in known:
                raise CannotCoarsen(f"its {family} elements cannot be carried to another mesh")
    walls = whole(equations.comm, located(states).coordinates[equations.walls])
    is_periodic = states.dofmap().constrained_domain is not None  # A seam looks like a wall's end.
    return _whole_mesh(mesh, walls[:0] if is_periodic else walls, markers)


def _whole_mesh(mesh: Any, walls: Array, markers: list[Any]) -> WholeMesh:
    comm, dimension = mesh.mpi_comm(), mesh.topology().dim()
    numbers = np.array(mesh.topology().global_indices(0), dtype=int)
    points = np.empty((mesh.num_entities_global(0), dimension))
    points[whole(comm, numbers)] = whole(comm, mesh.coordinates())
    cells = whole(comm, numbers[mesh.cells()])
    cell_numbers = np.array(mesh.topology().global_indices(dimension), dtype=int)
    order = np.unique(whole(comm, cell_numbers), return_index=True)[1]
    subdomains = [whole(comm, each.array())[order] for each in markers if each.dim() == dimension]
    return pinned(points, cells[order], subdomains, walls)


def serial_mesh(arrays: WholeMesh, like: Any) -> Any:
    mesh, editor, dimension = dl.Mesh(dl.MPI.comm_self), dl.MeshEditor(), arrays.dimension
    editor.open(mesh, like.ufl_cell().cellname(), dimension, dimension)
    editor.init_vertices(len(arrays.points))
    editor.init_cells(len(arrays.cells))
    for number, point in enumerate(arrays.points):
        editor.add_vertex(number, point)
    for number, cell in enumerate(arrays.cells.astype(np.uintp)):
        editor.add_cell(number, cell)
    editor.close()
    return mesh


def nearest_markers(markers: Any, coarse: Any) -> Any:
    """Give each entity of `coarse` the nearest marker; a facet on the boundary, one from there."""
    fine, dimension = markers.mesh(), markers.dim()
    comm, moved = fine.mpi_comm(), dl.MeshFunction("size_t", coarse, dimension, 0)
    known, outer = (whole(comm, each) for each in _entities(fine, dimension))
    labels = whole(comm, markers.array())
    moved.array()[:] = nearest_labels(known, outer, labels, *_entities(coarse, dimension))
    return moved


def _entities(mesh: Any, dimension: int) -> tuple[Array, Array]:
    """Return the midpoints, and which are those of facets on the boundary."""
    if dimension == 0:
        return mesh.coordinates(), np.zeros(mesh.num_vertices(), bool)
    mesh.init(dimension)
    corners = np.array(mesh.topology()(dimension, 0)(), dtype=int)
    corners = corners.reshape(mesh.num_entities(dimension), -1)
    outer = np.zeros(len(corners), bool)
    if dimension == mesh.topology().dim() - 1:
        entities = dl.BoundaryMesh(mesh, "exterior", False).entity_map(dimension)
        outer[entities.array()] = True
    return mesh.coordinates()[corners].mean(axis=1), outer
