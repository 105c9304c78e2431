"""The features that a thinned mesh must keep, and the labels that it takes over."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from ....common import Array
from ...thinning import Blocks, Simplices, WholeMesh


def pinned(points: Array, cells: Array, subdomains: Sequence[Array], walls: Array) -> WholeMesh:
    """Pin the borders between the cells' labels, and the ends of the `walls`, which are places."""
    kind = Simplices if cells.shape[1] == points.shape[1] + 1 else Blocks
    found = kind(points, cells, np.zeros(len(points), int))
    along, ranks = found.neighbours(found.boundary), found.ranks
    on_boundary = along.getnnz(axis=1) > 0
    for each in subdomains:
        labels, some = (
            np.broadcast_to(each[:, None], cells.shape),
            np.empty(len(points), each.dtype),
        )
        some[cells] = labels
        between = np.unique(cells[labels != some[cells]])
        ranks[between] = 1 + on_boundary[between]
    if len(walls):
        fixed = cKDTree(walls).query(points)[0] <= 1e-9 * np.ptp(points, axis=0).max()
        ranks[fixed] = np.maximum(ranks[fixed], 1)
        ranks[fixed & (along @ ~fixed > 0)] = 2
        links = found.neighbours(found.cells).astype(bool).astype(int)
        ranks[fixed & (links @ fixed == 1)] = found.dimension  # A head that is fixed at one point.
    return found


def nearest_labels(
    known: Array, outer: Array, labels: Array, wanted: Array, on_boundary: Array
) -> Array:
    """Give each wanted place the nearest label; one on the boundary, that of an `outer` place."""
    found = np.zeros(len(wanted), labels.dtype)
    # Ties are common, and must not be settled by the partition.
    nudge = 1e-6 * np.ptp(known, axis=0).max() * np.sqrt([2, 3, 5])[: wanted.shape[1]]
    for side in np.unique(on_boundary):
        rows = on_boundary == side
        nearest = cKDTree(known[outer == side]).query(wanted[rows] + nudge)[1]
        found[rows] = labels[outer == side][nearest]
    return found
