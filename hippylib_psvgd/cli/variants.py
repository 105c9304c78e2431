"""What the flags change about a job's model: a robust misfit, and a coarse level."""

from __future__ import annotations

import argparse
from typing import Any

from .. import InputError
from .job import Job


def make_robust(model: Any, arguments: argparse.Namespace) -> list[str]:
    """Give the model a Student-t misfit if that is asked for; return what to tell the user."""
    if not arguments.robust:
        return []
    from ..fem import StudentMisfit

    model.misfit = StudentMisfit(model.misfit.B, model.misfit.d, model.misfit.noise_variance)
    return [f"the noise is Student-t, with {model.misfit.degrees_of_freedom:g} degrees of freedom."]


def coarse_model(job: Job, arguments: argparse.Namespace) -> tuple[Any, list[str]]:
    """Return `sample`'s argument `coarse`, and what to tell the user."""
    cells = arguments.coarse_cells
    if not cells:
        return None if cells is None else False, []
    if job.on_cells is None:
        raise InputError("--coarse-cells is for the built-in domain, and does not go with --mesh.")
    if cells >= arguments.cells:
        raise InputError(f"--coarse-cells must be fewer than --cells, which is {arguments.cells}.")
    note = f"a mesh of {cells} cells a side does the sampling (--coarse-cells 0: none)."
    return job.on_cells(cells), [note]
