"""Find a model's parameter entries among those of a stored result, by where they lie."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..common import Array, Columns, InputError
from ..model.places import Places, by_place, place_tolerance
from ..model.space import Space
from ..parallel import Grid
from ..storage import migrations


def whole_places(grid: Grid, dofs: Columns, coordinates: Columns, components: Columns) -> Places:
    """Return, on every MPI process, the places that a result holds as columns. Collective."""
    dofs, coordinates, components = (
        grid.gather(each, everywhere=True) for each in (dofs, coordinates, components)
    )
    return Places(dofs.astype(int), coordinates.T, components.astype(int))


def model_places(space: Space, grid: Grid) -> Places:
    """Return, on every MPI process, the places of all the model's entries. Collective."""
    local = space.places()
    rows = np.vstack([local.dofs, local.components, local.coordinates.T]).astype(float)
    columns = grid.from_first_group(rows)
    return whole_places(grid, columns[0], columns[2:], columns[1])


def stored_entries(stored: Places, model: Places) -> Array | None:
    """Return `order`, such that `values[..., order]` puts stored values in the model's order.

    The answer is None if the places are not those of one space on one mesh.
    """
    if stored.coordinates.shape != model.coordinates.shape:
        return None
    if stored.coordinates.shape[1] == 0:
        return np.arange(len(model.dofs))
    order = by_place(stored, model)
    return migrations.paired_as_in_format_1(stored, model) if order is None else order


def required_entries(stored: Places, model: Places, name: str) -> Array:
    """Return `stored_entries`, or raise an `InputError` that says why `name` does not fit."""
    if len(stored.dofs) != len(model.dofs):
        raise InputError(
            f"{name} has {len(stored.dofs)} parameters, and the model {len(model.dofs)}."
        )
    if (order := stored_entries(stored, model)) is not None:
        return order
    detail = ""
    if stored.coordinates.shape == model.coordinates.shape:
        gap = cKDTree(stored.coordinates).query(model.coordinates)[0].max()
        if gap > place_tolerance(model):
            detail = f": their points lie up to {gap:.3g} apart"
    raise InputError(
        f"{name} is a result on another mesh than the model's{detail}. Load it without a model, "
        "and pass it to `sample` as `start`."
    )
