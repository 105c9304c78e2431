"""A user's script for `.ci/slurm`, which follows it and sets its pace by files.

It does not call `sample` while `hold` exists, and its solves are slow while `slow` exists. It
touches `built` when it has a model, and `iterated` after each iteration.
"""

import time
from pathlib import Path

import hippylib_psvgd as psvgd
from hippylib_psvgd.problems import elliptic


def note_iteration(_):
    Path("iterated").touch()
    return 0.0


def slow_cost(x):
    if Path("slow").exists():
        time.sleep(0.1)
    return usual_cost(x)


model = elliptic.build(12, comm=psvgd.mesh_communicator())
usual_cost, model.misfit.cost = model.misfit.cost, slow_cost
Path("built").touch()
while Path("hold").exists():
    time.sleep(0.1)
result = psvgd.sample(
    model,
    tolerance=0.006,
    checkpoint="run.ckpt",
    checkpoint_interval=1e6,  # Only a signal saves.
    monitor=note_iteration,
)
result.save("result.h5")
