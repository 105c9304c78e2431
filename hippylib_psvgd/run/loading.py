"""Open a saved result, ready to sample variants of its model."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import as_problem
from ..model.places import Places
from ..parallel import Comm, Grid, limited_threads, world
from ..results import placement
from ..results.decisions.reruns import Reruns
from ..results.ownership import check_model
from ..results.record import Record
from ..results.result import Result
from ..storage import reading
from ..storage.checkpoint import OWN_SOLVES
from .sample import sample


def load(path: str | os.PathLike[str], model: Any = None, *, comm: Comm = None) -> Result:
    """Open a saved result.

    Parameters
    ----------
    path
        A file that `Result.save` wrote, in this release or an earlier one.
    model
        That of the run; another is refused. With it, all processes call this, and vectors are the
        model's own kind. Without it, any one may, and vectors are arrays in the dof order of the
        run that wrote them.
    comm
        The processes that take part; COMM_WORLD by default.

    Returns
    -------
    Result

    Examples
    --------
    >>> result.save("again.h5")
    >>> psvgd.load("again.h5").converged
    True
    """
    path = Path(path)
    if model is None:
        reading.check(path, "result")
        with reading.opened(path, "result") as file:
            record = reading.read(file, Record)
        size = len(record.mean)
        grid = Grid(None, None, np.arange(size), size)
        return Result(record, grid, None, Reruns.recalled(sample, record.summary))
    problem, comm = as_problem(model), comm or world()
    grid = Grid(comm, problem.space.mesh_comm, problem.space.indices, problem.space.dimension)
    places = placement.model_places(problem.space, grid)
    reading.check(path, "result", comm)
    with reading.opened(path, "result", comm) as file:
        stored = Places(file["dofs"][...], file["coordinates"][...].T, file["components"][...])
        order = placement.required_entries(stored, places, str(path))
        record = reading.read(file, Record, order[grid.columns])
    dofs, coordinates = places.dofs[grid.columns], places.coordinates[grid.columns].T
    if OWN_SOLVES in record.identity and problem.forward.acceleration:
        problem.forward.acceleration.differs = True
    with limited_threads():
        check_model(record, grid, problem, path, np.array_equal(order, np.arange(len(order))))
    record = dataclasses.replace(record, dofs=dofs, coordinates=coordinates)
    return Result(record, grid, problem, Reruns.recalled(sample, record.summary))
