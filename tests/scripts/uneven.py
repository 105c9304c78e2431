"""Print the work that each rank gets when every other particle is ten times as slow."""

import time

import numpy as np
from mpi4py import MPI

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.posterior import Posterior

work = []


def likelihood(x):
    work.append(x[0])
    time.sleep(0.01 * x[0])
    return 0.0, 0 * x


model = psvgd.ArrayModel(likelihood, psvgd.GaussianPrior(np.zeros(2), 1.0))
posterior = Posterior(as_problem(model), MPI.COMM_WORLD)
for _ in range(2):
    work.clear()
    posterior.evaluate(np.tile([[10.0], [1.0]], (8, 1)))
    shares = MPI.COMM_WORLD.gather(sum(work))
    if shares:
        print(max(shares) / sum(shares))
