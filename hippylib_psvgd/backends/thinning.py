"""Coarser meshes with the same kind of cell, made from some of a fine mesh's vertices.

Each pass halves the resolution and keeps any grading. A structured mesh gives the structured one of
half as many cells a side.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import ConvexHull, cKDTree

from ..common import Array, random_stream
from ..model.forward import CannotCoarsen

_CREASE = 0.13
"""tan² of 20°: the boundary has an edge or a corner where its normals turn by twice that."""
_FLAT = 1e-4
"""A cell with less volume, for its longest edge, lies in the boundary."""
_ROUNDING = 1e-9
_TRIANGLE_WORTH = 9
"""Fine quadrilaterals for each kept triangle, which makes three: so a third as many are left."""
_NEWTON_STEPS = 5
"""They invert the map of a convex cell to rounding."""


@dataclass(frozen=True)
class WholeMesh(ABC):
    points: Array
    cells: Array
    ranks: Array
    """How many directions each vertex is pinned in: 1 on a surface, up to all at a corner."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @abstractmethod
    def thinned(self) -> WholeMesh: ...

    @abstractmethod
    def weights(self, places: Array, cells: Array) -> Array:
        """Return each place as a sum of its cell's vertices. Outside it, a weight is negative."""

    @abstractmethod
    def _facets(self) -> Array:
        """Return the numbers, in a cell, of each facet's vertices."""

    @cached_property
    def boundary(self) -> Array:
        """The vertices of each facet that has one cell only."""
        facets = np.sort(np.vstack([self.cells[:, each] for each in self._facets()]), axis=1)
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
        """Return each place's cell, or a near one, and its `weights` in that."""
        evened = places @ self._metric
        cells, found = (
            np.zeros(len(places), int),
            np.full((len(places), self.cells.shape[1]), -1e99),
        )
        rows, tried = np.arange(len(places)), 0
        for count in (1, 4, 16, 64):
            ranks = np.arange(tried, tried := min(count, len(self.cells))) + 1
            if len(rows) == 0 or len(ranks) == 0:
                break
            for candidates in self._midpoints.query(evened[rows], ranks)[1].T:
                weights = self.weights(places[rows], candidates)
                better = weights.min(axis=1) > found[rows].min(axis=1) + _ROUNDING
                cells[rows[better]], found[rows[better]] = candidates[better], weights[better]
            rows = rows[found[rows].min(axis=1) < -_ROUNDING]
        return cells, found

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


class Simplices(WholeMesh):
    """Triangles or tetrahedra. No two vertices that a pass keeps are neighbours."""

    def weights(self, places: Array, cells: Array) -> Array:
        origins, inverses = (each[cells] for each in self._frames)
        rest = np.einsum("ni,nij->nj", places - origins, inverses)
        return np.column_stack([1 - rest.sum(axis=1), rest])

    def _facets(self) -> Array:
        return np.array([*combinations(range(self.dimension + 1), self.dimension)])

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
    def _frames(self) -> tuple[Array, Array]:
        corners = self.points[self.cells]
        return corners[:, 0], np.linalg.inv(corners[:, 1:] - corners[:, :1])


