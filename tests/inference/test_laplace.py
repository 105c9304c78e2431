"""The method "laplace", its verdict, and the same answer from a run that is cut short."""

import models
import numpy as np
import pytest
import scipy.stats
from references import Reference
from scipy.optimize import brentq
from support import LinearGaussian, Separable, errors, sample, skewed

import hippylib_psvgd as psvgd


def laplace(model, **options):
    return sample(model, method="laplace", **options)


def bent(strength):
    return lambda x: (
        -2 * (x - 1) ** 2 - strength * np.exp(x),
        -4 * (x - 1) - strength * np.exp(x),
    )


def test_a_gaussian_posterior_is_found_exactly_and_trusted():
    problem = LinearGaussian()
    result = laplace(problem.model)
    assert result.converged
    assert max(errors(result, problem.mean, problem.variance)) < 1e-5
    assert result.map_point == pytest.approx(result.mean, abs=1e-6)
    assert result.summary()["laplace"] == {"n_draws": 64, "effective_draws": pytest.approx(64)}
    predictive = problem.matrix @ problem.prior_covariance @ problem.matrix.T + 0.01 * np.eye(6)
    law = scipy.stats.multivariate_normal(problem.matrix @ problem.prior_mean, predictive)
    constant = -3 * np.log(2 * np.pi * 0.01)
    assert result.log_evidence().mean + constant == pytest.approx(
        law.logpdf(problem.data), abs=1e-3
    )


def test_it_is_the_gaussian_at_the_mode_and_not_the_posterior():
    function = bent(3.0)
    mode = brentq(lambda x: function(x)[1] - x, -5, 5)
    result = laplace(Separable(function).model)
    assert result.map_point[0] == pytest.approx(mode, abs=0.002)
    assert result.variance[0] == pytest.approx(1 / (5 + 3 * np.exp(mode)), rel=0.002)


def test_a_stock_model_gives_its_own_mode_and_the_trace_that_hippylib_defines():
    space = models.space(models.square())
    problem = models.problem_of(space, space, models.source)
    model = models.observed(problem, models.narrow_prior(space))
    result = laplace(model)
    assert result.converged
    assert max(errors(result, *models.laplace(model))) < 0.005
    assert result.summary()["covariance_trace"] == pytest.approx(
        result.to_gaussian().trace(method="Exact")[0], rel=0.02
    )


@pytest.mark.parametrize("strength", [0.05, 0.5, 3.0])
def test_the_stated_distance_is_near_the_true_one(strength):
    problem, ratios = Separable(bent(strength), informed=4, size=4), []
    for seed in range(5):
        result = laplace(problem.model, seed=seed, tolerance=0.001)
        ratios.append(
            result.diagnostics.mean_error / errors(result, problem.mean, result.variance)[0]
        )
        assert not result.converged
    assert min(ratios) > 0.7
    assert max(ratios) < (1.5 if strength > 0.1 else 4)  # 64 draws vouch for no less than 1/64.


def test_a_slight_bend_is_within_the_tolerance():
    problem = Separable(bent(0.05), size=2)
    results = [laplace(problem.model, seed=seed) for seed in range(3)]
    assert all(result.converged for result in results)
    assert max(errors(results[0], problem.mean, problem.variance)) < 0.05


def twins(x):
    return -50 * (np.abs(x) - 1) ** 2, -100 * (np.abs(x) - 1) * np.sign(x)


def plateau(x):
    peak = np.exp(-200 * x**2)
    return np.log(peak + 1e-4), -400 * x * peak / (peak + 1e-4)


DECEIVERS = {
    "skewed": skewed,
    "two exactly Gaussian modes": twins,
    "a plateau beyond the draws": plateau,
    "a wall": lambda x: (np.where(x > 1.7, np.nan, -2 * (x - 1) ** 2), -4 * (x - 1)),
    "a jump": lambda x: (-2 * (x - 1) ** 2 - 3.0 * (x > 1.7), -4 * (x - 1)),
    "a mode on a wall": lambda x: (np.where(x > 0.5, np.nan, -2 * (x - 1) ** 2), -4 * (x - 1)),
}


