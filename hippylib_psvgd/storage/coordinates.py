"""Keep the coordinates for unknown factors in a checkpoint, and recall them on any processes."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..common import Array, Columns, InputError
from ..inference.posterior import Posterior
from ..model.hyperparameters.centring import InformedCoefficients
from ..model.hyperparameters.coordinates import (
    ChangeOfVariables,
    Coordinates,
    Factors,
    IntegratedNoise,
)
from ..parallel.world import rank_of
from . import hdf5, trees
from .coordinates_of_format_2 import recomputed_coordinates

CLASSES = {
    "ChangeOfVariables": ChangeOfVariables,
    "InformedCoefficients": InformedCoefficients,
    "IntegratedNoise": IntegratedNoise,
}


def as_columns(posterior: Posterior) -> Coordinates | None:
    """Return the problem's coordinates as they are stored, with zero in the factors' entries.

    Collective.
    """
    problem = posterior.problem
    if problem.coordinates is None:
        return None

    def spread(rows: Array) -> Columns:
        n_further = len(problem.space.indices) - rows.shape[1]
        return posterior.grid.from_first_group(np.pad(rows, [(0, 0), (0, n_further)]))

    if isinstance(chosen := problem.coordinates, IntegratedNoise):
        return replace(chosen, guess=spread(chosen.guess[None])[0])
    basis, duals = spread(chosen.informed.basis), spread(chosen.informed.duals)
    return replace(chosen, informed=replace(chosen.informed, basis=basis, duals=duals))


def stored_coordinates(path: Path, factors: Factors) -> Coordinates | None:
    """Return the coordinates of the run in a checkpoint, if there is one.

    Collective over the mesh. The run's identity is checked later, in these coordinates.
    """
    space = factors.problem.space
    if not space.sum(int(rank_of(space.mesh_comm) == 0 and path.is_file())):
        return None
    stored = None
    with hdf5.opened(path, "checkpoint", space.mesh_comm) as file:
        if file.attrs["format_version"] >= 3:
            group = file["coordinates"]
            names = trees.read_text(group["names"]) if "type" in group.attrs else []
            size = trees.read_text(file["identity"])["the number of parameters"]
            size -= len(names) * (group.attrs.get("type") == "ChangeOfVariables")
            if names != factors.names:
                was, now = (" and ".join(each) or "none" for each in (names, factors.names))
                raise another_run(path, f"its unknown factors were {was}, and are now {now}")
            if size != space.dimension:
                raise another_run(path, f"it had {size} parameters, and now has {space.dimension}")
            stored = trees.read(group, CLASSES, space.indices)
    return stored or recomputed_coordinates(factors)


def another_run(path: Path, difference: str) -> InputError:
    return InputError(
        f"{path} is the checkpoint of another run: {difference}. "
        "Go back to those, or name another file."
    )
