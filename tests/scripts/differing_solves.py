"""Accelerated solves that differ at the posterior, on either grid of two processes."""

import dolfin as dl
import hippylib as hp
import models
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

for per_mesh in (1, 2):
    comm = psvgd.mesh_communicator(per_mesh)
    model = models.with_data_far_out(lambda m: 20.0 * (m.max() > 1), comm)
    result = sample(model, n_particles=16, max_evaluations=400)
    assert any("began again" in text for text in result.warnings)
    exact = models.with_data_far_out(lambda m: 20.0, comm)
    expected = sample(exact, n_particles=16, max_evaluations=400)
    assert not any("began again" in text for text in expected.warnings)
    assert (result.mean - expected.mean).norm("l2") < 0.2 * expected.variance.sum() ** 0.5

    model = models.plain(models.square(comm))
    model.misfit = hp.ContinuousStateObservation(model.prior.Vh, dl.ds, None, None, 1.0)
    assert as_problem(model).noise.n_observations == 16
