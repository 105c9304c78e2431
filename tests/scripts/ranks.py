"""Run every method on a small model, save the results, and check them on every rank."""

import sys
from pathlib import Path

import numpy as np
import support

import hippylib_psvgd as psvgd

kind, ranks_per_mesh, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
if kind == "array":
    model = support.Separable(support.skewed, informed=2, size=3).model
elif kind == "stock":  # As most scripts do, it builds its mesh on COMM_WORLD.
    import models

    model = models.advection()
elif kind == "heat":
    import models

    model = models.time_dependent(comm=psvgd.mesh_communicator())
else:
    from hippylib_psvgd.problems import elliptic

    model = elliptic.build(8, comm=psvgd.mesh_communicator(ranks_per_mesh))

for method in sys.argv[4:]:
    options = {
        "n_particles": 13,
        "max_evaluations": {"stock": 300, "heat": 80}.get(kind, 900),
        "max_iterations": 12,
    }
    if method == "two":
        options |= {"method": "psvgd", "n_particles": 2}
    if method == "paper":
        options |= {"method": "psvgd", "kernel": psvgd.gaussian_kernel}
    if method == "psvgd":  # Enough for a shear, and for its chains.
        options |= {"n_particles": 33, "max_evaluations": 1200, "max_iterations": 30}
    result = support.sample(model, **{"method": method, **options})
    result.save(folder / f"{method}.h5")
    first = result.expectation(lambda m: m.sum()).mean
    again = psvgd.load(folder / f"{method}.h5", model)
    assert again.expectation(lambda m: m.sum()).mean == first
    assert np.isclose(again.particles[1].sum(), result.particles[1].sum())
    assert np.isclose(again.draws(2)[1].sum(), result.draws(2)[1].sum())
    if method == "laplace":
        assert np.isclose(again.map_point.sum(), result.mean.sum())
    assert result.to_arviz([2, 0]).posterior.sizes["dof"] == 2
