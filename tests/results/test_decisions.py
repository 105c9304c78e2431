"""The three questions that follow a posterior, against closed forms, quadrature and reruns."""

import arviz
import numpy as np
import pytest
from scipy import stats
from support import SCRIPTS, LinearGaussian, Separable, run, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.results.decisions.chance import leads_to_all_of_it

PROBLEM, ROW = LinearGaussian(n_observations=40, noise=0.6), np.linspace(0, 1, 30) ** 2
COVARIANCE = PROBLEM.covariance
LINE = np.linspace(-8, 8, 1601)


def forecast(m):
    return ROW @ m


def linear_model(matrix, prior, data, noise):
    return psvgd.forward_model(lambda m: (matrix @ m, lambda w: w @ matrix), prior, data, noise)


def assert_covered(found, errors, exact, largest_error):
    misses = np.abs(found - exact) / errors
    assert misses.max() < 4
    assert misses.mean() < 1.6 or misses.size < 10
    assert np.all(errors < largest_error)


@pytest.fixture(scope="module")
def result():
    return sample(linear_model(PROBLEM.matrix, PROBLEM.prior, PROBLEM.data, PROBLEM.noise))


@pytest.fixture(scope="module")
def prior_result():
    """Three standard normal entries that the data do not touch, and a fourth."""
    prior = psvgd.GaussianPrior(np.zeros(4), 1.0)
    return sample(linear_model(np.eye(4)[3:], prior, [0.5], 1.0))


def test_a_gaussian_plan_has_the_closed_forms_variances_alone_and_together(result):
    noise, now, links = np.linspace(0.1, 0.5, 30), ROW @ COVARIANCE @ ROW, COVARIANCE @ ROW
    plan, readings = (
        result.next_observations(lambda m: m, noise, forecast, 3),
        COVARIANCE + np.diag(noise**2),
    )
    assert_covered(plan.variances, plan.errors, now - links**2 / np.diag(readings), 0.04 * now)

    def after(chosen):
        return now - links[chosen] @ np.linalg.solve(
            readings[np.ix_(chosen, chosen)], links[chosen]
        )

    chosen = plan.chosen.tolist()
    exact = [after(chosen[:k]) for k in (1, 2, 3)]
    assert_covered(plan.together, plan.together_errors, exact, 0.04 * now)
    for k in range(3):
        best = min(after([*chosen[:k], other]) for other in range(30) if other not in chosen[:k])
        assert exact[k] < 1.03 * best


@pytest.mark.parametrize("noise", [1e-4, 0.3, 5.0])
def test_a_gaussian_plan_has_the_closed_forms_gains(result, noise):
    plan = result.next_observations(lambda m: m, noise, count=3)
    assert_covered(plan.gains, plan.errors, np.log1p(np.diag(COVARIANCE) / noise**2) / 2, 0.02)
    joint = np.linalg.slogdet(np.eye(3) + COVARIANCE[np.ix_(plan.chosen, plan.chosen)] / noise**2)
    assert_covered(plan.together[-1], plan.together_errors[-1], joint[1] / 2, 0.06)


@pytest.mark.parametrize(
    "shape", [np.square, lambda x: np.cos(2 * x), lambda x: 1.0 * (abs(x) > 1)]
)
def test_a_reading_that_is_uncorrelated_with_the_forecast_has_quadratures_worth(
    prior_result, shape
):
    plan = prior_result.next_observations(lambda m: m[:2], 0.3, lambda m: shape(m[1]))
    joint = stats.norm.pdf(LINE) * stats.norm.pdf(LINE[:, None], LINE, 0.3)
    joint, values = joint / joint.sum(), shape(LINE)
    square, shares = joint.sum(axis=0) @ values**2, joint.sum(axis=1)
    exact = square - np.array([(joint @ values).sum() ** 2, np.sum((joint @ values) ** 2 / shares)])
    assert_covered(plan.variances, plan.errors, exact, 0.1 * exact[0])
    assert plan.chosen.tolist() == [1]


