"""Keep the coordinates for unknown factors in a checkpoint, and recall them on any processes."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, Columns
from ..inference.posterior import Posterior
from ..model.hyperparameters.coordinates import (
    ChangeOfVariables,
    Coordinates,
    Factors,
    IntegratedNoise,
)
from . import migrations, reading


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


def stored_coordinates(path: Path, factors: Factors) -> Coordinates:
    """Return the coordinates of the run in a checkpoint that has been checked.

    Collective over the mesh. The run's identity is compared later, in these coordinates.
    """
    space = factors.problem.space
    with reading.opened(path, "checkpoint", space.mesh_comm) as file:
        if "coordinates" in file:
            _check_fits(file, path, factors)
            return reading.read(file["coordinates"], Coordinates, space.indices)
    return migrations.recomputed_coordinates(factors)


def _check_fits(file: Any, path: Path, factors: Factors) -> None:
    stored = reading.read(file["coordinates"], Coordinates, slice(0))
    if (names := stored.names if stored else []) != factors.names:
        was, now = (" and ".join(each) or "none" for each in (names, factors.names))
        raise reading.another_run(path, f"its unknown factors were {was}, and are now {now}")
    size = json.loads(file["identity"][()])["the number of parameters"]
    size -= len(names) * isinstance(stored, ChangeOfVariables)
    if size != (dimension := factors.problem.space.dimension):
        raise reading.another_run(path, f"it had {size} parameters, and now has {dimension}")
