"""The Student-t misfit, against scipy, finite differences, and a well that is far off."""

import hippylib as hp
import models
import numpy as np
import pytest
import scipy.stats
from hippylib import PARAMETER, STATE
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.fem import StudentMisfit
from hippylib_psvgd.problems import elliptic


def robust(model, outlier=0.0, well=0):
    gaussian, data = model.misfit, model.misfit.d.copy()
    data[well] += outlier * gaussian.noise_variance**0.5
    misfit = StudentMisfit(gaussian.B, data, gaussian.noise_variance)
    return hp.Model(model.problem, model.prior, misfit)


@pytest.fixture(scope="module")
def model():
    return robust(models.plain(), outlier=30.0)


def solved(model, parameter):
    x = model.generate_vector()
    x[PARAMETER][:] = parameter
    model.solveFwd(x[STATE], x)
    model.solveAdj(x[hp.ADJOINT], x)
    return x


def hessian(model, parameter, gauss_newton):
    model.setPointForHessianEvaluations(solved(model, parameter), gauss_newton)
    return models.dense(hp.ReducedHessian(model, misfit_only=True).mult, model.prior.mean)


def test_the_cost_is_scipys_log_density_less_its_peak(model):
    x, noise = solved(model, 0.0), scipy.stats.t(4, scale=0.1)
    errors = (model.misfit.B * x[STATE] - model.misfit.d).get_local()
    assert model.misfit.cost(x) == pytest.approx(np.sum(noise.logpdf(0) - noise.logpdf(errors)))


def test_the_gradient_and_the_full_hessian_match_finite_differences(model):
    point, step = 0.1 * np.random.default_rng(0).normal(size=(2, 25))
    ahead, behind = (models.cost_and_gradient(model, point + h * step) for h in (1e-4, -1e-4))
    slope, bend = ((a - b) / 2e-4 for a, b in zip(ahead, behind, strict=True))
    assert models.cost_and_gradient(model, point)[1] @ step == pytest.approx(slope, rel=1e-6)
    assert hessian(model, point, False) @ step == pytest.approx(bend, abs=1e-6 * abs(bend).max())


def test_gauss_newton_is_the_gaussians_times_a_positive_weight_even_at_an_outlier():
    gaussian = models.plain(points=[[0.6, 0.6]])
    model = robust(gaussian, outlier=30.0)
    (residual,) = model.misfit.residuals(solved(model, 0.0))
    expected = 5 / (4 + residual**2) * hessian(gaussian, 0.0, True)
    assert hessian(model, 0.0, True) == pytest.approx(expected, abs=1e-10)


def test_it_serves_as_a_part_of_a_time_dependent_misfit():
    model = models.time_dependent()
    expected = as_problem(model).evaluate(np.zeros((1, 7)))
    model.misfit.misfits = [
        StudentMisfit(each.B, each.d, each.noise_variance, degrees_of_freedom=1e9)
        for each in model.misfit.misfits
    ]
    found = as_problem(model).evaluate(np.zeros((1, 7)))
    assert np.column_stack(found) == pytest.approx(np.column_stack(expected), rel=1e-6)


def test_one_well_in_fifty_off_by_thirty_deviations_barely_moves_the_mean():
    wells = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    gaussian = elliptic.build(8, points=wells)
    clean, spoilt = (sample(robust(gaussian, off), tolerance=0.03) for off in (0.0, 30.0))
    gaussian.misfit.d[0] += 30 * gaussian.noise
    fooled = sample(gaussian, tolerance=0.1, max_evaluations=3000)
    deviation = clean.variance.sum() ** 0.5
    assert (spoilt.mean - clean.mean).norm("l2") < 0.1 * deviation
    assert (fooled.mean - clean.mean).norm("l2") > 0.3 * deviation


@pytest.mark.parametrize(
    "options",
    [
        {"noise_variance": 0.0},
        {"noise_variance": "1"},
        {"degrees_of_freedom": -1},
        {"degrees_of_freedom": np.inf},
        {"data": np.zeros(4)},
    ],
)
def test_a_bad_argument_is_named(model, options):
    with pytest.raises(psvgd.InputError, match=next(iter(options))):
        StudentMisfit(model.misfit.B, **options)


def test_a_noise_level_that_was_never_set_is_named(model):
    with pytest.raises(psvgd.InputError, match="noise_variance"):
        sample(hp.Model(model.problem, model.prior, StudentMisfit(model.misfit.B)))
