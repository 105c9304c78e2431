"""Tails, many modes and curved ridges, against quadrature. See benchmarks/families.py."""

import families
import numpy as np
import pytest
from scipy import stats
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference import one_level
from hippylib_psvgd.inference.approximate import tails
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.inference.sample.chains import Chains
from hippylib_psvgd.inference.subspace.mixture import Component
from hippylib_psvgd.inference.subspace.pool import Pool
from hippylib_psvgd.run.starts import first_ensemble


def case_of(*shapes):
    return families.among_linear_data(shapes, np.random.default_rng(1))


def is_within_its_errors(case, result):
    return all(
        np.all((np.abs(miss) < 5 * error) | (np.abs(miss) < 0.02 * scale))
        for miss, error, scale in families.misses(case, result)
    )


def wave(u, v):
    return v - 0.7 * np.sin(1.5 * u), -1.05 * np.cos(1.5 * u), np.ones_like(v)


class Begun(Exception):
    pass


def noting(found):
    """Return what notes the chains, and ends the run, in place of their first sweep that counts."""

    def note(chains, *_):
        found.append(chains)
        raise Begun

    return note


def test_a_plateau_that_holds_much_of_the_variance_is_found():
    def step(u):
        return np.tanh(2.5 * u), 2.5 / np.cosh(2.5 * u) ** 2

    case = case_of(families.measured(1, step, 0.88, 0.03))
    core = (0.03 / (2.5 * (1 - 0.88**2))) ** 2
    assert case.coordinates[2][0] > 1.5 * core
    results = [sample(case.model, seed=seed) for seed in range(4)]
    assert all(result.converged and is_within_its_errors(case, result) for result in results)


def test_a_peak_of_no_mass_is_not_taken_for_tails():
    """Student's law, which an unknown noise gives, peaks three nats above its best Gaussian."""
    size, freedom, scale = 40, 100, 0.05

    def student(x):
        spreads = freedom * scale**2 + np.sum(x**2, axis=1)
        return -(freedom + size) / 2 * np.log(spreads), -(freedom + size) * x / spreads[:, None]

    model = psvgd.ArrayModel(student, psvgd.GaussianPrior(np.zeros(size), 1.0), batched=True)
    result = sample(model, tolerance=0.05)
    assert result.converged
    assert np.allclose(result.variance, scale**2, rtol=0.1)
    assert sum(row.get("tails", 0) for row in result.history) == 0


def test_thirty_two_modes_are_each_weighed():
    centres = [0.25, -0.15, 0.1, 0.3, -0.05]
    squares = [lambda u, c=c: ((u - c) ** 2, 2 * (u - c)) for c in centres]
    case = case_of(*(families.measured(1, each, 0.8, 0.1) for each in squares))
    result = sample(case.model, tolerance=0.04)
    assert result.converged
    assert result.diagnostics.n_modes == 32
    assert is_within_its_errors(case, result)


def test_a_ring_is_one_mode():
    def radius(u, v):
        return np.hypot(u, v - 0.3), u / np.hypot(u, v - 0.3), (v - 0.3) / np.hypot(u, v - 0.3)

    case = case_of(families.measured(2, radius, 1.3, 0.05))
    result = sample(case.model, tolerance=0.04)
    assert result.converged
    assert result.diagnostics.n_modes == 1
    assert is_within_its_errors(case, result)


def test_the_far_side_of_a_ring_is_found():
    """It holds little mass, and no straight way from the near side leads there."""

    def radius(u, v):
        distance = np.hypot(u - 1.7, v) + 1e-12
        return distance, (u - 1.7) / distance, v / distance

    case = case_of(families.measured(2, radius, 1.6, 0.08))
    result = sample(case.model, tolerance=0.03)
    assert result.converged
    assert is_within_its_errors(case, result)


def test_the_chains_have_spread_along_a_ridge_before_their_draws_count(monkeypatch):
    case = case_of(*(families.measured(2, wave, -0.6, 0.25) for _ in range(2)))
    (own, mean, variance), found = case.coordinates, []
    monkeypatch.setattr(Chains, "advanced", noting(found))
    for seed in range(16):
        with pytest.raises(Begun):
            sample(case.model, seed=seed)
    squares = [(each.ensemble.points @ own - mean) ** 2 / variance for each in found]
    # Along the two ridges. The standard error is 0.04.
    assert np.mean(np.vstack(squares)[:, ::2]) == pytest.approx(1.0, abs=0.18)


