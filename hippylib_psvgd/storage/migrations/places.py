"""Pair a dolfin space's entries with those in a result of format 1.

Such files give one place to several entries of a discontinuous space, and to a periodic entry
whichever side the partition gave.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from ...common import Array
from ...model.places import Places, by_place, has_shared_points, place_tolerance

_MOST_PER_CELL = 60
"""Entries in one cell: as many as a cubic vector has on a tetrahedron."""


def paired_as_in_format_1(stored: Places, model: Places) -> Array | None:
    for pairing in (_by_dof, _by_cell, _by_wrapped_place):
        if (order := pairing(stored, model)) is not None:
            return order
    return None


def _by_dof(stored: Places, model: Places) -> Array | None:
    """Pair the entries by dolfin's numbers, if those too put them in the same places."""
    order = np.argsort(stored.dofs)[model.dofs]
    if not np.array_equal(stored.components[order], model.components):
        return None
    for component in np.unique(model.components):
        chosen = model.components == component
        old, new = stored.coordinates[order[chosen]], model.coordinates[chosen]
        gaps, period = np.abs(old - new), np.ptp(np.vstack([old, new]), axis=0)
        in_place = gaps <= place_tolerance(model)
        # Of a flat mesh that was moved, every entry seems to lie a period away.
        wrapped = (np.abs(gaps - period) <= place_tolerance(model)) & in_place.any(axis=0)
        if not np.all(in_place | wrapped):
            return None
    return order


def _by_cell(stored: Places, model: Places) -> Array | None:
    """Pair discontinuous entries: dolfin gives those of one cell consecutive numbers."""
    if not has_shared_points(stored):
        return None
    for per_cell in range(2, _MOST_PER_CELL + 1):
        if len(model.dofs) % per_cell == 0:
            order = by_place(_shrunk_cells(stored, per_cell), _shrunk_cells(model, per_cell))
            if order is not None:
                return order
    return None


def _shrunk_cells(places: Places, per_cell: int) -> Places:
    cells = places.coordinates[np.argsort(places.dofs)].reshape(
        -1, per_cell, places.coordinates.shape[1]
    )
    midpoints = cells.mean(axis=1)[places.dofs // per_cell]
    return replace(places, coordinates=(places.coordinates + midpoints) / 2)


def _by_wrapped_place(stored: Places, model: Places) -> Array | None:
    """Pair periodic entries, with opposite sides of the stored mesh taken as one."""
    low, high = stored.coordinates.min(axis=0), stored.coordinates.max(axis=0)
    tolerance = place_tolerance(model)
    for periodic in product([False, True], repeat=len(low)):
        folded = []
        for places in (stored, model):
            on_far_side = (np.abs(places.coordinates - high) <= tolerance) & periodic
            folded.append(
                replace(places, coordinates=np.where(on_far_side, low, places.coordinates))
            )
        if any(periodic) and (order := by_place(*folded)) is not None:
            return order
    return None
