"""Importance weights with a heavy tail are not trusted."""

import numpy as np
import pytest
from support import Separable, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.inference.estimate.pareto import has_heavy_tail, pareto_k
from hippylib_psvgd.inference.estimate.weights import Weighed, spread_shares


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_k_is_the_shape_of_pareto_weights_and_is_arvizs(k):
    arviz = pytest.importorskip("arviz")
    logs = k * np.random.default_rng(0).exponential(size=100_000)
    assert pareto_k(logs) == pytest.approx(k, abs=0.12)
    assert has_heavy_tail(logs) == (k > 0.7)
    if hasattr(arviz, "psislw"):
        assert pareto_k(logs[:500]) == pytest.approx(float(arviz.psislw(logs[:500])[1]), abs=0.01)


def test_weights_that_are_nearly_equal_are_trusted_whatever_their_shape():
    assert pareto_k(np.zeros(200)) is None
    assert not has_heavy_tail(1e-4 * np.random.default_rng(0).pareto(1.0, 200))


def test_a_few_weights_give_all_the_draws_shares_that_follow_the_finer_model():
    """The coarse posterior is standard normal, and the fine one is N(0.3, 0.8²)."""
    found = []
    for x in np.random.default_rng(0).normal(size=(30, 64, 64)):
        logs, trace = x**2 / 2 - (x - 0.3) ** 2 / (2 * 0.64), np.dstack([-(x**2) / 2, x, -x])
        shares = spread_shares([Weighed([*range(8)], logs[:8], 0.0, None, None)], trace)
        assert 1 / np.sum(shares**2) > 2500
        found.append([np.sum(shares * x), np.sum(shares * (x - 0.3) ** 2)])
    assert np.mean(found, axis=0) == pytest.approx([0.3, 0.64], abs=0.02)
    shares = spread_shares([Weighed([*range(64)], logs, 0.0, None, None)], trace)
    assert shares == pytest.approx(np.exp(logs) / np.exp(logs).sum(), rel=0.03)


def gaussian(precisions, axes):
    def log_likelihood(x):
        return -0.5 * (x @ axes) ** 2 @ precisions, -(x @ axes * precisions) @ axes.T

    return psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior(np.zeros(100), 1.0), batched=True)


@pytest.mark.parametrize("too_sharp", [20, 100])
@pytest.mark.parametrize("seed", range(2))
def test_a_coarse_model_that_is_too_sharp_in_one_of_many_directions_is_set_aside(too_sharp, seed):
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(100, 100)))[0]
    fine, coarse = (
        gaussian(np.r_[p, np.full(69, 100.0), np.zeros(30)], axes) for p in (1, too_sharp)
    )
    result = sample(fine, coarse=coarse, tolerance=0.05, seed=seed)
    assert result.converged
    assert "set aside" in result.warnings[0]
    assert result.expectation(lambda x: x @ axes[:, 0]).variance == pytest.approx(0.5, abs=0.03)


def test_a_tail_is_found_along_the_widest_of_many_informed_directions():
    def plateau(u):
        return np.logaddexp(-8 * u**2, -9.0), -16 * u / (1 + np.exp(np.minimum(8 * u**2 - 9, 99)))

    def log_likelihood(x):
        value, slope = plateau(x[:, 0])
        return value - 50 * np.sum(x[:, 1:] ** 2, axis=1), np.c_[slope, -100 * x[:, 1:]]

    model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior(np.zeros(70), 9.0), batched=True)
    grid = np.linspace(-20, 20, 40_001)
    exact = np.average(grid**2, weights=np.exp(plateau(grid)[0] - grid**2 / 18))
    assert exact > 1.15 / (16 + 1 / 9)
    assert sample(model, tolerance=0.03).variance[0] == pytest.approx(exact, rel=0.07)


def test_k_is_reported_wherever_draws_were_weighed():
    fine, coarse = (
        Separable(skewed, size=2),
        Separable(lambda x: [e / 1.2 for e in skewed(x)], size=2),
    )
    for options in ({"coarse": coarse.model}, {"method": "laplace"}):
        result = sample(fine.model, tolerance=0.05, **options)
        assert f"Pareto k {result.diagnostics.pareto_k:.2f}" in str(result)
    assert sample(fine.model, tolerance=0.1).diagnostics.pareto_k is None
