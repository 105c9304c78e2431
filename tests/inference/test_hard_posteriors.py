"""Posteriors on which a sampler is easily wrong and confident. See benchmarks/calibration.py."""

import hard_posteriors as hard
import numpy as np
import pytest
from scipy import stats
from support import LinearGaussian, Separable, errors, n_probes, sample, skewed

import hippylib_psvgd as psvgd

NOT_SMOOTH = {
    "steep_level_set": "jumps",
    "penalty_wall": "wall",
    "wall": "a wall",
    "dropped_term": "gradient is off",
    "loose_gradient": "gradient is off",
}


@pytest.mark.parametrize("name", [name for name in hard.CASES if name != "high_rank"])
def test_a_hard_posterior_converges_to_the_right_value(name):
    f, dimension, exact = hard.CASES[name]()
    result = sample(hard.array_model(f, dimension), seed=1, tolerance=0.03)
    assert result.converged
    for (moment, i), right in exact.items():
        assert abs(getattr(result, moment)[i] - right) < 4 * getattr(result, f"{moment}_error")[i]
    assert NOT_SMOOTH.get(name, "") in " ".join(result.warnings)
    assert ("Plain averages" in " ".join(result.warnings)) == (name in NOT_SMOOTH)


@pytest.mark.parametrize("name", ["steep_level_set", "penalty_wall", "dropped_term", "narrow_mode"])
def test_rotating_and_rescaling_a_hard_posterior_hides_nothing(name):
    f, dimension, exact = hard.CASES[name]()
    model, back = hard.disguised(f, dimension, seed=0)
    result = sample(model, tolerance=0.03)
    (((_, i), right),) = exact.items()
    assert result.converged
    assert back(result.mean)[i] == pytest.approx(right, abs=0.09)


@pytest.mark.parametrize("seed", [204, 236, 249, 250, 275])
def test_a_short_run_allows_for_the_ends_of_a_ridge_that_it_has_not_reached(seed):
    f, dimension, exact = hard.banana()
    result = sample(hard.array_model(f, dimension), seed=seed, tolerance=0.05)
    assert result.converged
    assert abs(result.variance[1] - exact["variance", 1]) < 4 * result.variance_error[1]


def test_a_small_jump_in_an_otherwise_gaussian_posterior_is_noticed():
    problem = Separable(lambda x: (0.15 * (x > 0), 0 * x), size=3)
    result = sample(problem.model)
    assert abs(result.mean[0] - problem.mean[0]) < 4 * result.mean_error[0] < problem.mean[0]


def test_a_wall_far_out_in_a_gaussians_tail_is_noticed():
    problem = Separable(lambda x: (np.where(x > 2.3, -np.inf, 0.0), 0 * x), size=3)
    result = sample(problem.model)
    assert abs(result.variance[0] - problem.variance[0]) < 4 * result.variance_error[0] < 0.07


def test_a_thousand_informed_directions_take_few_gradients():
    f, dimension, exact = hard.high_rank()
    result = sample(hard.array_model(f, dimension))
    assert result.converged
    assert result.rank == 1000
    assert result.n_evaluations - n_probes(result) < 1900
    assert [result.variance[i] for _, i in exact] == pytest.approx(list(exact.values()), rel=1e-4)


def test_no_error_bar_claims_more_than_the_draws_can_show():
    result = sample(LinearGaussian().model)
    assert np.all(result.mean_error > np.sqrt(result.variance) / result.n_evaluations)
    assert np.all(result.variance_error > result.variance / result.n_evaluations)


def hessian_of(problem, factor=1.0):
    return lambda _, direction: factor * problem.matrix.T @ problem.matrix @ direction / 0.01


def test_an_array_models_hessian_actions_are_used_and_counted_apart():
    problem, calls = LinearGaussian(), []

    def action(point, direction):
        calls.append(point)
        return hessian_of(problem)(point, direction)

    result = sample(psvgd.ArrayModel(problem, problem.prior, batched=True, hessian_action=action))
    assert result.n_hessian_actions == len(calls) > 6
    assert max(errors(result, problem.mean, problem.variance)) < 1e-8


@pytest.mark.parametrize("factor", [0.0, 0.3, 4.0, 100.0, -1.0, np.nan])
def test_a_wrong_hessian_costs_time_and_not_correctness(factor):
    problem = LinearGaussian()
    action = hessian_of(problem, factor)
    result = sample(psvgd.ArrayModel(problem, problem.prior, batched=True, hessian_action=action))
    assert result.converged
    assert max(errors(result, problem.mean, problem.variance)) < 0.02


def test_repeated_eigenvalues_are_all_found():
    problem = Separable(lambda x: (-50 * (x - 1) ** 2, -100 * (x - 1)), informed=70, size=200)
    result = sample(problem.model)
    assert result.eigenvalues[: result.rank] == pytest.approx(np.full(70, 100.0))


def test_cost_follows_the_tolerance():
    model = Separable(skewed, informed=4).model
    results = (sample(model, tolerance=each) for each in (0.05, 0.005))
    loose, tight = (result.n_evaluations - n_probes(result) for result in results)
    assert 4 * loose < tight


def test_a_price_beyond_the_budget_is_told_early_with_the_tolerance_within_reach(capsys):
    model = Separable(skewed, informed=4).model
    result = psvgd.sample(model, tolerance=0.001, max_evaluations=30_000)
    assert "max_evaluations is 30,000. Within reach" in capsys.readouterr().err
    told = [row for row in result.history if row.get("reachable_tolerance")]
    assert told[0]["n_evaluations"] < 5000
    reached = max(result.diagnostics.mean_error, result.diagnostics.variance_error)
    assert 0.5 < told[-1]["reachable_tolerance"] / reached < 4


def test_chains_that_cannot_mix_are_given_up_early():
    def thin_ring(x):
        e = (np.hypot(x[:, :1], x[:, 1:]) - 1.5) / 1e-4
        return -0.5 * e[:, 0] ** 2, -e * x / np.hypot(x[:, :1], x[:, 1:]) / 1e-4

    result = sample(hard.array_model(thin_ring, 2), max_evaluations=200_000)
    assert not result.converged
    assert "stopped early" in result.warnings[0]
    assert result.n_evaluations < 0.7 * 200_000


GAUSSIAN = Separable(lambda x: (-0.5 * x**2, -x), size=3)


def beyond(chance):
    return lambda x: float(x[0] > stats.norm.isf(chance) * 0.5**0.5)


@pytest.mark.parametrize("chance", [1e-3, 1e-6])
def test_a_rare_event_gets_a_warning_and_an_error_that_covers_it(chance):
    with pytest.warns(psvgd.ConvergenceWarning, match="cannot resolve"):
        tail = sample(GAUSSIAN.model).expectation(beyond(chance))
    assert abs(tail.mean - chance) < 3 * tail.error


def test_a_quantity_given_up_front_is_drawn_for_until_it_is_resolved():
    result = sample(GAUSSIAN.model, quantities={"tail": beyond(1e-3), "two": lambda x: x[:2] ** 2})
    assert result.converged
    assert abs(result.quantities["tail"].mean - 1e-3) < 3 * result.quantities["tail"].error < 5e-4
    assert result.quantities["two"].mean == pytest.approx([0.5, 1.0], rel=0.03)


def test_a_quantity_beyond_the_budget_is_named():
    result = sample(GAUSSIAN.model, quantities={"tail": beyond(1e-6)}, max_evaluations=5000)
    assert not result.converged
    assert "'tail' has not met" in result.warnings[0]
