"""Linear maps between the parameters of two meshes, which need not be nested."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, cKDTree

from ..common import Array, InputError
from ..parallel import Grid
from ..parallel.world import size_of
from .space import ArraySpace, Space

_ANCHORING = 1e-3
"""The pull of the nearest fine value. It settles coarse entries that no fine one lies near."""
_FLAT = 0.01
"""Of the places' spacing: far above the rounding of a text file, and below any cell's depth."""


class Restriction:
    """Maps a fine field to the coarse one that fits it best, by least squares at the fine entries.

    Rows hold this process's part, as each space's `indices` say. Collective over the mesh.
    """

    def __init__(self, fine: Space, coarse: Space) -> None:
        self._fine, self._coarse = fine, coarse
        fine_places, coarse_places = whole_places(fine), whole_places(coarse)
        if fine_places.shape[1] != coarse_places.shape[1] or (
            fine_places.shape[1] == 1 and fine.dimension != coarse.dimension
        ):
            raise InputError(
                f"the coarse model's {coarse.dimension:,} parameters cannot be matched with the "
                f"model's {fine.dimension:,}. Both need a finite element space on one domain, or "
                "the same size."
            )
        own = scipy.sparse.identity(fine.dimension, format="csr")[fine.indices]
        loads, gram = own.T, scipy.sparse.identity(coarse.dimension)
        if not np.array_equal(fine_places, coarse_places):
            spread = fine.interpolation_from(coarse)
            if spread is None:
                spread = interpolation(coarse_places, fine_places[fine.indices])
            loads = spread.T + _ANCHORING * _nearest(fine_places, coarse_places) @ own.T
            gram = fine.sum(spread.T @ spread) + _ANCHORING * gram
        self._loads, self._gram = loads.tocsr(), splu(gram.tocsc())

    def on_columns(self, grid: Grid) -> Restriction:
        """Return the same map from a grid's columns to whole coarse fields. Collective over it.

        The grid may have further entries, which are not read.
        """
        size, other = self._coarse.dimension, copy.copy(self)
        mine = self._loads.tocoo()
        entries = mine.data, (mine.row, self._fine.indices[mine.col])
        whole = self._fine.sum(scipy.sparse.csr_matrix(entries, (size, grid.dimension)))
        other._fine, other._coarse = grid, ArraySpace(np.arange(size))  # type: ignore[assignment]
        other._loads = whole[:, grid.columns]
        return other

    def __call__(self, rows: Array) -> Array:
        loads = self._fine.sum(_times_rows(self._loads, rows))
        return self._gram.solve(loads.T)[self._coarse.indices].T

    def transposed(self, rows: Array) -> Array:
        return _times_rows(self._loads.T, self._gram.solve(self._coarse.whole(rows).T).T)


def _times_rows(matrix: Any, rows: Array) -> Array:
    """SciPy's product with a block would transpose all the long rows first."""
    found = np.empty((len(rows), matrix.shape[0]))
    for row, place in zip(rows, found, strict=True):
        place[:] = matrix @ row
    return found


def whole_places(space: Space) -> Array:
    """Return (coordinates..., component) of every entry, in canonical order."""
    places = space.places()
    rows = np.column_stack([space.indices, places.coordinates, places.components])
    if size_of(space.mesh_comm) > 1:
        rows = np.vstack(space.mesh_comm.allgather(rows))
    return rows[np.argsort(rows[:, 0]), 1:]


def nearest_entries(old: Space, new: Space) -> Array:
    """Return for each entry of `new` the nearest of its component in `old`."""
    known, wanted = whole_places(old), whole_places(new)
    return (
        np.arange(len(known)) if np.array_equal(known, wanted) else _nearest(known, wanted).indices
    )


def _nearest(old: Array, new: Array) -> Any:
    """Return the map that gives each new entry the nearest old value of its component."""
    apart = np.append(
        np.ones(old.shape[1] - 1), 10 * np.ptp(np.vstack([old, new])[:, :-1], axis=0).max() or 1.0
    )
    columns = cKDTree(old * apart).query(new * apart)[1]
    entries = np.ones(len(new)), (np.arange(len(new)), columns)
    return scipy.sparse.csr_matrix(entries, (len(new), len(old)))


def interpolation(old: Array, new: Array) -> Any:
    """Return the piecewise linear map between two sets of (coordinates..., component) rows."""
    transfer = scipy.sparse.csr_matrix((len(new), len(old)))
    for component in np.unique(new[:, -1]):
        rows, columns = (np.flatnonzero(each[:, -1] == component) for each in (new, old))
        if len(columns) == 0:
            raise InputError("the parameters on the two meshes have different components.")
        corners, weights = _barycentric(old[columns, :-1], new[rows, :-1])
        for corner, weight in zip(corners.T, weights.T, strict=True):
            transfer += scipy.sparse.csr_matrix((weight, (rows, columns[corner])), transfer.shape)
    return transfer.tocsr()


def _barycentric(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the known points around each wanted one, with weights.

    The points may fill their space, or lie on a line or a surface in it, flat or curved.
    """
    known, wanted = _flattened(known, wanted)
    dimension = known.shape[1]
    if dimension == 0:
        return np.zeros((len(wanted), 1), int), np.ones((len(wanted), 1))
    if dimension == 1:
        order = np.argsort(known[:, 0], kind="stable")
        place = np.interp(wanted[:, 0], known[order, 0], np.arange(len(known)))
        left = np.minimum(place.astype(int), len(known) - 2)
        return order[left[:, None] + [0, 1]], np.column_stack([left + 1 - place, place - left])
    cells = Delaunay(known)
    found = cells.find_simplex(wanted)
    corners, maps = cells.simplices[found], cells.transform[found]
    partial = np.einsum("nij,nj->ni", maps[:, :-1], wanted - maps[:, -1])
    weights = np.column_stack([partial, 1 - partial.sum(axis=1)])
    outside = found < 0
    corners[outside], weights[outside] = _projected(known, wanted[outside])
    return corners, weights


def _flattened(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return both without the directions in which the known points have no extent."""
    centre = known.mean(axis=0)
    axes = np.linalg.svd(known - centre, full_matrices=False)[2]
    # By the points' spacing, so that a thin layer of cells keeps its depth.
    spacing = np.median(cKDTree(known).query(known, 2)[0][:, 1])
    axes = axes[np.ptp((known - centre) @ axes.T, axis=0) > _FLAT * spacing]
    if len(axes) == known.shape[1]:
        axes = np.eye(len(axes))  # A rotation's rounding would move points off the edges.
    return (known - centre) @ axes.T, (wanted - centre) @ axes.T


def _projected(known: Array, wanted: Array) -> tuple[Array, Array]:
    """Return each wanted point's neighbours, and the weights of the nearest point between them."""
    distances, corners = cKDTree(known).query(wanted, known.shape[1] + 1)
    weights, unit = np.empty(corners.shape), np.eye(known.shape[1] + 1)[-1]
    for i, point in enumerate(wanted):
        offsets = (known[corners[i]] - point) / distances[i, -1]
        shares = nnls(np.vstack([offsets.T, np.ones(len(offsets))]), unit)[0]
        weights[i] = shares / shares.sum()
    return corners, weights
