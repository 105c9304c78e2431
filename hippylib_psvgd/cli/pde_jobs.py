"""The subcommands that simulate their data on a unit mesh."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from .. import Result, mesh_communicator
from ..backends.dolfin import fenics
from ..parallel import world
from ..parallel.world import rank_of
from ..run.preflight import check_memory
from .job import Job, Report, noise_in_use
from .pde_report import report


def subsurface(arguments: argparse.Namespace) -> Job:
    comm = load_fenics(arguments)
    from ..problems import subsurface as problem

    if arguments.cells <= problem.MOST_CELLS[2]:
        check_memory(arguments.method, arguments.particles, (arguments.cells + 1) ** 2, world())
    build = partial(problem.build, tuned=not arguments.stock, comm=comm)
    model = build(arguments.cells, seed=arguments.data_seed)
    prior = f"prior of m: anisotropic bi-Laplacian (gamma {problem.GAMMA}, delta {problem.DELTA})."
    return Job(
        model,
        True,
        partial(report, model, None),
        on_cells=partial(build, **data_of(model)),
        notes=[prior, noise_in_use(arguments, model.noise)],
        names=[str(point + 1) for point in model.rows],
    )


def linear(arguments: argparse.Namespace) -> Job:
    comm = load_fenics(arguments)
    from ..problems import linear as problem

    dimension = arguments.dimension
    options = {"dimension": dimension, "seed": arguments.data_seed, "tuned": not arguments.stock}
    model = problem.build(arguments.cells, comm=comm, **options)

    def with_errors(result: Result, folder: Path) -> Report:
        figures, extras = report(model, None, result, folder)
        if comm.size == 1 and rank_of(world()) == 0:
            errors = problem.errors(model, result)
            print("true errors: mean {mean:.2g}, variance {variance:.2%}".format(**errors))
            extras["closed_form_errors"] = errors
        return figures, extras

    kind = "Laplacian" if dimension == 1 else "bi-Laplacian"
    prior = f"prior of m: {kind} (gamma {problem.GAMMA:g}, delta {problem.DELTA:g})."
    notes, names = [prior, noise_in_use(arguments, model.noise)], [str(n + 1) for n in model.rows]
    return Job(model, True, with_errors, notes=notes, names=names)


def load_fenics(arguments: argparse.Namespace) -> Any:
    """Return the communicator to build the mesh on, or say how to install FEniCS."""
    fenics.require(world())
    return mesh_communicator(arguments.mesh_ranks)


def data_of(model: Any) -> dict[str, Any]:
    """Return the arguments that give another build of a problem this model's data."""
    return {"points": model.points, "values": model.values, "noise": model.noise}
