"""The MAP point, the draws, the information gained and the trace, against closed forms."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import xlogy
from support import LinearGaussian, Separable, sample, skewed

import hippylib_psvgd as psvgd


def information(problem):
    prior = scipy.stats.norm.pdf(problem.grid)
    weights = problem.weights
    return problem.informed * np.sum(xlogy(weights, weights * prior.sum() / prior))


def test_a_gaussian_posterior_has_its_closed_forms_also_once_stored(tmp_path):
    problem = LinearGaussian()
    result = sample(problem.model)
    result.save(tmp_path / "result.h5")
    ratio = np.linalg.solve(problem.prior_covariance, problem.covariance)
    shift = problem.mean - problem.prior_mean
    gain = np.trace(ratio) - len(ratio) - np.linalg.slogdet(ratio)[1]
    gain = (gain + shift @ np.linalg.solve(problem.prior_covariance, shift)) / 2
    for each in (result, psvgd.load(tmp_path / "result.h5")):
        assert each.map_point == pytest.approx(problem.mean, abs=1e-5)
        assert each.summary()["information_gain"] == pytest.approx(gain, rel=1e-4)
        assert each.summary()["covariance_trace"] == pytest.approx(problem.variance.sum(), rel=1e-4)
        assert np.array_equal(each.draws(2000), result.draws(2000))
    draws = np.array(result.draws(2000))
    assert len(np.unique(draws[:, 0])) > 1990  # Single precision may repeat a few.
    white = np.linalg.solve(np.linalg.cholesky(problem.covariance), (draws - problem.mean).T)
    assert np.abs(white @ white.T / 2000 - np.eye(30)).max() < 0.13


def test_the_map_point_is_the_highest_mode_and_the_draws_visit_both():
    def peaks(x):
        parts = np.array([np.exp(-50 * (x - 1) ** 2), 4 * np.exp(-1250 * (x + 1) ** 2)]) + 1e-300
        slopes = -100 * (x - 1) * parts[0] - 2500 * (x + 1) * parts[1]
        return np.log(parts.sum(axis=0)), slopes / parts.sum(axis=0)

    problem = Separable(peaks, size=2)
    for seed in range(3):
        result = sample(problem.model, tolerance=0.05, seed=seed)
        assert result.map_point == pytest.approx([-1, 0], abs=0.01)
        share = np.mean(np.array(result.draws(250))[:, 0] < 0)
        assert share == pytest.approx(problem.weights[problem.grid < 0].sum(), abs=0.1)
        assert result.summary()["information_gain"] == pytest.approx(information(problem), abs=0.15)


def test_with_a_coarse_model_they_are_the_fine_models(tmp_path):
    problem = Separable(skewed, size=1)
    coarse = Separable(lambda x: [part / 2 for part in skewed(x)], size=1)
    result = sample(problem.model, coarse=coarse.model)
    assert result.summary()["weight_variance"] is not None
    assert result.map_point == pytest.approx([problem.grid[problem.weights.argmax()]], abs=0.05)
    beyond = np.mean(np.ravel(result.draws(1000)) > 0.5)
    fine, rough = (each.weights[each.grid > 0.5].sum() for each in (problem, coarse))
    assert abs(beyond - fine) < abs(beyond - rough)
    gains = [information(each) for each in (problem, coarse)]
    assert abs(result.summary()["information_gain"] - gains[0]) < (gains[0] - gains[1]) / 2


def test_draws_that_the_fine_model_never_weighed_are_refused():
    coarse = Separable(lambda x: [part / 1.2 for part in skewed(x)], size=1).model
    result = sample(Separable(skewed, size=1).model, coarse=coarse, max_evaluations=130)
    with pytest.raises(psvgd.InputError, match="the coarse model's"):
        result.draws(10)


def test_an_unknown_prior_scale_has_draws_of_the_parameter_but_no_map_point():
    result = sample(LinearGaussian(size=5).model, prior_scale="unknown", tolerance=0.05)
    assert result.map_point is None
    assert result.summary()["information_gain"] is None
    assert result.summary()["covariance_trace"] == pytest.approx(result.variance.sum())
    draws = np.array(result.draws(250))
    assert np.all(np.abs(draws.mean(axis=0) - result.mean) < 0.3 * np.sqrt(result.variance))


def test_with_unknown_noise_the_map_point_is_that_of_the_marginal_posterior():
    def log_likelihood(x):
        return -0.5 * np.sum((data - x) ** 2), np.sum(data - x, keepdims=True)

    data, law = np.linspace(-3, 7, 12), scipy.stats.lognorm(1.0)
    model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior([0.0], 1.0), n_observations=12)
    x, s = np.linspace(-1, 3, 801), np.linspace(0.5, 20, 2000)[:, None]
    squares = np.sum((data[:, None] - x) ** 2, axis=0)
    density = np.sum(law.pdf(s) * s**-12 * np.exp(-squares / (2 * s**2) - x**2 / 2), axis=0)
    result = sample(model, noise=law, tolerance=0.05)
    assert result.map_point[0] == pytest.approx(x[density.argmax()], abs=0.05)


def test_a_stein_method_has_no_map_point_and_only_its_particles_as_draws():
    result = sample(LinearGaussian().model, method="transport", n_particles=16, max_iterations=2)
    assert result.map_point is None
    assert np.sort(result.draws(16), axis=0) == pytest.approx(
        np.sort(result.particles, axis=0), abs=1e-6
    )
    for n, cause in ((17, "keeps 16 draws"), (0, "at least 1"), (2.5, "whole"), (True, "whole")):
        with pytest.raises(psvgd.InputError, match=cause):
            result.draws(n)
