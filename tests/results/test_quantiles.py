"""Each end of a 95% band cuts off 1.5% to 3.5% of the posterior, whatever the prior."""

import json
import re

import numpy as np
import pytest
from scipy import special, stats
from support import LinearGaussian, Separable, sample, skewed

import hippylib_psvgd as psvgd

ENDS = 0.025, 0.975


def first_is_observed(datum, noise):
    def log_likelihood(x):
        gradient = np.zeros_like(x)
        gradient[:, 0] = (datum - x[:, 0]) / noise**2
        return -0.5 * ((x[:, 0] - datum) / noise) ** 2, gradient

    return log_likelihood


def share_below(problem, values):
    return np.interp(values, problem.grid, np.cumsum(problem.weights))


@pytest.mark.parametrize(
    "law",
    [stats.loguniform(1e-20, 1), stats.gamma(0.5), stats.beta(2, 0.4), stats.lognorm(1)],
    ids=lambda law: law.dist.name,
)
def test_an_unobserved_entry_has_its_priors_quantiles(law):
    likelihood = first_is_observed(law.ppf(0.6), np.diff(law.ppf([0.6, 0.7]))[0])
    model = psvgd.ArrayModel(likelihood, psvgd.IndependentPrior(law, 4), batched=True)
    result = sample(model, tolerance=0.05)
    assert result.converged
    for probability in (*ENDS, 0.5):
        assert law.cdf(result.quantile(probability)[1:]) == pytest.approx(probability, abs=0.007)


def test_every_entry_of_a_bounded_field_has_its_band():
    problem = LinearGaussian(size=200)
    to_user = lambda x: 4 * np.tanh(x / 4)  # noqa: E731

    def of_bounded(m):
        values, gradients = problem(problem.prior_mean + 4 * np.arctanh(m / 4))
        return values, gradients / (1 - (m / 4) ** 2)

    hidden = psvgd.GaussianPrior(np.zeros(200), problem.prior_covariance)
    result = sample(psvgd.bounded(psvgd.ArrayModel(of_bounded, hidden, batched=True), -4, 4))
    for end in ENDS:
        low, high = (
            to_user(stats.norm.ppf(p, problem.mean - problem.prior_mean, problem.variance**0.5))
            for p in (end - 0.01, end + 0.01)
        )
        assert np.all((low < result.quantile(end)) & (result.quantile(end) < high))


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_posterior_has_the_quantiles_of_quadrature(seed):
    problem = Separable(skewed, informed=3, size=6)
    result = sample(problem.model, seed=seed)
    for probability in ENDS:
        found = result.quantile(probability)
        assert share_below(problem, found[:3]) == pytest.approx(probability, abs=0.01)
        assert special.ndtr(found[3:]) == pytest.approx(probability, abs=0.002)
        growth = result.expectation(lambda x: np.exp(x[0])).quantile(probability)
        assert share_below(problem, np.log(growth)) == pytest.approx(probability, abs=0.015)


def test_a_map_that_falls_or_turns_back_gets_no_false_correction():
    flat = psvgd.ArrayModel(lambda x: (0.0, 0 * x), psvgd.GaussianPrior(np.zeros(20), 1.0))
    hidden = np.random.default_rng(0).standard_normal(10**6)
    values = np.sort(special.expit(2 * (hidden + 1)) - special.expit(2 * (hidden - 1)))
    result = sample(psvgd.facies(flat, [0, 1, 0], [-1, 1], width=1), tolerance=0.03)
    for probability in ENDS:
        shares = np.searchsorted(values, result.quantile(probability)) / len(values)
        assert shares == pytest.approx(probability, abs=0.015)


@pytest.mark.parametrize("probability", [0, 1e-5, 0.99999, 1])
def test_a_quantile_beyond_the_draws_is_refused(probability):
    result = sample(LinearGaussian(size=2).model, quantities={"sum": np.sum}, tolerance=0.1)
    for source in (result, result.quantities["sum"], result.expectation(np.sum)):
        for ask in (source.quantile, source.quantile_error):
            with pytest.raises(psvgd.InputError, match="cannot resolve.*No tolerance"):
                ask(probability)


@pytest.mark.parametrize("method", ["auto", "transport"])
@pytest.mark.parametrize("seed", range(2))
def test_the_setting_that_a_refusal_names_resolves_the_quantile(method, seed):
    problem, options = Separable(skewed, size=2), {"method": method, "seed": seed}
    with pytest.raises(psvgd.InputError, match="cannot resolve") as refusal:
        sample(problem.model, tolerance=0.1, **options).quantile(0.998)
    name, value = re.search(r"(\w+)=([\d.]+)", str(refusal.value)).groups()
    result = sample(problem.model, **options, **{name: json.loads(value)})
    assert abs(result.quantile(0.998)[1] - stats.norm.ppf(0.998)) < 0.5


@pytest.mark.parametrize("coarse", [False, True])
def test_two_errors_cover_a_quantile_and_are_not_far_too_wide(coarse):
    problem, scores = Separable(skewed, informed=4, size=6), {"entries": [], "function": []}
    wider = Separable(lambda x: [part / 1.15 for part in skewed(x)], informed=4, size=6).model
    for seed in range(8):
        result = sample(problem.model, tolerance=0.05, seed=seed, coarse=coarse and wider)
        for probability in (0.025, 0.5, 0.9):
            informed = np.interp(probability, np.cumsum(problem.weights), problem.grid)
            exact = np.r_[[informed] * 4, [stats.norm.ppf(probability)] * 2]
            for found, source in zip(
                scores.values(), (result, result.expectation(np.copy)), strict=True
            ):
                found += [
                    (source.quantile(probability) - exact) / source.quantile_error(probability)
                ]
    for found in scores.values():
        assert np.mean(np.abs(found) < 2) > 0.88
        assert np.std(found, axis=0)[:4].mean() > 1 / 3


def test_a_quantile_in_per_cent_is_refused():
    with pytest.raises(psvgd.InputError, match="from 0 to 1, not 97.5"):
        sample(LinearGaussian().model).quantile(97.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_gap_between_two_modes_does_not_shift_their_shares(seed):
    problem = Separable(lambda x: (-50 * (x**2 - 1) ** 2, -200 * x * (x**2 - 1)), 1, 2, 0.4)
    result = sample(problem.model, tolerance=0.01, seed=seed)  # A share's error is 0.02 deviations.
    draws = result.expectation(lambda x: x[0]).values
    for probability in (*ENDS, 0.2, 0.5):
        deviation = np.sqrt(probability * (1 - probability))
        found = share_below(problem, result.quantile(probability)[0])
        assert found == pytest.approx(probability, abs=0.06 * deviation)
        plain = share_below(problem, np.quantile(draws, probability))
        assert found == pytest.approx(plain, abs=0.01 * deviation)
