"""Whether a stored result is that of a given model."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..common import Array, InputError
from ..model.fingerprint import LIKELIHOOD, differ, fingerprint, log_densities
from ..model.problem import Problem
from ..parallel import Grid, failing_together
from .record import Record

N_RECORDED = 8
"""The particles at which a result records its model."""


def particle_densities(record: Record, grid: Grid, problem: Problem, n: int) -> Array:
    points = record.particles if record.latent_particles is None else record.latent_particles
    return log_densities(problem, grid, points[:n])


def check_model(record: Record, grid: Grid, problem: Problem, path: Path, in_order: bool) -> None:
    """Refuse another model than the run's.

    `in_order` says that the file numbers the entries as the model does.
    """
    was, now = {}, {}
    if n := record.particle_densities.shape[1]:
        was[LIKELIHOOD], was["prior"] = record.particle_densities
        now[LIKELIHOOD], now["prior"] = particle_densities(record, grid, problem, n)
    elif in_order and not record.hyperparameters:
        # An earlier format, or a run that had no evaluation left.
        with failing_together(grid.comm):
            was, now = record.identity, {k: np.array(v) for k, v in fingerprint(problem)[0].items()}
    names = [
        name
        for name in now
        if np.any(differ(np.array(was[name]), now[name]) & ~np.isnan(was[name] + now[name]))
    ]
    with failing_together(grid.comm):
        if names:
            raise InputError(
                f"{path} is the result of another model: the {' and the '.join(names)} "
                f"differ{'s' * (len(names) == 1)}. Load it with the model of its run or with none; "
                "it may then be the `start` for this one."
            )