def test_a_two_valued_reading_gains_one_bit_and_its_twin_nothing(prior_result):
    plan = prior_result.next_observations(lambda m: np.sign(m[[0, 0, 1]]), 0.1, count=2)
    assert plan.gains == pytest.approx(np.log(2), abs=0.01)
    assert 2 in plan.chosen


def test_left_out_predictions_have_the_closed_form_also_where_one_datum_pins_a_direction():
    matrix = np.vstack([PROBLEM.matrix, 300 * np.eye(30)[7]])
    data = np.append(PROBLEM.data, 300 * PROBLEM.mean[7])
    data[11] += 6 * PROBLEM.noise
    with pytest.warns(psvgd.ModelWarning, match="in deviations: 11 "):
        found = sample(linear_model(matrix, PROBLEM.prior, data, PROBLEM.noise)).leave_one_out(
            forecast
        )
    precision, rows, exact = np.linalg.inv(PROBLEM.prior_covariance), matrix / PROBLEM.noise, []
    for kept in [*~np.eye(41, dtype=bool), np.ones(41, bool)]:
        covariance = np.linalg.inv(precision + rows[kept].T @ rows[kept])
        mean = covariance @ (
            precision @ PROBLEM.prior_mean + data[kept] @ rows[kept] / PROBLEM.noise
        )
        row = matrix[np.argmin(kept)]
        deviation = np.sqrt(row @ covariance @ row + PROBLEM.noise**2)
        exact.append([row @ mean, deviation, ROW @ mean, ROW @ covariance @ ROW])
    (means, deviations, forecasts, variances), whole = np.transpose(exact[:-1]), exact[-1]
    assert_covered(found.mean, found.error, means, 0.1 * deviations)
    assert_covered(found.deviation, found.deviation_error, deviations, 0.1 * deviations)
    assert_covered(found.forecast_shifts, found.forecast_shift_errors, whole[2] - forecasts, 0.4)
    assert_covered(found.forecast_variances, found.forecast_variance_errors, variances, variances)
    assert found.flagged[0] == 11
    assert found.was_rerun[40]
    assert found.was_rerun.sum() < 20


def test_without_a_rerun_a_pinned_observation_is_unknown_and_that_is_said():
    found = sample(linear_model(np.eye(2), psvgd.GaussianPrior([0, 0], 1.0), [1, 1], [0.01, 3]))
    with pytest.warns(psvgd.ConvergenceWarning, match="For 1 of the 2 observations"):
        assert np.isnan(found.leave_one_out(max_evaluations=0).mean).tolist() == [True, False]


def test_a_lone_observation_is_predicted_by_the_prior():
    found = sample(
        linear_model(np.eye(1), psvgd.GaussianPrior([3.0], 4.0), [1], 0.01)
    ).leave_one_out()
    assert (found.mean[0], found.deviation[0]) == pytest.approx((3, 2), abs=0.2)


READINGS = np.array([0.3, 1.1, 0.9, 1.6, 0.7, 1.3, 0.2, 1.0, 0.8, 1.9, 1.2, 0.6])


