"""Linear maps between the parameters of two meshes, which need not be nested."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, cKDTree

from ..common import Array, InputError
from ..parallel.world import size_of
from .space import Space

_ANCHORING = 1e-3
"""The pull of the nearest fine value. It settles coarse entries that no fine one lies near."""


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

    def __call__(self, rows: Array) -> Array:
        loads = self._fine.sum(self._loads @ rows.T)
        return self._gram.solve(loads)[self._coarse.indices].T

    def transposed(self, rows: Array) -> Array:
        whole = np.zeros((self._coarse.dimension, len(rows)))
        whole[self._coarse.indices] = rows.T
        return (self._loads.T @ self._gram.solve(self._coarse.sum(whole))).T


def whole_places(space: Space) -> Array:
    """Return (coordinates..., component) of every entry, in canonical order."""
    places = space.places()
    rows = np.column_stack([space.indices, places.coordinates, places.components])
    if size_of(space.mesh_comm) > 1:
        rows = np.vstack(space.mesh_comm.allgather(rows))
    return rows[np.argsort(rows[:, 0]), 1:]


def nearest_entries(old: Space, new: Space) -> Array:
    """Return for each entry of `new` the nearest of its component in `old`."""
    return _nearest(whole_places(old), whole_places(new)).indices


def _nearest(old: Array, new: Array) -> Any:
    """Return the map that gives each new entry the nearest old value of its component."""
    apart = np.append(np.ones(old.shape[1] - 1), 10 * np.ptp(old[:, :-1], axis=0).max())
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
    """Return the known points around each wanted one, with weights; the nearest, if outside."""
    dimension = known.shape[1]
    corners = np.tile(cKDTree(known).query(wanted)[1][:, None], dimension + 1)
    weights = np.full(corners.shape, 1 / (dimension + 1))
    if len(known) <= dimension:
        return corners, weights
    if dimension == 1:  # The canonical order is ascending.
        place = np.interp(wanted[:, 0], known[:, 0], np.arange(len(known)))
        left = np.minimum(place.astype(int), len(known) - 2)
        return np.column_stack([left, left + 1]), np.column_stack([left + 1 - place, place - left])
    cells = Delaunay(known)
    found = cells.find_simplex(wanted)
    inside, maps = found >= 0, cells.transform[found[found >= 0]]
    partial = np.einsum("nij,nj->ni", maps[:, :-1], wanted[inside] - maps[:, -1])
    corners[inside] = cells.simplices[found[inside]]
    weights[inside] = np.column_stack([partial, 1 - partial.sum(axis=1)])
    return corners, weights
