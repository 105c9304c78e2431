"""The check of the fit, for each law of noise that is known."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
from scipy import stats
from support import sample

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.misfit import parts_of
from hippylib_psvgd.fem import StudentMisfit
from hippylib_psvgd.problems import linear


def student(space, state, random, factor):
    observe = models.observer(space, np.linspace(0.2, 0.9, 12)[:, None])
    data = observe * state
    data[:] = data.get_local() + factor * 0.01 * random.standard_t(4, 12)
    return StudentMisfit(observe, data, 0.01**2)


def multiplicative(space, state, random, factor):
    observe, shape = models.observer(space, np.linspace(0.2, 0.9, 12)[:, None]), 900 / factor**2
    data = observe * state
    data[:] = data.get_local() * random.gamma(shape, 1 / shape, 12)
    return hp.MultDiscreteStateObservation(observe, data, 900.0)


def continuous(space, state, random, factor):
    misfit = hp.ContinuousStateObservation(space, dl.dx, None, state.copy(), 0.01**2)
    white = np.linalg.solve(np.linalg.cholesky(misfit.W.array()).T, random.normal(size=space.dim()))
    misfit.d[:] = state.get_local() + factor * 0.01 * white
    return misfit


def steady(observe, random, factor):
    space = models.space(dl.UnitIntervalMesh(6))
    problem = models.problem_of(space, space, models.source)
    prior = hp.LaplacianPrior(space, 1e4, 1e5)
    misfit = observe(space, models.state_at(problem, prior, 0.0), random, factor)
    return hp.Model(problem, prior, misfit)


every_law = pytest.mark.parametrize("observe", [student, multiplicative, continuous])


@every_law
def test_p_values_are_uniform_for_data_that_follow_the_law(observe):
    random, p_values = np.random.default_rng(0), []
    model = steady(observe, random, 1)
    space, state = model.prior.Vh, models.state_at(model.problem, model.prior, 0.0)
    for _ in range(300):
        model.misfit = observe(space, state, random, 1)
        noise, cost = parts_of(model.misfit, state)[0].noise, model.misfit.cost([state, None, None])
        p_values.append(noise.check(noise.excess_misfits(-np.array([cost])))[1])
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


@every_law
@pytest.mark.parametrize("factor", [1, 20])
def test_a_run_says_whether_the_stated_noise_explains_the_residuals(observe, factor):
    model = steady(observe, np.random.default_rng(0), factor)
    result = sample(model, n_particles=16, max_evaluations=1000, tolerance=0.2)
    assert result.fit.ok == (factor == 1)
    text = " ".join(result.warnings)
    assert ("rules out" in text) == (factor > 1)
    assert "unknown" not in text


def test_a_robust_run_counts_the_wells_that_it_sets_aside():
    model = linear.build(8, noise=0.01)
    model.misfit.d[:] = model.misfit.d.get_local() + 50 * (np.arange(15) % 3 > 0)
    model.misfit = StudentMisfit(model.misfit.B, model.misfit.d, model.misfit.noise_variance)
    result = sample(model, n_particles=16, tolerance=0.2)
    assert result.fit.outliers == [10, 15]
    assert "10 of the 15 observations" in str(result)


def test_the_times_of_a_time_dependent_misfit_may_have_different_laws():
    model, random = models.time_dependent(), np.random.default_rng(0)
    states = models.state_at(model.problem, model.prior, 0.5).data
    parts = [student(model.prior.Vh, states[1], random, 1)]
    parts.append(continuous(model.prior.Vh, states[2], random, 30))
    model.misfit = hp.MisfitTD(parts, model.problem.times[1:])
    result = sample(model, n_particles=16, max_evaluations=600)
    assert result.summary()["n_observations"] == 12 + 7
    assert (result.fit.ok, result.fit.noise_laws) == (False, ["Student-t", "white"])


def test_a_continuous_observation_counts_only_what_it_sees():
    model = models.plain()
    space = model.prior.Vh
    u, v = dl.TrialFunction(space), dl.TestFunction(space)
    for form, walls, count in [
        (u * v * dl.ds, None, 16),
        (u * v * dl.dx, model.problem.bc0, 20),
        (dl.inner(dl.grad(u), dl.grad(v)) * dl.dx, None, 24),
    ]:
        model.misfit = hp.ContinuousStateObservation(space, None, walls, None, 1.0, form)
        assert as_problem(model, accelerate=False).noise.n_observations == count