@pytest.mark.parametrize("freedom", [None, 5])
def test_a_loaded_result_with_an_unknown_noise_agrees_with_quadrature(freedom, tmp_path):
    model = linear_model(np.ones((12, 1)), psvgd.GaussianPrior([0.0], 4.0), READINGS, 0.3)
    model, factor = (
        psvgd.robust(model, freedom) if freedom else model,
        stats.lognorm(0.5, scale=1.2),
    )
    sample(model, noise=factor, tolerance=0.03).save(tmp_path / "result.h5")
    loaded, law = (
        psvgd.load(tmp_path / "result.h5", model),
        stats.t(freedom) if freedom else stats.norm,
    )
    m, s = np.linspace(-1.5, 3.5, 501)[:, None], np.geomspace(0.3, 10, 120)
    each = law.pdf((READINGS[:, None, None] - m) / (0.3 * s)) / s
    weights = stats.norm.pdf(m, 0, 2) * factor.pdf(s) * s * each.prod(axis=0)
    without = weights / (each + 1e-300)
    without /= without.sum(axis=(1, 2), keepdims=True)
    means = np.sum(without * m, axis=(1, 2))
    squares = np.sum(without * (m**2 + law.var() * (0.3 * s) ** 2), axis=(1, 2))
    found = loaded.leave_one_out()
    assert_covered(found.mean, found.error, means, 0.05)
    assert_covered(found.deviation, found.deviation_error, np.sqrt(squares - means**2), 0.06)
    chance = loaded.probability(lambda x: x[0], above=1.605, tolerance=0.15)
    exact = weights[m[:, 0] > 1.605].sum() / weights.sum()
    assert exact < 1e-3
    assert chance.converged
    assert_covered(chance.mean, chance.error, exact, 0.2 * exact)


@pytest.mark.parametrize(("exact", "budget"), [(0.2, 4096), (1e-3, 10_000), (1e-6, 30_000)])
def test_a_gaussian_tail_has_its_probability_whatever_the_functions_scale(result, exact, budget):
    edge = ROW @ PROBLEM.mean + stats.norm.ppf(exact) * np.sqrt(ROW @ COVARIANCE @ ROW)
    chance = result.probability(lambda m: np.exp(ROW @ m), below=np.exp(edge))
    assert chance.converged
    assert_covered(chance.mean, chance.error, exact, 0.12 * exact)
    assert chance.n_evaluations + chance.n_calls <= budget


def test_a_skewed_posteriors_short_tail_has_quadratures_probability():
    problem = Separable(skewed)
    chance = sample(problem.model, tolerance=0.03).probability(lambda m: m[0], above=1.25)
    exact = problem.weights[problem.grid > 1.25].sum()
    assert exact < 1e-5
    assert chance.converged
    assert_covered(chance.mean, chance.error, exact, 0.15 * exact)


def test_a_probability_under_a_prior_that_is_not_gaussian():
    prior = psvgd.IndependentPrior(stats.gamma(3), size=2)
    found = sample(linear_model(np.eye(2)[1:], prior, [2.0], 1.0), tolerance=0.03)
    chance = found.probability(lambda m: m[0], above=stats.gamma(3).isf(1e-4), tolerance=0.2)
    assert chance.converged
    assert_covered(chance.mean, chance.error, 1e-4, 3e-5)


@pytest.mark.parametrize(
    "f", [lambda m: abs(m[0] + 0.3), lambda m: max(m[:3]), lambda m: np.tanh(m[0])]
)
def test_an_event_with_several_sides_or_none_is_not_trusted(prior_result, f):
    with pytest.warns(psvgd.ConvergenceWarning, match="Too few draws"):
        chance = prior_result.probability(f, above=4.5, max_evaluations=5000)
    assert not chance.converged
    assert chance.error >= max(chance.mean, 1e-6)


@pytest.mark.parametrize("n_draws", [160, 224, 2048])
def test_a_short_run_tells_an_event_with_one_side_from_one_with_two(n_draws):
    pairs = np.random.default_rng(0).normal(size=(500, 2, n_draws))
    one_side = [leads_to_all_of_it(x, 0.9 * x + 0.44 * y, 0.1) for x, y in pairs]
    two_sides = [leads_to_all_of_it(x, np.maximum(x, y), 0.1) for x, y in pairs]
    assert np.mean(one_side) > 0.92
    assert np.mean(two_sides) < 0.08


