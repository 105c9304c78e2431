"""Where a parameter's entries lie, and how those of two numberings are paired."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..common import Array

_SAME_PLACE = 1e-5
"""Of the mesh's width, so that its origin does not matter: six digits of a text file pass."""
_ROUNDING = 64 * np.finfo(float).eps
"""Of the largest coordinate: what mapping one point from two cells may differ by."""


@dataclass(frozen=True)
class Places:
    """Where a parameter's entries lie, in canonical order."""

    dofs: Array
    coordinates: Array
    components: Array


def by_place(stored: Places, model: Places) -> Array | None:
    """Pair each entry with the nearest of its component, if that uses each once."""
    if has_shared_points(stored):
        return None
    order = np.arange(len(model.dofs))
    if np.array_equal(stored.components, model.components) and np.all(
        np.abs(stored.coordinates - model.coordinates) <= _rounding(model)
    ):
        return order
    for component in np.unique(model.components):
        old, new = (np.flatnonzero(each.components == component) for each in (stored, model))
        if len(old) != len(new):
            return None
        distances, nearest = cKDTree(stored.coordinates[old]).query(model.coordinates[new])
        if distances.max() > place_tolerance(model) or len(np.unique(nearest)) < len(new):
            return None
        order[new] = old[nearest]
    return order


def has_shared_points(places: Places) -> bool:
    """Say whether two entries cannot be told apart; in canonical order they are neighbours."""
    steps = np.abs(np.diff(places.coordinates, axis=0)).max(axis=1, initial=0.0)
    return bool(np.any((steps <= _rounding(places)) & (np.diff(places.components) == 0)))


def place_tolerance(places: Places) -> float:
    # By component, because a constant one is put at the origin, perhaps far from the mesh.
    width = max(
        np.linalg.norm(np.ptp(places.coordinates[places.components == each], axis=0))
        for each in np.unique(places.components)
    )
    return float(_SAME_PLACE * width + _rounding(places))


def _rounding(places: Places) -> float:
    return float(_ROUNDING * np.abs(places.coordinates).max())