def test_the_arms_of_a_small_mode_that_holds_much_variance_get_components(monkeypatch):
    """A hyperbola's far branch has 0.2% of the mass, and half of the variance of u + v."""

    def product(u, v):
        return (u + 0.9) * (v + 1.2), v + 1.2, u + 0.9

    case, found, n_arms = case_of(families.measured(2, product, 1.9, 0.1)), [], 0
    monkeypatch.setattr(Chains, "advanced", noting(found))
    for seed in range(5):
        with pytest.raises(Begun):
            sample(case.model, seed=seed)
        approximation = found[-1].tuning.approximation
        own = approximation.subspace.basis @ case.coordinates[0]
        # An ascent may end on an arm, whose component is then a mode's and not a tail's.
        centres = [each.coefficients(np.zeros((1, len(own)))) for each in approximation.components]
        u, v = (np.vstack(centres) @ own).T
        n_arms += len({*np.sign(u - v - 0.3)[(u < -0.9) & (np.abs(u - v - 0.3) > 0.3)]})
    assert n_arms >= 8  # Of 10.


@pytest.mark.parametrize(
    ("number", "pair"), [(303, slice(None)), (3, slice(2))], ids=["alone", "beside others"]
)
def test_a_small_far_mode_is_found_among_many_informed_directions(monkeypatch, number, pair):
    """It has about 1% of the mass or less, and a sixth of a variance or more."""
    case, found = families.case("products", number), []
    monkeypatch.setattr(Chains, "advanced", noting(found))
    for seed in range(8):
        with pytest.raises(Begun):
            sample(case.model, seed=seed)
        approximation = found[-1].tuning.approximation
        centres = approximation.subspace.lift(np.array([m.centre for m in approximation.modes]))
        own = centres @ case.coordinates[0]
        others = np.delete(own, np.arange(own.shape[1])[pair], axis=1)
        assert own[np.all(others > -1, axis=1), pair].sum(axis=1).min() < -3


def test_a_flat_topped_mode_hides_no_other(monkeypatch):
    """A wave's crest only just reaches the datum at -2.2, so the Gaussian there is very wide."""
    case, found = families.case("modes", 508), []
    monkeypatch.setattr(Chains, "advanced", noting(found))
    for seed in range(500, 512):
        with pytest.raises(Begun):
            sample(case.model, seed=seed)
        approximation = found[-1].tuning.approximation
        centres = approximation.subspace.lift(np.array([m.centre for m in approximation.modes]))
        assert np.abs(centres @ case.coordinates[0] - 1.68).min() < 0.05


def test_draws_from_before_a_far_tail_was_found_do_not_count(monkeypatch):
    """The first search comes back empty here, as it can where several ridges turn."""
    with_tails = one_level.with_tails

    def blind_at_first(posterior, known, pool, again=False):
        return with_tails(posterior, known, pool) if again else list(known.components)

    monkeypatch.setattr(one_level, "with_tails", blind_at_first)
    case, began_anew = case_of(families.measured(2, wave, -0.6, 0.25)), []
    for seed in range(8):
        result = sample(case.model, tolerance=0.03, seed=seed)
        order = [row["phase"] for row in result.history]
        began_anew.append("warm-up" in order[order.index("sampling") :])
        assert result.converged
        assert is_within_its_errors(case, result)
    assert sum(began_anew) >= 5  # Now and then a chain has been there already, and the draws stay.


@pytest.mark.parametrize(("place", "share"), [(2.5, 0.0), (8.0, 1.0)])
def test_a_later_tail_drops_the_draws_only_if_it_lies_beyond_them(place, share):
    w = stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    pool = Pool(w, -w, -(w[:, 0] ** 2) / 2, np.arange(2000) % 64)
    components = [
        Component(np.array([centre]), np.eye(1), np.ones(1), None, np.log(mass), 0)
        for centre, mass in ((0.0, 0.9), (place, 0.1))
    ]
    first, later = (tails.added_variance(components, 1, pool, again) for again in (False, True))
    assert first == pytest.approx(0.1 * place**2, rel=0.01)
    assert later == share * first


def test_three_bent_ridges_have_room_for_all_their_tails():
    case = families.case("ridges", 603)  # Its searches find over a hundred.
    result = sample(case.model, tolerance=0.03, seed=603)
    assert result.converged
    assert is_within_its_errors(case, result)


def test_even_the_shortest_run_walks_its_tails_twice():
    case = case_of(families.measured(1, lambda u: (u + u**2 / 20, 1 + u / 10), 0.3, 0.3))
    order = [row["phase"] for row in sample(case.model, tolerance=0.1).history]
    assert "tail search" in order[order.index("sampling") :]


def costs_of_parabolas(bends, noise, n_seeds):
    forwards = [lambda u, v, a=a: (v - a * u**2, -2 * a * u, 1 + 0 * v) for a in bends]
    case = case_of(*(families.measured(2, each, 0.0, noise) for each in forwards))
    results = [sample(case.model, tolerance=0.03, seed=seed) for seed in range(n_seeds)]
    assert all(result.converged and is_within_its_errors(case, result) for result in results)
    return [result.n_evaluations for result in results]


