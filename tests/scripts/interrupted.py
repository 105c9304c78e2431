"""End a run with a checkpoint in three ways, each on the second process alone."""

import signal
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from support import Separable, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.parallel import failure

folder, rank = Path(sys.argv[1]), MPI.COMM_WORLD.rank
problem = Separable(skewed, informed=2, size=4)
options = {"n_particles": 32, "max_iterations": 25, "tolerance": 0.1}
signal.signal(signal.SIGINT, signal.default_int_handler)
failure._PATIENCE = 0.0  # So the first process's slow batches would outlast the usual wait.


def monitor(x):
    """Both processes call this after each iteration, so they agree on their number."""
    global n_calls
    n_calls += 1
    return 0.0


def likelihood(x):
    is_due = n_calls > 60
    if kind is KeyError and rank == 0 and is_due not in slept:
        slept.add(is_due)
        time.sleep(2)
    if rank == 1 and is_due:
        if kind is KeyError:
            raise KeyError
        if kind is RuntimeError:
            return np.full(len(x), np.nan), x
        signal.raise_signal(signal.SIGINT)
    return problem(x)


sample(problem.model, **options).save(folder / "whole.h5")
for kind in (KeyError, KeyboardInterrupt, RuntimeError):
    n_calls, slept = 0, set()
    model = psvgd.ArrayModel(likelihood, problem.model.prior, batched=True)
    try:
        sample(model, checkpoint=folder / kind.__name__, monitor=monitor, **options)
    except (kind, RuntimeError):
        print("caught", flush=True)