@pytest.mark.parametrize("name", DECEIVERS)
def test_a_posterior_beyond_the_tolerance_is_never_called_converged(name):
    problem = Separable(DECEIVERS[name], size=1)
    for seed in range(5):
        result = laplace(problem.model, seed=seed)
        assert max(errors(result, problem.mean, problem.variance)) > 0.05
        assert not result.converged
        assert result.warnings


def test_a_mapped_prior_gives_the_moments_of_the_mapped_gaussian():
    def log_likelihood(x):  # Gaussian in log x, so the posterior is log-normal.
        return -2 * (np.log(x[0]) - 1) ** 2, -4 * (np.log(x) - 1) / x

    prior = psvgd.IndependentPrior(scipy.stats.lognorm(1.0), size=1)
    result = laplace(psvgd.ArrayModel(log_likelihood, prior))
    exact = scipy.stats.lognorm(0.2**0.5, scale=np.exp(0.8))
    assert result.converged
    assert max(errors(result, [exact.mean()], [exact.var()])) < 1e-3
    assert result.map_point[0] == pytest.approx(exact.median(), rel=1e-3)
    assert scipy.stats.kstest(np.ravel(result.draws(1000)), exact.cdf).pvalue > 1e-3


def test_the_distance_under_a_mapped_prior_is_in_the_users_variables():
    problem = Separable(bent(3.0), size=1)

    def log_likelihood(x):
        values, slopes = problem.function(np.log(x))
        return values[0], slopes / x

    model = psvgd.ArrayModel(log_likelihood, psvgd.IndependentPrior(scipy.stats.lognorm(1.0), 1))
    result = laplace(model, n_particles=1024)
    mean = problem.weights @ np.exp(problem.grid)
    variance = problem.weights @ (np.exp(problem.grid) - mean) ** 2
    assert result.mean_error[0] == pytest.approx(abs(result.mean[0] - mean), rel=0.25)
    assert result.variance_error[0] == pytest.approx(abs(result.variance[0] - variance), rel=0.25)


def test_start_takes_it_further_from_its_map_point():
    problem = Separable(skewed, informed=2, size=3)
    first = laplace(problem.model)
    assert np.mean(first.particles, axis=0) == pytest.approx(first.map_point)
    result = sample(problem.model, start=first, tolerance=0.03)
    assert result.converged
    assert max(errors(result, problem.mean, problem.variance)) < 0.1
    assert [row["phase"] for row in result.history].count("MAP") == 1


@pytest.mark.parametrize("budget", [40, 70, 150, 250])
def test_a_starved_run_says_so_and_goes_on(budget, tmp_path):
    problem, path = LinearGaussian(size=60, n_observations=40), tmp_path / "run.ckpt"
    short = laplace(
        problem.model, n_particles=16, tolerance=0.01, max_evaluations=budget, checkpoint=path
    )
    assert short.n_evaluations <= budget
    assert not short.converged
    assert len(short.particles) == 16
    longer = laplace(problem.model, tolerance=0.01, checkpoint=path)
    assert longer.converged
    assert max(errors(longer, problem.mean, problem.variance)) < 0.01


def test_a_coarse_model_is_refused():
    with pytest.raises(psvgd.InputError, match="coarse is for"):
        laplace(LinearGaussian().model, coarse=LinearGaussian().model)


def test_a_run_that_exhausts_its_budget_is_no_worse():
    reference = Reference("own_elliptic_8")

    def errors_of(result):
        found = reference.errors(result.mean, result.variance)
        return np.array([found["mean"], found["variance"]])

    first = errors_of(laplace(reference.model))
    for budget in (150, 800, 1300):
        results = [sample(reference.model, max_evaluations=budget, seed=seed) for seed in range(3)]
        assert not any(result.converged for result in results)
        assert np.all(np.max([errors_of(result) for result in results], axis=0) < 1.25 * first)
