"""Time, memory and traffic of one elliptic run. Start it under mpirun, on each number of processes:

    for k in 1 2 4 8 16 32; do mpirun -n $k python benchmarks/strong_scaling.py; done

Each run prints one line of JSON. `gradient`, `kernel` and `update` are the paper's three timings;
as there, `gradient` includes the eigenproblem.
"""

import argparse
import json
import resource
import time
import warnings
from functools import partial

import numpy as np
from mpi4py import MPI

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends.dolfin import fenics

fenics.require(MPI.COMM_WORLD)

from hippylib_psvgd.backends import as_problem  # noqa: E402
from hippylib_psvgd.inference.posterior import Posterior  # noqa: E402
from hippylib_psvgd.problems import elliptic, subsurface  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
for name, default in [
    ("cells", 128),
    ("dimension", 2),
    ("particles", 1024),
    ("iterations", 20),
    ("wells", 7),
    ("mesh-ranks", 1),
    ("coarse-cells", None),
    ("max-evaluations", None),
]:
    parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default}")
parser.add_argument("--method", default="psvgd")
parser.add_argument("--tolerance", type=float)
parser.add_argument("--iterative", action="store_true")
parser.add_argument("--subsurface", action="store_true", help="in place of the elliptic problem")
parser.add_argument("--levels", action="store_true", help="let sample make coarse levels")
arguments = parser.parse_args()
warnings.simplefilter("ignore", psvgd.ConvergenceWarning)  # The line says it.


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


comm = psvgd.mesh_communicator(arguments.mesh_ranks)
if arguments.subsurface:
    build, points = partial(subsurface.build, comm=comm), None
else:
    options = {"dimension": arguments.dimension, "iterative": arguments.iterative}
    build = partial(elliptic.build, comm=comm, **options)
    points = elliptic.grid_points(arguments.wells, arguments.dimension)
model = build(arguments.cells, points=points)
data = {"points": model.points, "values": model.values, "noise": model.noise}
before, peaks = megabytes(), []
target = as_problem(model)
evaluate = type(target).evaluate


def counted(problem, points):
    peaks.extend([megabytes()] * len(points) * (problem.forward is target.forward))
    return evaluate(problem, points)


def recorded(name):
    """Keep the size and the seconds of each call of this method, which works on a batch."""
    method, calls = getattr(Posterior, name), []

    def recording(*given, **options):
        began, found = time.perf_counter(), method(*given, **options)
        calls.append((len(found), time.perf_counter() - began))
        return found

    setattr(Posterior, name, recording)
    return calls


type(target).evaluate = counted
batches, prior_batches = recorded("evaluate"), recorded("apply")
result = psvgd.sample(
    target,
    coarse=build(arguments.coarse_cells, **data) if arguments.coarse_cells else arguments.levels,
    method=arguments.method,
    n_particles=arguments.particles,
    max_iterations=arguments.iterations,
    max_evaluations=arguments.max_evaluations,
    tolerance=arguments.tolerance,
    progress=False,
)
ranks = MPI.COMM_WORLD.gather((len(peaks), megabytes(), megabytes() - before))
if ranks:
    summary, counts = result.summary(), np.array(ranks)
    timings = summary["timings"]
    kept = ("converged", "seconds", "n_evaluations", "n_iterations", "rank", "dimension", "traffic")
    figures = {
        **{name: summary[name] for name in kept},
        "ranks": len(ranks),
        "timings": timings,
        "batches": [size for size, _ in batches],
        "prior_batches": [size for size, _ in prior_batches],
        "prior_seconds": sum(seconds for _, seconds in prior_batches),
        "gradient": timings["solves"] + timings["subspace"] + timings["prior"],
        "kernel": timings["kernel"],
        "update": timings["update"],
        "most_solves": counts[:, 0].max(),
        "fewest_solves": counts[:, 0].min(),
        "peak_mb": counts[:, 1].max(),
        "added_mb": counts[:, 2].max(),
        "peak_mb_by_quarter": [peaks[(len(peaks) - 1) * q // 4] for q in (1, 2, 3, 4)],
        "error": max(result.diagnostics.mean_error, result.diagnostics.variance_error),
    }
    print(json.dumps(figures))