class Blocks(WholeMesh):
    """Quadrilaterals or hexahedra."""

    @cached_property
    def corners(self) -> Array:
        """The vertices of the reference cell, in FEniCS's order."""
        return np.array([*np.ndindex(*[2] * self.dimension)])[:, ::-1]

    def weights(self, places: Array, cells: Array) -> Array:
        vertices = self.points[self.cells[cells]] - places[:, None]
        reference, axes = np.full(places.shape, 0.5), np.eye(self.dimension, dtype=bool)
        for _ in range(_NEWTON_STEPS):
            factors = np.where(self.corners, reference[:, None], 1 - reference[:, None])
            slopes = np.where(axes, 2 * self.corners[:, None] - 1, factors[:, :, None]).prod(axis=3)
            gaps = np.einsum("nv,nvx->nx", factors.prod(axis=2), vertices)
            steps = np.linalg.pinv(np.einsum("nva,nvx->nxa", slopes, vertices)) @ gaps[..., None]
            reference = np.clip(reference - steps[..., 0], -1.0, 2.0)
        return np.where(self.corners, reference[:, None], 1 - reference[:, None]).prod(axis=2)

    def _facets(self) -> Array:
        return np.array([np.flatnonzero(side == end) for side in self.corners.T for end in (0, 1)])

    def thinned(self) -> Blocks:
        if (lattice := self._lattice()) is not None:
            return self._without_planes(lattice)
        if self.dimension > 2:
            raise CannotCoarsen("its hexahedra do not form one block of rows")
        halves = np.vstack([self.cells[:, [0, 1, 3]], self.cells[:, [0, 2, 3]]])
        triangles = Simplices(self.points, halves, self.ranks).thinned()
        while len(triangles.cells) > max(len(self.cells) / _TRIANGLE_WORTH, 1):
            triangles, before = triangles.thinned(), len(triangles.cells)
            if len(triangles.cells) >= before:
                break
        return _split_in_three(triangles)

    def _without_planes(self, kept: Array) -> Blocks:
        is_pinned = self.ranks[kept] >= 2
        for axis in range(self.dimension):
            planes = np.moveaxis(is_pinned, axis, 0).reshape(is_pinned.shape[axis], -1)
            # A pinned line holds only the planes at its ends.
            held = (planes[1:-1] & ~(planes[:-2] & planes[2:])).any(axis=1)
            ends = [0, *1 + np.flatnonzero(held), len(planes) - 1]
            chosen = [i for first, last in pairwise(ends) for i in range(first, last, 2)]
            kept = kept.take([*chosen, ends[-1]], axis)
        numbers = np.arange(kept.size).reshape(kept.shape, order="F")
        shifted = [numbers[tuple(slice(k, k - 1 or None) for k in each)] for each in self.corners]
        cells, kept = np.column_stack([each.ravel("F") for each in shifted]), kept.ravel("F")
        return Blocks(self.points[kept], cells, self.ranks[kept])

    def _lattice(self) -> Array | None:
        """Return the vertices by their indices, if the cells form rows, however bent."""
        gaps = np.abs(self.corners[:, None] - self.corners).sum(axis=2)
        edges = self.neighbours(self.cells[:, np.argwhere(gaps == 1)].reshape(-1, 2))
        outer = np.flatnonzero(np.bincount(self.cells.ravel()) == 1)
        if len(outer) == len(self.corners):
            steps = dijkstra(edges, indices=outer, unweighted=True)
            between, lengths = steps[:, outer], steps[0, outer]
            # No other corner lies on the way from the first to the end of an axis.
            ends = np.flatnonzero(np.sum(lengths[:, None] + between == lengths, axis=0) == 2)
            if len(ends) == self.dimension and np.prod(lengths[ends] + 1) == len(self.points):
                indices = (steps[0] - steps[ends] + lengths[ends, None]).astype(int) // 2
                lattice = np.full(lengths[ends].astype(int) + 1, -1)
                lattice[tuple(indices)] = np.arange(len(self.points))
                return lattice if lattice.min() >= 0 else None
        return None


def _split_in_three(triangles: Simplices) -> Blocks:
    """Give each corner of a triangle the quadrilateral that reaches to its middle."""
    points, corners = triangles.points, triangles.cells
    sides = np.sort(np.stack([corners, np.roll(corners, -1, axis=1)], axis=2), axis=2)
    edges, numbers = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    ahead = len(points) + numbers.reshape(corners.shape)
    middles = len(points) + len(edges) + np.indices(corners.shape)[0]
    cells = np.stack([corners, ahead, np.roll(ahead, 1, axis=1), middles], axis=2).reshape(-1, 4)
    points = np.vstack([points, points[edges].mean(axis=1), points[corners].mean(axis=1)])
    return Blocks(points, cells, np.pad(triangles.ranks, (0, len(edges) + len(corners))))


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
