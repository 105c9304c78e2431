"""The subcommands that simulate their data on a unit mesh."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .. import Result, mesh_communicator
from ..backends.dolfin import fenics
from ..parallel.world import rank_of, world
from ..run.preflight import check_memory
from .job import Job, Report, noise_in_use
from .pde_report import report
from .questions import Questions


def subsurface(arguments: argparse.Namespace) -> Job:
    """The subsurface flow of hIPPYlib's tutorial."""
    comm = load_fenics(arguments)
    from ..problems import subsurface as problem

    if arguments.cells <= problem.MOST_CELLS[2]:
        check_memory(arguments.method, arguments.particles, (arguments.cells + 1) ** 2, world())
    build = partial(problem.build, tuned=not arguments.stock, comm=comm)
    model = build(arguments.cells, seed=arguments.data_seed)
    prior = f"prior of m: anisotropic bi-Laplacian (gamma {problem.GAMMA}, delta {problem.DELTA})."
    return job_on_mesh(model, arguments, [prior, noise_in_use(arguments, model.noise)], build)


def linear(arguments: argparse.Namespace) -> Job:
    """A diffusion-reaction source, with a closed-form posterior."""
    comm = load_fenics(arguments)
    from ..problems import linear as problem

    dimension = arguments.dimension
    options = {"dimension": dimension, "seed": arguments.data_seed, "tuned": not arguments.stock}
    model = problem.build(arguments.cells, comm=comm, **options)
    kind = "Laplacian" if dimension == 1 else "bi-Laplacian"
    prior = f"prior of m: {kind} (gamma {problem.GAMMA:g}, delta {problem.DELTA:g})."
    job = job_on_mesh(model, arguments, [prior, noise_in_use(arguments, model.noise)])

    def with_errors(result: Result, folder: Path) -> Report:
        figures, extras = job.report(result, folder)
        if comm.size == 1 and rank_of(world()) == 0:
            errors = problem.errors(model, result)
            print("true errors: mean {mean:.2g}, variance {variance:.2%}".format(**errors))
            extras["closed_form_errors"] = errors
        return figures, extras

    return replace(job, report=with_errors)


def load_fenics(arguments: argparse.Namespace) -> Any:
    """Return the communicator to build the mesh on, or say how to install FEniCS."""
    fenics.require(world())
    return mesh_communicator(arguments.mesh_ranks)


def job_on_mesh(
    model: Any,
    arguments: argparse.Namespace,
    notes: list[str],
    build: Any = None,
    names: Sequence[str] = (),
) -> Job:
    """`build(cells, points=, values=, noise=)` makes the model on another mesh, if it can."""
    names = names or [str(n + 1) for n in range(len(model.points))]
    on_cells = build and partial(build, points=model.points, values=model.values, noise=model.noise)
    by_row = [names[point] for point in model.rows]
    reporting = partial(report, model, names, Questions.of(model, arguments))
    return Job(model, reporting, on_cells=on_cells, notes=notes, names=by_row)
