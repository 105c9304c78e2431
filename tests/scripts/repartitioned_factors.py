"""Resume runs with unknown factors on a mesh that is split in another way."""

import sys
from pathlib import Path

import dolfin as dl
import models
import numpy as np
from support import sample

import hippylib_psvgd as psvgd

SHARED, WHOLE = dl.MPI.comm_world, psvgd.mesh_communicator()
UNKNOWN = dict.fromkeys(["noise", "prior_scale", "correlation_length"], "unknown")
WELLS = np.random.default_rng(0).uniform(0.1, 0.9, (40, 2))


def answers(comm, name, unknown):
    model = models.plain(models.square(comm, 3), points=WELLS, noise=0.02)
    # The order of the observations follows the partition, so their noise goes by their place.
    x = dl.interpolate(dl.Expression("x[0]", degree=1, mpi_comm=comm), model.prior.Vh)
    noise = 0.03 * np.sin(900 * (model.misfit.B * x.vector()).get_local())
    dl.as_backend_type(model.misfit.d).vec().array[:] += noise
    path = Path(sys.argv[1]) / name
    result = sample(model, **unknown, n_particles=8, max_evaluations=300, checkpoint=path)
    factors = [each.mean for each in result.hyperparameters.values()]
    return [result.n_evaluations, result.mean.sum(), result.variance.sum(), *factors]


for i, (first, second, unknown) in enumerate(
    [(SHARED, WHOLE, UNKNOWN), (WHOLE, SHARED, UNKNOWN), (SHARED, WHOLE, {"noise": "unknown"})]
):
    written, read = (answers(comm, f"{i}.ckpt", unknown) for comm in (first, second))
    np.testing.assert_allclose(read, written, rtol=1e-4, equal_nan=False)
