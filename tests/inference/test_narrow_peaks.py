"""Narrow peaks that no ascent feels from afar, and how wide the search for them was."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
from scipy import stats
from support import LinearGaussian, Separable, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd import gaussian_kernel
from hippylib_psvgd.fem import StudentMisfit


def turned(parts, size, turn=True):
    """Return a model that is a sum of functions of orthogonal coordinates, and the first axis."""
    axes = np.linalg.qr(np.random.default_rng(5).normal(size=(size, size)))[0]
    axes = axes if turn else np.eye(size)

    def log_likelihood(x):
        values, slopes = np.zeros((2, *x.shape))
        for columns, function in parts:
            value, slope = function((x @ axes)[:, columns])
            values[:, columns] += value
            slopes[:, columns] += slope
        return values.sum(axis=1), slopes @ axes.T

    prior = psvgd.GaussianPrior(np.zeros(size), 1.0)
    return psvgd.ArrayModel(log_likelihood, prior, batched=True), axes[:, 0]


def reading_or_outlier(datum, noise=0.001):
    def function(u):
        good = np.log(0.95) + stats.norm.logpdf(u, datum, noise)
        either = np.logaddexp(good, np.log(0.005))
        return either, np.exp(good - either) * (datum - u) / noise**2

    return function


def gaussian(u):
    return -0.5 * (u - 1) ** 2, 1 - u


def bent(u):
    h = u + 0.3 * np.sin(u + 1)
    return -2 * h**2, -4 * h * (1 + 0.3 * np.cos(u + 1))


def mean_of(*functions):
    return Separable(lambda u: np.sum([each(u) for each in functions], axis=0), size=1).mean[0]


@pytest.mark.parametrize(
    ("datum", "others", "size", "turn"),
    [
        (1.5, [], 1, False),
        (1.5, [([1], gaussian)], 2, False),
        (0.1, [([1], gaussian)], 2, False),
        (1.5, [([1, 2], bent)], 20, True),
        (1.5, [([0, 1], gaussian)], 3, True),
    ],
    ids=["alone", "beside another", "at the prior's mean", "turned", "in an informed direction"],
)
def test_a_precise_reading_that_may_be_an_outlier_is_found(datum, others, size, turn):
    reading = reading_or_outlier(datum)
    model, axis = turned([([0], reading), *others], size, turn)
    exact = mean_of(reading, *(function for columns, function in others if 0 in columns))
    for seed in range(2):
        result = sample(model, tolerance=0.1, seed=seed)
        first = result.expectation(lambda x: x @ axis)
        assert result.converged
        assert first.mean == pytest.approx(exact, abs=0.08)
        assert first.variance < 0.3


def test_three_such_readings_are_all_fitted():
    reading = reading_or_outlier(1.5)
    result = sample(turned([([0, 1, 2], reading)], 4, turn=False)[0], tolerance=0.1)
    assert result.mean[:3] == pytest.approx(mean_of(reading), abs=0.08)


@pytest.mark.parametrize("method", ["laplace", "transport", "psvgd", "svgd"])
def test_a_method_that_cannot_weigh_the_peak_says_that_it_is_there(method):
    model = turned([([0], reading_or_outlier(1.5)), ([1], gaussian)], 2, turn=False)[0]
    kernel = gaussian_kernel if method == "psvgd" else None
    result = sample(model, method=method, kernel=kernel, tolerance=0.3, max_iterations=30)
    assert not result.converged
    assert "another mode" in " ".join(result.warnings)


@pytest.mark.parametrize("method", ["auto", "laplace", "transport", "psvgd"])
def test_a_likelihood_that_was_flat_everywhere_is_not_trusted(method):
    model = turned([([0], reading_or_outlier(1.5, noise=1e-12))], 2)[0]
    result = sample(model, method=method, tolerance=0.3, max_iterations=5)
    assert "flat wherever the run looked" in " ".join(result.summary()["problems"])


@pytest.mark.parametrize(("size", "others"), [(12, gaussian), (12, bent), (40, bent)])
def test_a_narrow_mode_is_found_among_many_informed_directions(size, others):
    def two_modes(u):
        wide, narrow = stats.norm.logpdf(u, 0.3, 0.3), stats.norm.logpdf(u, 2, 0.01) + 2.4
        total = np.logaddexp(wide, narrow)
        shares = np.exp(wide - total), np.exp(narrow - total)
        return total, shares[0] * (0.3 - u) / 0.3**2 + shares[1] * (2 - u) / 0.01**2

    model, axis = turned([([0], two_modes), (slice(1, None), others)], size)
    results = [sample(model, tolerance=0.1, seed=seed) for seed in range(4)]
    assert all(result.converged for result in results)
    assert [each.mean @ axis for each in results] == pytest.approx(
        [mean_of(two_modes)] * 4, abs=0.2
    )


def test_a_precise_reading_that_student_noise_discounts_is_found():
    Vh = models.space(dl.UnitIntervalMesh(6))
    problem, prior = models.problem_of(Vh, Vh, models.source), hp.LaplacianPrior(Vh, 0.5, 2.0)
    plain = models.observed(problem, prior, points=[[0.6]], noise=1.0)
    observe, data = plain.misfit.B, observe_at_mean(plain)
    row = models.cost_and_gradient(plain, 0.0)[1] / (data[0] - plain.misfit.d[0])
    covariance = np.linalg.inv(models.dense(prior.R.mult, prior.mean))
    deviation = np.sqrt(row @ covariance @ row)
    # Eight prior deviations off: 1e-12 as much mass stays near the prior's mean as fits it.
    data[0] += 8 * deviation
    model = hp.Model(problem, prior, StudentMisfit(observe, data, (1e-5 * deviation) ** 2))
    result = sample(model, tolerance=0.1)
    assert result.converged
    assert row @ result.mean.get_local() == pytest.approx(8 * deviation, rel=1e-3)


def observe_at_mean(model):
    return model.misfit.B * models.state_at(model.problem, model.prior, shift=0.0)


@pytest.mark.parametrize("n_observations", [3, 25])
def test_the_summary_says_how_wide_the_search_was(n_observations):
    result = sample(LinearGaussian(n_observations=n_observations).model)
    assert result.summary()["mode_search"]["probes"] == 512
    assert "512 probes of the prior" in str(result)