def test_thin_parabolas_take_few_evaluations():
    # About 11,000; twice that if ascents that stall on a ridge count as modes.
    assert np.mean(costs_of_parabolas((0.6, -0.4), 0.1, 10)) < 20_000


def test_four_parabolas_take_few_evaluations():
    # About 9,000; without a shear, 45,000.
    assert np.mean(costs_of_parabolas((0.4, -0.5, 0.6, -0.3), 0.2, 4)) < 20_000


@pytest.mark.parametrize("law", [stats.lognorm(1.2), stats.gamma(0.3)], ids=["lognormal", "gamma"])
def test_a_skewed_entry_that_no_datum_touches_costs_next_to_nothing(law):
    def log_likelihood(x):
        return -50 * (x[:, 0] - 1) ** 2, -100 * (x - 1) * np.eye(1, 5)

    result = sample(psvgd.ArrayModel(log_likelihood, psvgd.IndependentPrior(law, 5), batched=True))
    assert result.converged
    assert result.n_evaluations < 4000
    assert result.mean[1:] == pytest.approx(law.mean(), rel=0.003)
    assert result.variance[1:] == pytest.approx(law.var(), rel=0.01)


def test_a_corridor_between_two_walls_is_sampled():
    """Most trajectories meet a wall, and shorter ones would only creep along the other axes."""
    case = case_of(families.Shape(1, lambda u: (np.where(abs(u - 0.1) < 0.15, 0.0, -1e10), 0 * u)))
    result = sample(case.model, tolerance=0.03, max_evaluations=60_000)
    assert result.converged
    assert is_within_its_errors(case, result)


@pytest.mark.parametrize("centres", [[0.1], [-0.4, 0.4]])
def test_starting_points_are_found_where_the_model_solves_only_in_corridors(centres):
    def log_likelihood(x):
        return np.where(np.abs(x[:, :1] - centres).min(axis=1) < 0.05, 0.0, np.nan), 0 * x

    model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior(np.zeros(3), 1.0), batched=True)
    posterior = Posterior(as_problem(model), None)
    points = first_ensemble(posterior, posterior.draw(64, "start")).points
    assert not np.isnan(log_likelihood(points)[0]).any()
    assert len(np.unique(points[:, 1])) == 64


@pytest.mark.parametrize("seed", range(5))
def test_divergences_at_a_steep_wall_fall_below_their_limit(seed):
    def log_likelihood(x):  # Flat up to the wall, so hardly any trajectory is rejected.
        rise = np.exp(np.minimum(18 * (x[:, :1] - 0.5), 100))
        return -0.5 * rise[:, 0] ** 2, -18 * rise**2 * [1, 0]

    model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior(np.zeros(2), 1.0), batched=True)
    result = sample(model, tolerance=0.05, max_evaluations=60_000, seed=seed)
    grid = np.linspace(-8, 2, 10_001)
    density = np.exp(log_likelihood(grid[:, None])[0] - grid**2 / 2)
    assert result.converged
    assert abs(result.mean[0] - grid @ density / density.sum()) < 5 * result.mean_error[0]


def test_a_ridge_among_many_informed_directions_leaves_enough_draws_for_predictions(monkeypatch):
    outcome, ended = Chains.outcome, []
    monkeypatch.setattr(Chains, "outcome", lambda *given: ended.append(given[0]) or outcome(*given))

    def f(x):
        bend = (x[:, 1] - 0.1 * x[:, 0] ** 2) / 0.1
        gradients = np.column_stack([2 * x[:, 0] * bend, -10 * bend, -4 * x[:, 2:]])
        return -0.5 * bend**2 - 2 * np.sum(x[:, 2:] ** 2, axis=1), gradients

    prior = psvgd.GaussianPrior(np.zeros(180), 1.0)
    result = sample(psvgd.ArrayModel(f, prior, batched=True))
    predicted = result.expectation(lambda x: x[2:])
    assert len(predicted.values) >= 0.2 / 0.012**2
    forecasts = [row["forecast"] for row in result.history if "forecast" in row]
    assert forecasts[-1] == pytest.approx(result.n_evaluations, rel=0.05)
    assert np.sqrt(np.mean((predicted.variance / 0.2 - 1) ** 2)) < 0.012
    # The first half of the sweeps that those need fades out of the parameter's moments.
    sums, n_early = ended[-1].sums, int(0.2 / 0.012**2 / 64 / 2)
    weights = np.minimum(np.arange(1, sums.n_sweeps + 1) / n_early, 1.0) ** 3
    assert sums.counts == pytest.approx(weights.sum())
