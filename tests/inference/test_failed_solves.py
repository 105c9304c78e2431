"""A failed solve says nothing of the likelihood. Only -inf rules a point out."""

import numpy as np
import pytest
from support import Separable, errors, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.posterior import Posterior

PRIOR = psvgd.GaussianPrior(np.zeros(2), 1.0)
MEAN, VARIANCE = [0.8, 0.0], [0.2, 1.0]


def measured(x):
    return -2 * (x[0] - 1) ** 2, np.array([-4 * (x[0] - 1), 0.0])


def has_a_bug(x):
    raise ZeroDivisionError("the layer has no thickness")


FAILURES = {
    "ZeroDivisionError: the layer has no thickness": has_a_bug,
    "the log-likelihood was NaN": lambda x: (np.nan, x),
    "the log-likelihood was infinite": lambda x: (np.inf, x),
    "the gradient was not finite": lambda x: (measured(x)[0], np.nan * x),
}


def failing(where, failure=has_a_bug):
    return psvgd.ArrayModel(lambda x: failure(x) if where(x) else measured(x), PRIOR)


@pytest.mark.parametrize("cause", FAILURES)
def test_failures_within_the_posterior_deny_convergence_and_are_quoted(cause):
    result = sample(failing(lambda x: x[0] > 0.9, FAILURES[cause]), tolerance=0.1)
    (problem,) = result.summary()["problems"]
    assert problem.startswith("Solves fail where the posterior has weight")
    assert cause in problem


@pytest.mark.parametrize("method", ["auto", "dili", "laplace", "transport", "psvgd", "svgd"])
def test_no_method_trusts_a_posterior_whose_last_twentieth_fails(method):
    model = failing(lambda x: x[1] > 1.65)
    result = sample(model, method=method, tolerance=0.15, max_iterations=30)
    assert not result.converged
    assert "no thickness" in " ".join(result.warnings)


def test_failures_far_from_the_posterior_do_no_harm_and_are_quoted():
    result = sample(failing(lambda x: x[0] < -1.5), tolerance=0.03)
    assert result.converged
    assert max(errors(result, MEAN, VARIANCE)) < 0.03
    (note,) = result.warnings
    assert "next to no weight" in note
    assert "no thickness" in note


def test_a_rare_event_is_not_trusted_if_solves_fail_in_it():
    quantities = {"high": lambda x: x[1] > 2.5}
    result = sample(failing(lambda x: x[1] > 3.0), quantities=quantities, tolerance=0.05)
    assert "Solves fail" in result.warnings[0]


def test_a_coarse_model_does_not_hide_the_models_failures():
    coarse = psvgd.ArrayModel(measured, PRIOR)
    result = sample(failing(lambda x: x[0] > 1.4), coarse=coarse, tolerance=0.1)
    assert "no thickness" in result.summary()["problems"][0]


def test_a_checkpoint_keeps_the_failures(tmp_path):
    model, options = failing(lambda x: x[0] > 0.9), {"checkpoint": tmp_path / "c", "tolerance": 0.1}
    first, again = sample(model, **options), sample(model, **options)
    assert again.warnings == first.warnings
    assert not again.converged


@pytest.mark.parametrize("zero", [-np.inf, -1e300])
def test_a_likelihood_of_zero_cuts_the_posterior_off_and_is_no_failure(zero):
    problem = Separable(lambda x: (np.where(x > 1, zero, -2 * (x - 1) ** 2), -4 * (x - 1)))
    result = sample(problem.model, tolerance=0.02)
    assert result.converged
    assert result.diagnostics.n_failures == 0
    assert result.mean[0] == pytest.approx(problem.mean[0], abs=0.015)
    assert result.variance[0] == pytest.approx(problem.variance[0], rel=0.06)


@pytest.mark.parametrize("unknown", ["noise", "prior_scale"])
def test_unknown_factors_keep_a_wall_apart_from_a_failure(unknown):
    def walled(x):
        return (-np.inf, x) if x[0] > 0.9 else measured(x)

    model = psvgd.ArrayModel(walled, PRIOR, n_observations=1)
    result = sample(model, max_evaluations=3000, **{unknown: "unknown"})
    assert result.diagnostics.n_failures == 0
    assert max(x[0] for x in result.particles) <= 0.9


def jittery(size):
    random = np.random.default_rng(0)
    return psvgd.ArrayModel(lambda x: measured(x + size * random.normal(size=2)), PRIOR)


def test_a_likelihood_that_is_not_repeatable_is_named_and_the_adjoint_is_not_blamed(tmp_path):
    options = {"tolerance": 0.1, "max_evaluations": 3000}
    for check, size in ((True, 0.01), (False, 0.01), (True, 3e-5)):
        said = str(sample(jittery(size), check_gradient=check, **options))
        assert "between two calls" in said or (size < 0.01 and "auto: converged" in said)
        assert "adjoint" not in said
        assert "gradient is off" not in said
    sample(model := jittery(0.01), checkpoint=tmp_path / "c", **options)
    with pytest.raises(psvgd.InputError, match="between two calls"):
        sample(model, checkpoint=tmp_path / "c", **options)


def test_a_trace_of_jitter_does_not_excuse_a_wrong_gradient():
    inner = jittery(1e-8).log_likelihood_and_gradient
    model = psvgd.ArrayModel(lambda x: (inner(x)[0], 2 * measured(x)[1]), PRIOR)
    assert "The gradient is wrong" in sample(model).warnings[0]


def test_a_step_that_runs_away_is_not_the_models_failure():
    posterior = Posterior(as_problem(failing(lambda x: not abs(x[0]) < 3)), None)
    solved = posterior.evaluate(np.array([[0.5, 0], [1e3, 0], [np.nan, 0], [4, 0]]))
    assert solved.failed.tolist() == [False, True, True, True]
    assert posterior.count.n_failures == 1
