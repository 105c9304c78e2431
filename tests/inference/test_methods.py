"""Every method's answer, and whether it knows when to be trusted."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
from support import LinearGaussian, Separable, errors, sample, skewed

import hippylib_psvgd as psvgd

PAPER = {"method": "psvgd", "kernel": psvgd.gaussian_kernel}


@pytest.mark.parametrize(
    ("method", "limit"), [("auto", 1e-6), ("transport", 0.01), ("dili", 1e-6), ("psvgd", 1e-3)]
)
def test_linear_posterior_matches_closed_form(method, limit):
    problem = LinearGaussian()
    result = sample(problem.model, method=method)
    assert max(errors(result, problem.mean, problem.variance)) < limit
    assert result.rank == 6
    assert np.all(np.diff(result.eigenvalues) <= 0)
    assert result.converged


def test_the_papers_variant_misses_a_gaussian_and_says_so():
    problem = LinearGaussian()
    result = sample(problem.model, **PAPER)
    assert 0.05 < max(errors(result, problem.mean, problem.variance)) < 0.25
    assert result.rank == 6
    assert not result.converged


@pytest.mark.parametrize("n_particles", [8, 32, 512])
def test_a_skewed_posterior_matches_quadrature_with_few_or_many_particles(n_particles):
    problem = Separable(skewed, informed=4)
    result = sample(problem.model, n_particles=n_particles)
    assert result.converged
    assert len(result.particles) == n_particles
    assert max(errors(result, problem.mean, problem.variance)) < 0.025


def test_dili_matches_quadrature():
    problem = Separable(skewed, informed=2)
    result = sample(problem.model, method="dili", tolerance=0.03)
    assert result.converged
    assert result.to_arviz().posterior.sizes["chain"] == 1
    assert max(errors(result, problem.mean, problem.variance)) < 0.06


def test_two_standard_errors_cover_the_truth_over_40_seeds():
    problem = Separable(skewed, informed=3, size=6)
    truths = [problem.mean[0], problem.variance[0], problem.weights @ np.exp(problem.grid), 1.0]
    scores = []
    for seed in range(40):
        result = sample(problem.model, seed=seed, tolerance=0.03, n_particles=32)
        growth, outside = (result.expectation(f) for f in (lambda x: np.exp(x[0]), lambda x: x[5]))
        found = [result.mean[0], result.variance[0], growth.mean, outside.variance]
        stated = [
            result.mean_error[0],
            result.variance_error[0],
            growth.error,
            outside.variance_error,
        ]
        scores.append((np.array(found) - truths) / stated)
    assert np.all(np.mean(np.abs(scores) <= 2, axis=0) >= 0.85)
    assert np.all(np.std(scores, axis=0) > 0.6)  # Nor are the errors inflated.


def test_sharp_data_give_the_predictive_variance():
    problem = LinearGaussian(noise=1e-4)
    result = sample(problem.model)
    assert result.converged
    predicted = result.expectation(lambda x: problem.matrix @ x)
    exact = np.diag(problem.matrix @ problem.covariance @ problem.matrix.T)
    assert np.allclose(predicted.variance, exact, rtol=0.05, atol=0)


def test_the_data_and_not_the_particles_set_the_subspace_dimension():
    problem = LinearGaussian(size=160, n_observations=150, noise=0.01)
    result = sample(problem.model, n_particles=8)
    assert result.converged
    assert result.rank == 150
    assert max(errors(result, problem.mean, problem.variance)) < 0.02


def twin_modes(x):
    return -50 * (x * x - 1.5) ** 2, -200 * (x * x - 1.5) * x


@pytest.mark.parametrize("method", ["auto", "dili", "psvgd"])
@pytest.mark.parametrize("prior_mean", [0.0, 0.5, 1.0])
def test_two_modes_are_sampled_in_proportion(method, prior_mean):
    problem = Separable(twin_modes, prior_mean=prior_mean)
    result = sample(problem.model, method=method, tolerance=0.03)
    assert result.converged
    # pSVGD's map can span two like modes, and the search then has none to add.
    assert result.diagnostics.n_modes == 2 or (method, prior_mean) == ("psvgd", 0.0)
    assert abs(result.mean[0] - problem.mean[0]) < 4 * result.mean_error[0] < 0.35


@pytest.mark.parametrize("prior_mean", [0.0, 0.5, 1.0])
def test_the_transport_alone_distrusts_itself_with_two_modes(prior_mean):
    problem = Separable(twin_modes, prior_mean=prior_mean)
    result = sample(problem.model, method="transport", max_evaluations=8000)
    assert not result.converged
    assert any("mode" in each or "Stein discrepancy" in each for each in result.warnings)


def test_more_modes_than_can_be_weighed_are_not_called_converged():
    result = sample(Separable(twin_modes, informed=7, size=8).model, max_evaluations=30_000)
    assert not result.converged
    assert "kept finding new modes" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("method", "budget"),
    [*product(["auto", "psvgd"], [100, 300, 900]), ("transport", 100), ("transport", 300)],
)
def test_a_run_starved_of_evaluations_keeps_its_budget_and_says_so(method, budget):
    problem = Separable(skewed, informed=4)
    with pytest.warns(psvgd.ConvergenceWarning):
        result = sample(problem.model, method=method, n_particles=64, max_evaluations=budget)
    assert result.n_evaluations <= budget
    assert not result.converged
    assert "evaluations" in " ".join(result.warnings)


@pytest.mark.parametrize("options", [{"method": "transport"}, PAPER])
def test_too_few_particles_for_the_rank_are_named(options):
    result = sample(LinearGaussian(n_observations=25).model, n_particles=8, **options)
    assert result.diagnostics.rank_capped
    assert not result.converged
    assert any("cap the rank" in each for each in result.warnings)


def test_a_wrong_gradient_stops_the_run_or_is_corrected_for():
    problem = Separable(lambda x: (-50 * (x - 1) ** 2, -80 * (x - 1)))
    stopped = sample(problem.model)
    assert not stopped.converged
    assert "gradient is wrong" in stopped.warnings[0]
    assert stopped.n_evaluations < 100
    assert stopped.diagnostics.gradient_error == pytest.approx(0.2, rel=0.01)
    regardless = sample(problem.model, check_gradient=False)
    assert regardless.variance[0] == pytest.approx(problem.variance[0], rel=0.05)
    assert not sample(problem.model, method="transport", check_gradient=False).converged


def test_a_slightly_inexact_gradient_does_not_stop_or_bias_the_run():
    problem = Separable(lambda x: (-50 * (x - 1) ** 2, -96 * (x - 1)), size=1)
    result = sample(problem.model)
    assert result.converged
    assert "4.0% from finite differences" in str(result)
    assert result.variance[0] == pytest.approx(problem.variance[0], rel=0.03)


@pytest.mark.parametrize(("stated", "cause"), [(0.03, "too low"), (0.5, "too high")])
def test_a_noise_level_that_the_data_contradict_is_flagged(stated, cause):
    with pytest.warns(psvgd.ModelWarning, match=cause):
        result = sample(LinearGaussian(size=5, n_observations=60, stated_noise=stated).model)
    assert result.converged
    assert result.fit.ok is False
    assert cause in result.warnings[0]


def test_a_model_that_fits_gets_no_warning():
    result = sample(LinearGaussian(size=5, n_observations=60).model)
    assert result.fit.ok
    assert result.warnings == []


@pytest.mark.parametrize("method", ["auto", "transport", "dili", "psvgd", "svgd"])
def test_scattered_failures_do_not_poison_any_method(method):
    def flaky(x):
        if x[0] * 1e9 % 1 < 0.01:
            raise FloatingPointError
        return -2 * (x[0] - 1) ** 2, np.array([-4 * (x[0] - 1)])

    model = psvgd.ArrayModel(flaky, psvgd.GaussianPrior([0.0], 1.0))
    result = sample(model, method=method, max_iterations=60, tolerance=0.04)
    assert result.diagnostics.n_failures > 0
    assert max(errors(result, [0.8], [0.2])) < 0.12


def test_a_model_that_always_fails_is_refused():
    with pytest.raises(psvgd.InputError, match="fails, or gives NaN"):
        sample(psvgd.ArrayModel(lambda x: (np.nan, x), psvgd.GaussianPrior([0.0], 1.0)))


@pytest.mark.parametrize("method", ["auto", "transport", "dili", "psvgd"])
def test_data_that_inform_nothing_give_the_prior(method):
    problem = Separable(lambda x: (0 * x, 0 * x))
    result = sample(problem.model, method=method)
    assert result.rank == 0
    assert not result.eigenvalues.any()
    assert "data change nothing" in result.warnings[-1]
    assert max(errors(result, problem.mean, problem.variance)) < 1e-9


def test_two_particles_run_where_they_can_and_are_not_trusted():
    model = LinearGaussian().model
    result = sample(model, method="psvgd", n_particles=2)
    assert not result.converged
    assert np.isfinite(result.variance).all()
    with pytest.raises(psvgd.InputError, match="n_particles must be a whole number from 8"):
        sample(model, n_particles=2)


def from_identical_particles(problem, **options):
    start = sample(problem.model, n_particles=64, max_evaluations=100)
    start._record.particles[:] = problem.mean
    return sample(problem.model, n_particles=64, start=start, max_iterations=30, **options)


@pytest.mark.parametrize("method", ["auto", "transport", "psvgd"])
def test_identical_particles_are_parted(method):
    problem = LinearGaussian()
    result = from_identical_particles(problem, method=method)
    assert result.converged
    assert max(errors(result, problem.mean, problem.variance)) < 0.03


@pytest.mark.parametrize("options", [PAPER, {"method": "svgd"}])
def test_a_radial_kernel_cannot_part_identical_particles_and_says_so(options):
    result = from_identical_particles(LinearGaussian(), **options)
    assert np.all(result.variance < 1e-12)
    assert not result.converged


def test_the_kernel_can_be_replaced():
    def inverse_multiquadric(squared):
        scale = np.median(squared)
        return (1 + squared / scale) ** -0.5, -0.5 / scale * (1 + squared / scale) ** -1.5

    problem = LinearGaussian(size=3, n_observations=3)
    own, usual = (
        sample(problem.model, method="psvgd", n_particles=64, kernel=kernel)
        for kernel in (inverse_multiquadric, psvgd.gaussian_kernel)
    )
    assert errors(own, problem.mean, problem.variance)[1] < 0.25
    assert not np.allclose(own.variance, usual.variance, rtol=1e-3)


def test_the_papers_variant_obeys_both_stopping_rules():
    model, loose = LinearGaussian().model, PAPER | {"n_particles": 32}

    def rebuilds(**options):
        history = sample(model, **loose, **options).history
        return [i for i, row in enumerate(history) if "eigenvalues" in row], len(history)

    assert rebuilds(max_iterations=25) == ([0, 10, 20], 25)
    assert rebuilds(max_iterations=4, step_tolerance=100.0) == ([0, 1, 2, 3], 4)
    assert rebuilds(cycle_tolerance=100.0) == ([0], 10)


def test_memory_does_not_grow_with_the_iterations():
    model, peaks = Separable(skewed, size=500).model, []
    for budget in (6000, 18_000):
        tracemalloc.start()
        assert sample(model, tolerance=1e-6, max_evaluations=budget).n_evaluations > 0.9 * budget
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]


def test_the_monitor_is_averaged_over_the_particles():
    result = sample(LinearGaussian().model, method="transport", monitor=lambda x: x[:2])
    assert np.allclose(result.history[-1]["monitor"], np.mean(result.particles, axis=0)[:2])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "nuts"}, "method must be one of"),
        ({"n_particles": 10**6}, "16,384"),
        ({"n_particles": 64.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"max_evaluations": 5}, "does not pay"),
        ({"kernel": np.exp}, "has its own"),
        ({"method": "svgd", "kernel": np.exp}, "kernel must return"),
        ({"start": "run.h5"}, "start must be"),
        ({"monitor": 3}, "not a function"),
        ({"quantities": np.sum}, "dictionary from names"),
        ({"quantities": {"a": 3}}, "'a' is not a function"),
        ({"quantities": {"a": lambda x: np.nan}}, "'a' is not finite"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(psvgd.InputError, match=cause):
        sample(LinearGaussian().model, **options)


def test_a_run_past_the_memory_is_refused_at_once():
    model = psvgd.ArrayModel(lambda x: 1 / 0, psvgd.GaussianPrior(np.zeros(10**7), 1.0))
    with pytest.raises(psvgd.InputError, match="GB on each rank"):
        sample(model, n_particles=16_000)
