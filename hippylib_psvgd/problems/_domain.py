"""The shape of a dolfin mesh: its box, its pieces, and which points lie in it or just beside it.

Every function here is collective over the mesh, and gives all its MPI processes the same answer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..common import Array
from ._fenics import dl

_LEAST_REACH = 1e-6  # Of the mesh's size: what single precision does to a mesh near the origin.
_MOST_ROUNDING = 0.05  # Of a facet: "2, 1" on a small mesh is exact, not rounded to a whole unit.
_CORNER = np.radians(50)  # A boundary that turns more at one vertex has a corner, not a curve.
_INSET = 1e-6  # Of the way to the cell's centre, so that rounding cannot put a point outside again.


def extent(mesh: Any) -> tuple[Array, Array]:
    """Return the corners of the box around a mesh."""
    own = mesh.coordinates()
    corners = mesh.mpi_comm().allgather([own.min(0, initial=np.inf), own.max(0, initial=-np.inf)])
    return np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]


def equivalent_box(mesh: Any) -> Array:
    """Return the sides of the box around a mesh, the shortest shrunk to give the mesh's volume."""
    low, high = extent(mesh)
    sides, corners = high - low, mesh.coordinates()[mesh.cells()]
    volume = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum()
    share = mesh.mpi_comm().allreduce(volume) / math.factorial(len(sides)) / sides.prod()
    sides[sides.argmin()] *= round(share, 9)  # The sum's rounding depends on the partition.
    return sides


def pieces(mesh: Any) -> tuple[int, Array]:
    """Return the number of connected pieces, and the one that each local vertex is in."""
    cells, indices = mesh.cells(), np.asarray(mesh.topology().global_indices(0), dtype=int)
    local = _components(np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel())[1]
    # Tie each vertex to one of its local piece; vertices that processes share then join those.
    ties = [indices, indices[np.unique(local, return_index=True)[1]][local]]
    count, piece = _components(*np.hstack(mesh.mpi_comm().allgather(ties)))
    return count, piece[indices]


def _components(one: Array, other: Array) -> tuple[int, Array]:
    size = int(max(one.max(), other.max())) + 1
    links = coo_matrix((np.ones(len(one), dtype=bool), (one, other)), (size, size))
    return connected_components(links, directed=False)


def facets(mesh: Any, interior: bool = False) -> tuple[Array, Array, Array]:
    """Return the local boundary facets, or all: their indices, vertices, and which are outer."""
    top = mesh.topology().dim()
    mesh.init(top - 1)
    mesh.init(top - 1, top)
    marks = dl.MeshFunction("size_t", mesh, top - 1, 0)
    dl.DomainBoundary().mark(marks, 1)
    outer, vertices_of = marks.array() == 1, mesh.topology()(top - 1, 0)
    indices = np.flatnonzero(outer | interior)
    vertices = np.array([vertices_of(facet) for facet in indices], dtype=int).reshape(-1, top)
    return indices, vertices, outer[indices]


def inside(mesh: Any, points: Array) -> Array:
    """Say which points lie in the mesh."""
    tree = mesh.bounding_box_tree()
    here = [tree.compute_first_entity_collision(dl.Point(*p)) < mesh.num_cells() for p in points]
    return np.any(mesh.mpi_comm().allgather(here), axis=0)


def snaps(mesh: Any, points: Array, rounding: Array) -> Iterator[tuple[int, float, Array | None]]:
    """For each point outside the mesh, yield its row, its distance and where to move it.

    A point is moved if its `rounding` explains the distance, together with the bulge of a curved
    boundary between two vertices. Otherwise it gets None.
    """
    outside = np.flatnonzero(~inside(mesh, points))
    if not len(outside):
        return
    corners, cell_centres = _boundary(mesh)
    middles = corners.mean(axis=1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    normals = _normals(corners, middles - cell_centres)
    least = _LEAST_REACH * np.ptp(middles, axis=0).max()
    for row in outside:
        distances = np.linalg.norm(middles - points[row], axis=1)
        near = np.flatnonzero(distances - radii <= distances.min())
        feet = np.array([_nearest(corners[facet], points[row]) for facet in near])
        gaps = np.linalg.norm(feet - points[row], axis=1)
        facet, foot, gap = near[gaps.argmin()], feet[gaps.argmin()], float(gaps.min())

        adjacent = np.all(corners[:, :, None] == corners[facet], axis=3).any(axis=(1, 2))
        turns = np.arccos(np.clip(normals[adjacent] @ normals[facet], -1, 1))
        width = 2 * radii[facet]
        bulge = width * turns[turns < _CORNER].max() / 6  # A circle's is an eighth; some have more.
        reach = least + min(rounding[row], _MOST_ROUNDING * width) + bulge
        yield row, gap, foot + _INSET * (cell_centres[facet] - foot) if gap <= reach else None


def _boundary(mesh: Any) -> tuple[Array, Array]:
    """Return the corners of all boundary facets, and the centres of their cells."""
    (indices, vertices, _), top = facets(mesh), mesh.topology().dim()
    cells_of, places = mesh.topology()(top - 1, top), mesh.coordinates()
    cells = np.array([cells_of(facet)[0] for facet in indices], dtype=int)
    own = places[vertices], places[mesh.cells()[cells]].mean(axis=1)
    corners, centres = zip(*mesh.mpi_comm().allgather(own), strict=True)
    return np.concatenate(corners), np.concatenate(centres)


def _normals(corners: Array, outwards: Array) -> Array:
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
    return normals * np.sign(np.sum(normals * outwards, axis=1, keepdims=True))


def _nearest(corners: Array, point: Array) -> Array:
    """Return the nearest point of the simplex with these corners."""
    if len(corners) == 1:
        return corners[0]
    edges = corners[1:] - corners[0]
    weights = np.linalg.solve(edges @ edges.T, edges @ (point - corners[0]))
    if weights.min() >= 0 and weights.sum() <= 1:
        return corners[0] + weights @ edges
    on_sides = [_nearest(np.delete(corners, n, axis=0), point) for n in range(len(corners))]
    return min(on_sides, key=lambda foot: float(np.linalg.norm(foot - point)))
