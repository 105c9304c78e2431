"""Between dolfinx's meshes, which processes may share, and whole ones in arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

from ....common import Array
from ....model.forward import CannotCoarsen
from ...pde.accelerated.equations import Equations
from ...pde.adapter import STATE
from ...pde.coarse.meshes import nearest_labels, pinned
from ...pde.numbering import whole
from ...thinning import WholeMesh
from ..dofs import cell_nodes, located, scalar_spaces

_UNMARKED = np.iinfo(np.int32).min
_BY_POINT_VALUES = ("P", "CR")


def pinned_mesh(equations: Equations, functions: list[Any], markers: list[Any]) -> WholeMesh:
    mesh = (states := equations.spaces[STATE]).mesh
    is_straight = cell_nodes(mesh).shape[1] in (mesh.topology.dim + 1, 2**mesh.topology.dim)
    if not is_straight or mesh.geometry.dim != mesh.topology.dim:
        raise CannotCoarsen("its cells are curved, prisms or pyramids, or form a surface in space")
    if not all(isinstance(each, meshes.MeshTags) for each in markers):
        raise CannotCoarsen("its subdomains are lists of entities, and not MeshTags")
    for space in [*equations.spaces, *(each.function_space for each in functions)]:
        if space.mesh is not mesh:
            raise CannotCoarsen("its functions lie on different meshes")
        for leaf in scalar_spaces(space):
            family = leaf.ufl_element().family_name
            if family not in _BY_POINT_VALUES or not leaf.element.interpolation_ident:
                raise CannotCoarsen(f"its {family} elements are not values at points")
    walls = whole(equations.comm, located(states).coordinates[equations.walls])
    return whole_mesh(mesh, walls, markers)


def whole_mesh(mesh: Any, walls: Array, markers: list[Any]) -> WholeMesh:
    comm, dimension = mesh.comm, mesh.topology.dim
    count, numbers = _n_owned(mesh, dimension), np.array(mesh.geometry.input_global_indices)
    known, once = np.unique(whole(comm, numbers), return_index=True)
    points = whole(comm, mesh.geometry.x[:, :dimension])[once]
    cells = np.searchsorted(known, whole(comm, numbers[cell_nodes(mesh)[:count]]))
    order = np.argsort(whole(comm, np.array(mesh.topology.original_cell_index)[:count]))
    labels = [whole(comm, _labels(mesh, each))[order] for each in markers if each.dim == dimension]
    return pinned(points, cells[order], labels, walls)


def serial_mesh(arrays: WholeMesh, like: Any) -> Any:
    """Return a mesh with the coordinate element of `like`, which the compiled forms expect."""
    element = like.ufl_domain().ufl_coordinate_element()
    cells = arrays.cells.astype(np.int64)
    return meshes.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), arrays.points)


def nearest_markers(fine: Any, markers: Any, coarse: Any) -> Any:
    """Give each entity of `coarse` the nearest marker; a facet on the boundary, one from there."""
    known = (*_entities(fine, markers.dim), _labels(fine, markers))
    midpoints, outer, labels = (whole(fine.comm, each) for each in known)
    found = nearest_labels(midpoints, outer, labels, *_entities(coarse, markers.dim))
    marked = np.flatnonzero(found != _UNMARKED).astype(np.int32)
    return meshes.meshtags(coarse, markers.dim, marked, found[marked])


def _n_owned(mesh: Any, dimension: int) -> int:
    mesh.topology.create_entities(dimension)
    return mesh.topology.index_map(dimension).size_local


def _labels(mesh: Any, markers: Any) -> Array:
    labels = np.full(_n_owned(mesh, markers.dim), _UNMARKED, np.int32)
    mine = markers.indices < len(labels)
    labels[markers.indices[mine]] = markers.values[mine]
    return labels


def _entities(mesh: Any, dimension: int) -> tuple[Array, Array]:
    """Return the owned entities' midpoints, and which are those of facets on the boundary."""
    topology, numbers = mesh.topology, np.arange(_n_owned(mesh, dimension), dtype=np.int32)
    topology.create_connectivity(dimension, topology.dim)
    outer = np.zeros(len(numbers), bool)
    if dimension == topology.dim - 1:
        outer[meshes.exterior_facet_indices(topology)] = True
    return meshes.compute_midpoints(mesh, dimension, numbers)[:, : topology.dim], outer
