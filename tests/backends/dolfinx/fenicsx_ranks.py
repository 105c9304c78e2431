"""Run the named job on a mesh that so many processes share, and print its figures as JSON."""

import json
import sys
from pathlib import Path

import fenicsx_models as models
import numpy as np
import pytest
from dolfinx.mesh import GhostMode
from fenicsx_support import draws
from mpi4py import MPI
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.coarse import levels

job, comm = sys.argv[1], psvgd.mesh_communicator(int(sys.argv[2]))
levels._FEWEST_VERTICES, levels._OVERHEAD = 20, -float("inf")
PAPER = {"method": "psvgd", "kernel": psvgd.gaussian_kernel}
SHORT = {"tolerance": 0.2, "n_particles": 8, "max_evaluations": 1500}


def in_order(space, row):
    indices, values = (np.concatenate(comm.allgather(each)) for each in (space.indices, row))
    return values[np.argsort(indices)].tolist()


def outcome(model, result):
    space = as_problem(model, accelerate=False).space
    vectors = result.particles[0], result.particles[-1], result.variance
    return [in_order(space, space.unwrap(each)) for each in vectors]


def solves():
    found = {}
    for name in ("layered", "nonlinear", "continuous", "cellwise", "anisotropic"):
        for accelerate in (True, False):
            target = as_problem(getattr(models, name)(comm=comm), accelerate)
            assert target.description.startswith("tuned") == accelerate, target.description
            points = draws(target, 2)
            values, gradients = target.evaluate(points)
            rows = [points[0], gradients[0], target.curvature(points[0], points)[1]]
            found[f"{name} {accelerate}"] = [
                list(values),
                *(in_order(target.space, r) for r in rows),
            ]
    return found


def runs():
    found = {}
    for name, build, cells, options in [
        ("psvgd", models.darcy, 4, {**PAPER, "n_particles": 16, "max_iterations": 4}),
        ("levels", models.layered, 12, SHORT),
        ("length", models.linear, 3, {"correlation_length": "unknown", **SHORT}),
    ]:
        result = sample(model := build(cells, comm), **options)
        assert (result.n_coarse_evaluations > 0) == (name == "levels")
        found[name] = outcome(model, result)
    return found


def stored():
    """Begin a run in a folder, and save another result there; or else take both up."""
    folder, model = Path(sys.argv[3]), models.darcy(4, comm)
    options = {"tolerance": 0.1, "n_particles": 16, "checkpoint": folder / "run.ckpt"}
    if sys.argv[4] == "begin":
        (result := sample(model, method="laplace")).save(folder / "result.h5")
        with pytest.raises(InterruptedError):
            sample(model, monitor=models.interruption(100), **options)
        return {"result": outcome(model, result)}
    loaded = psvgd.load(folder / "result.h5", model)
    resumed, whole = sample(model, **options), sample(model, **options | {"checkpoint": None})
    runs = {"result": loaded, "resumed": resumed, "whole": whole}
    return {name: outcome(model, each) for name, each in runs.items()}


def refusals():
    vertices = [(x, y) for x in np.arange(1, 6) / 6 for y in np.arange(1, 6) / 6]
    many = np.random.default_rng(0).random((50, 2))
    found = []
    for ghosts, wells in ((GhostMode.shared_facet, many), (GhostMode.none, vertices)):
        model = models.on(models.square(6, comm, ghost_mode=ghosts), wells=wells)
        ones, sums = model.misfit.B.createVecs()
        ones.set(1.0)
        model.misfit.B.mult(ones, sums)
        assert max(comm.allgather(sums.array.max())) > 1.5
        try:
            sample(model)
        except psvgd.InputError as error:
            found += MPI.COMM_WORLD.allgather(str(error))
    return found


figures = globals()[job]()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(figures))
