"""A short run with a checkpoint: arguments are the folder, the interval and a solve's delay."""

import sys
import time
from pathlib import Path

import support

import hippylib_psvgd as psvgd

folder, interval, delay = Path(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
problem, calls = support.Separable(support.skewed, informed=3), 0


def likelihood(x):
    global calls
    calls += 1
    if calls == 100:
        (folder / "under way").touch()
    time.sleep(delay)
    value, gradient = problem(x[None])
    return value[0], gradient[0]


model = psvgd.ArrayModel(likelihood, problem.model.prior)
options = {"n_particles": 16, "max_evaluations": 6000, "tolerance": 1e-4}
result = psvgd.sample(
    model, checkpoint=folder / "run.ckpt", checkpoint_interval=interval, **options
)
result.save(folder / "result.h5", overwrite=True)