def test_one_stray_draw_at_which_a_chain_stayed_is_no_second_side():
    x = np.random.default_rng(0).normal(size=224)
    assert leads_to_all_of_it(np.r_[x, 0, 0, 0], np.r_[x, 3, 3, 3], 0.1)
    assert not leads_to_all_of_it(np.r_[x, 0, 0.1, 0.2], np.r_[x, 3, 3.1, 3.2], 0.1)


def test_few_draws_are_said_to_be_few():
    found = sample(PROBLEM.model, method="transport", n_particles=48, max_iterations=5)
    with pytest.warns(psvgd.ConvergenceWarning, match="only 48 draws"):
        assert found.next_observations(lambda m: m, 0.1, forecast).warnings


def test_arviz_leaves_one_out_as_the_closed_form_does(result):
    data, matrix = result.to_arviz([0]), PROBLEM.matrix
    leverages = np.diag(matrix @ COVARIANCE @ matrix.T) / PROBLEM.noise**2
    residuals, room = PROBLEM.data - matrix @ PROBLEM.mean, 1 - leverages
    exact = stats.norm.logpdf(residuals / room, scale=PROBLEM.noise / np.sqrt(room)).sum()
    found = arviz.loo(data)
    assert (getattr(found, "elpd", None) or found.elpd_loo) == pytest.approx(exact, abs=0.5)
    assert data.observed_data["y"].values == pytest.approx(PROBLEM.data)
    spread = data.posterior_predictive["y"].values.std(axis=(0, 1))
    assert spread == pytest.approx(PROBLEM.noise * np.sqrt(1 + leverages), rel=0.06)


def never(m):
    raise AssertionError("it was called")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.next_observations(never, 0.0), "noise must be a positive"),
        (lambda r: r.next_observations(never, 0.1, count=0), "count must be a whole"),
        (lambda r: r.next_observations(lambda m: m, 0.1, never, 31), "there are 30 candidates"),
        (lambda r: r.next_observations(lambda m: m, [1, 2], never), "noise has 2 entries"),
        (lambda r: r.next_observations(lambda m: m, 1, lambda m: m), "one number, and is 30"),
        (lambda r: r.next_observations(lambda m: m, 1, lambda m: 2.0), "one value at all"),
        (lambda r: r.next_observations(lambda m: m * np.nan, 1), "not finite"),
        (lambda r: r.next_observations([[0.5, 0.5]], 0.1, never), "has no mesh"),
        (lambda r: r.next_observations("wells", 0.1), "not an array of numbers"),
        (lambda r: r.probability(never), "one threshold"),
        (lambda r: r.probability(never, above=1, below=2), "one threshold"),
        (lambda r: r.probability(never, above=np.nan), "must be a finite number"),
        (lambda r: r.probability(never, above=1, tolerance=0), "tolerance must be"),
        (lambda r: sample(PROBLEM.model).leave_one_out(never), "each observation's residual"),
        (lambda r: r.save_fields("fields.xdmf"), "need a mesh"),
    ],
)
def test_bad_input_is_refused_before_the_work(result, ask, message):
    with pytest.raises(psvgd.InputError, match=message):
        ask(result)


def test_a_saved_aquifer_gives_one_answer_on_any_processes(tmp_path):
    outputs = [
        run(SCRIPTS / "decisions.py", tmp_path, ranks_per_mesh, ranks=ranks)
        for ranks, ranks_per_mesh in ((None, 1), (2, 1))
    ]
    alone, shared = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2))
    for name in alone:
        assert shared[name] == pytest.approx(alone[name], rel=1e-4, nan_ok=True), (name, outputs)
    assert (tmp_path / "next_wells.png").exists()


def test_a_model_that_has_changed_since_the_run_is_refused():
    matrix = np.eye(2)
    found = sample(linear_model(matrix, psvgd.GaussianPrior([0, 0], 1.0), [1, 1], 2.0))
    matrix *= 2
    for ask in (found.leave_one_out, lambda: found.probability(np.sum, above=7)):
        with pytest.raises(psvgd.InputError, match="has changed since the run"):
            ask()
