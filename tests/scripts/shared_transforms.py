"""Check that transforms give on a shared mesh what they give on one process's own."""

from functools import partial

import dolfin as dl
import hippylib as hp
import models
import numpy as np
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.fem import StudentMisfit
from hippylib_psvgd.inference.approximate.linearisation import linearise
from hippylib_psvgd.inference.ledger import Count
from hippylib_psvgd.model.hyperparameters.fitting import fitted_coordinates
from hippylib_psvgd.model.hyperparameters.unknowns import hierarchy_of, with_unknowns

WELLS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))


def fitted(factors):
    return fitted_coordinates(factors, partial(linearise, count=Count()))


def answers(comm):
    model = models.plain(models.square(comm, 6), points=WELLS, noise=0.02)
    rough = dl.Expression("0.03 * sin(900 * x[0] * x[1])", degree=1, mpi_comm=comm)
    model.misfit.d.axpy(1.0, model.misfit.B * dl.interpolate(rough, model.prior.Vh).vector())
    high = dl.interpolate(dl.Expression("0.2 + x[0]", degree=1, mpi_comm=comm), model.prior.Vh)
    misfit = StudentMisfit(model.misfit.B, model.misfit.d, 0.02**2)
    robust = psvgd.bounded(hp.Model(model.problem, model.prior, misfit), -0.1, high.vector())
    result = sample(robust, n_particles=8, max_evaluations=60, method="psvgd", max_iterations=2)
    found = [result.mean.sum(), result.expectation(lambda m: m.max()).mean]

    unknown = dict.fromkeys(["noise", "prior_scale", "correlation_length"], "unknown")
    target = with_unknowns(as_problem(model), fitted, **unknown)
    points = target.prior.mean + target.prior.draw([np.random.default_rng(0)])
    values, gradients = target.evaluate(points)
    factors = [each[0] for each in hierarchy_of(target).values(points).values()]
    sums = target.space.sum(np.array([gradients[0] @ points[0], target.parameters(points).sum()]))
    inferred = sample(model, **unknown, n_particles=8, max_evaluations=640)
    assert inferred.variance.sum() > 1e-3
    found += [inferred.variance.sum(), inferred.hyperparameters["prior_scale"].mean]
    options = {"noise": "unknown", "n_particles": 8, "max_evaluations": 300}
    warm = sample(model, start=inferred, **options)
    assert hierarchy_of(with_unknowns(as_problem(model), fitted, noise="unknown"))
    found += [warm.mean.sum(), warm.to_gaussian().d.max()]
    return [*found, values[0], *factors, *sums]


shared, whole = answers(dl.MPI.comm_world), answers(psvgd.mesh_communicator())
np.testing.assert_allclose(shared, whole, rtol=1e-4, equal_nan=False)
