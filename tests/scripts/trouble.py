"""Go wrong on one rank, in the way that the first argument names."""

import sys
import time

import numpy as np
from mpi4py import MPI
from support import LinearGaussian, sample
from threadpoolctl import threadpool_info

import hippylib_psvgd as psvgd

trouble, rank, calls = sys.argv[1], MPI.COMM_WORLD.rank, 0
problem = LinearGaussian(seed=rank if trouble == "unlike data" else 0)


def likelihood(x):
    global calls
    calls += 1
    assert calls > 1 or all(pool["num_threads"] == 1 for pool in threadpool_info())
    # Every rank passes this count in the same batch, that of the starting particles.
    if calls > 16 and trouble in ("exception", "while others work", "everywhere"):
        if rank == 1 or trouble == "everywhere":
            raise KeyError("the user's own mistake")
        if trouble == "while others work":
            time.sleep(600)
    return problem(x)


model = psvgd.ArrayModel(likelihood, problem.prior)
if trouble == "in a mesh solve":
    import models

    model = models.overridden_solves()
    solve = model.problem.solveFwd
    model.problem.solveFwd = lambda *x: (likelihood(np.zeros(30)), solve(*x))
    trouble = "exception"
if trouble == "bad input":
    try:
        sample(model, n_particles=-1 if rank == 1 else 64)
    except psvgd.InputError as error:
        print(f"caught: {error}", flush=True)
    sys.exit()

result = sample(model, n_particles=96, max_evaluations=400)
if trouble == "after" and rank == 1:
    raise KeyError("the user's own mistake")
if trouble == "alone" and rank == 1:
    sys.exit()
result.expectation(np.sum)
