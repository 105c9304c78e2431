"""Ask a result that a lone process saves: the arguments are a folder, and the processes a mesh."""

import sys
from pathlib import Path

import numpy as np
import support
from mpi4py import MPI

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.problems import elliptic

folder, size = Path(sys.argv[1]), MPI.COMM_WORLD.size
wells, noise = elliptic.grid_points(2, 2)[::-1] + 0.01, np.array([0.1, 0.2, 0.15, 0.3])
data = {"points": wells, "values": wells[:, 1] + 0.03, "noise": noise}
model = elliptic.build(6, **data, comm=psvgd.mesh_communicator(int(sys.argv[2])))
if size == 1:
    support.sample(model, tolerance=0.1).save(folder / "result.h5")
result = psvgd.load(folder / "result.h5", model)
plan = result.next_observations(elliptic.grid_points(3, 2), 0.05, [0.4, 0.3], count=2)
left_out = result.leave_one_out(model.outflow("bottom"), max_evaluations=0)
assert np.allclose(left_out.observed, data["values"])
chance = result.probability([0.4, 0.3], above=0.35, tolerance=0.3)
if size > 1:
    plots.save_figures(result, folder, wells=wells, plan=plan)
    result.save_fields(folder / "fields.xdmf")
if MPI.COMM_WORLD.rank == 0:
    found = plan.chosen, plan.variances, left_out.mean, left_out.forecast_shifts, chance.mean
    np.savez(folder / f"{size}.npz", *found)
