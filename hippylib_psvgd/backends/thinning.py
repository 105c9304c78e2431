"""Coarser meshes of triangles or tetrahedra, made from some of a fine mesh's vertices.

No two kept vertices are neighbours, so each pass halves the resolution and keeps any grading. A
structured mesh gives the structured one of half as many cells a side.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse
from scipy.spatial import ConvexHull, cKDTree

from ..common import Array, random_stream

_CREASE = 0.13
"""tan² of 20°: the boundary has an edge or a corner where its normals turn by twice that."""
_FLAT = 1e-4
"""A cell with less volume, for its longest edge, lies in the boundary."""
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Simplices:
    points: Array
    cells: Array
    ranks: Array
    """How many directions each vertex is pinned in: 1 on a surface, up to all at a corner."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def boundary(self) -> Array:
        """The vertices of each facet that has one cell only."""
        corners = list(combinations(range(self.dimension + 1), self.dimension))
        facets = np.sort(self.cells, axis=1)[:, corners].reshape(-1, self.dimension)
        facets = facets[np.lexsort(facets.T)]
        as_next = np.all(facets[1:] == facets[:-1], axis=1)
        return facets[~(np.append(as_next, False) | np.append(False, as_next))]

    def neighbours(self, simplices: Array) -> scipy.sparse.csr_matrix:
        """Return which vertices share one of these cells or facets."""
        count, size = simplices.shape
        parts = np.ones(simplices.size), simplices.ravel(), np.arange(0, simplices.size + 1, size)
        holds = scipy.sparse.csr_matrix(parts, (count, len(self.points)))
        return (holds.T @ holds).tocsr()

    def locate(self, places: Array) -> tuple[Array, Array]:
        """Return each place's cell, or a near one, and its barycentric coordinates in that."""
        places = places @ self._metric
        cells, found = np.zeros(len(places), int), np.full((len(places), self.dimension + 1), -1e99)
        rows, tried = np.arange(len(places)), 0
        for count in (1, 4, 16, 64):
            ranks = np.arange(tried, tried := min(count, len(self.cells))) + 1
            if len(rows) == 0 or len(ranks) == 0:
                break
            for candidates in self._midpoints.query(places[rows], ranks)[1].T:
                origins, inverses = (each[candidates] for each in self._frames)
                rest = np.einsum("ni,nij->nj", places[rows] - origins, inverses)
                weights = np.column_stack([1 - rest.sum(axis=1), rest])
                better = weights.min(axis=1) > found[rows].min(axis=1) + _ROUNDING
                cells[rows[better]], found[rows[better]] = candidates[better], weights[better]
            rows = rows[found[rows].min(axis=1) < -_ROUNDING]
        return cells, found

    def thinned(self) -> Simplices:
        ranks = np.maximum(self.ranks, self._ranks_of_shape())
        kept = self._independent(ranks)
        cells = _delaunay(self.points[kept] @ self._metric)
        midpoints = self.points[kept][cells].mean(axis=1)
        cells = cells[self.locate(midpoints)[1].min(axis=1) >= -_ROUNDING]
        used, cells = np.unique(cells, return_inverse=True)
        cells = np.sort(cells.reshape(-1, self.dimension + 1), axis=1)
        return Simplices(self.points[kept[used]], cells[np.lexsort(cells.T)], ranks[kept[used]])

    def _ranks_of_shape(self) -> Array:
        edges = self.points[self.boundary[:, 1:]] - self.points[self.boundary[:, :1]]
        normals = np.linalg.svd(edges)[2][:, -1]
        spans = np.zeros((len(self.points), self.dimension, self.dimension))
        np.add.at(spans, self.boundary, (normals[:, :, None] * normals[:, None])[:, None])
        on_boundary, ranks = np.unique(self.boundary), np.zeros(len(self.points), int)
        sizes = np.linalg.eigvalsh(spans[on_boundary])
        ranks[on_boundary] = np.sum(sizes > _CREASE * sizes[:, -1:], axis=1)
        return ranks

    def _independent(self, ranks: Array) -> Array:
        """Keep all corners; then sweep across edges, surfaces and the inside, in that order."""
        along = self.neighbours(self.boundary)
        inside = scipy.sparse.diags((along.getnnz(axis=1) == 0).astype(float))
        # The two faces of a thin layer are neighbours, and both are needed.
        hides = (along + self.neighbours(self.cells) @ inside).tocsr()
        hides.eliminate_zeros()
        bins = np.round((self.points - self.points.min(0)) / np.ptp(self.points, axis=0) * 1e8)
        hidden, kept = np.zeros(len(ranks), bool), []
        for vertex in np.lexsort([*bins.T, -ranks]).tolist():
            if not hidden[vertex] or ranks[vertex] >= self.dimension:
                kept.append(vertex)
                hidden[hides.indices[hides.indptr[vertex] : hides.indptr[vertex + 1]]] = True
        return np.array(kept)[np.lexsort(bins[kept].T)]

    @cached_property
    def _metric(self) -> Array:
        """The map under which the average cell is equilateral."""
        corners = self.points[self.cells]
        offsets = corners - corners.mean(axis=1, keepdims=True)
        offsets /= np.linalg.norm(offsets, axis=(1, 2), keepdims=True)
        return np.linalg.cholesky(np.linalg.inv(np.einsum("nki,nkj->ij", offsets, offsets)))

    @cached_property
    def _midpoints(self) -> cKDTree:
        return cKDTree(self.points[self.cells].mean(axis=1) @ self._metric)

    @cached_property
    def _frames(self) -> tuple[Array, Array]:
        corners = (self.points @ self._metric)[self.cells]
        return corners[:, 0], np.linalg.inv(corners[:, 1:] - corners[:, :1])


def _delaunay(points: Array) -> Array:
    """Return the lower hull of the points on a paraboloid, whose roughness settles any tie.

    SciPy's Delaunay leaves flat tetrahedra between points on one sphere, and so cracks.
    """
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    spacings = cKDTree(points).query(points, [2])[0][:, 0]
    roughness = 1e-3 * spacings**2 * random_stream(0, "ties").random(len(points))
    lifted = np.column_stack([points, np.sum(points**2, axis=1) + roughness])
    hull = ConvexHull(lifted, qhull_options="Qt Q12")
    cells = hull.simplices[hull.equations[:, -2] < -_ROUNDING]
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    return cells[np.abs(np.linalg.det(edges)) > _FLAT * longest ** points.shape[1]]
