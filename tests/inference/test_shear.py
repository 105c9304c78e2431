"""The straightening map, against finite differences and ridges whose shape is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, softmax

from hippylib_psvgd.inference.approximate.tails import _Tail
from hippylib_psvgd.inference.subspace.fitting import divergence, refitted, reshaped
from hippylib_psvgd.inference.subspace.mixture import Component, Mixture
from hippylib_psvgd.inference.subspace.pool import Pool, SharedPool
from hippylib_psvgd.inference.subspace.shear import Shear
from hippylib_psvgd.parallel import Grid

GRID = Grid(None, None, np.arange(1), 1)


def sheared(random, size=6, k=2, m=3, curvature=0.5):
    basis, q = stats.ortho_group.rvs(size, random_state=random), random.normal(size=(k, m, m))
    shear = Shear(
        np.zeros(size), basis[:, k : k + m], basis[:, :k].T, curvature * (q + q.swapaxes(1, 2)) / 2
    )
    return Component(random.normal(size=size) / 5, basis[:, :k], np.full(k, 0.1), shear, 0.0, 0)


def pool_of(component, random, n=2048):
    w = component.coefficients(random.normal(size=(n, len(component.centre))))
    heights, scores = component.log_density(w), component.score(w)
    return SharedPool.of(GRID, Pool(w, scores, heights, np.arange(n) % 64))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 6.0]))
def test_the_map_has_its_inverse_its_gradient_and_no_change_of_volume(seed, reach):
    random = np.random.default_rng(seed)
    components = [sheared(random), sheared(random)]
    first, xi = components[0], reach * random.normal(size=(1, 6))
    w, steps = first.coefficients(xi), 1e-6 * np.eye(6)
    assert first.straightened(w) == pytest.approx(xi, abs=1e-8)
    jacobian = (first.coefficients(xi + steps) - first.coefficients(xi - steps)) / 2e-6
    assert np.linalg.det(jacobian) == pytest.approx(first.scales.prod(), rel=1e-5)
    ahead, behind = (Mixture(components).density(w + each)[0] for each in (steps, -steps))
    gradient = Mixture(components).with_score(w)[2]
    assert gradient[0] == pytest.approx((ahead - behind) / 2e-6, rel=1e-4, abs=1e-3)
    assert first.straightened_gradients(w, gradient) == pytest.approx(
        gradient @ jacobian.T, abs=1e-2
    )


def test_the_controls_quieten_the_moments_of_an_exact_component():
    random = np.random.default_rng(0)
    component, xi = sheared(random), random.normal(size=(100_000, 6))
    w, ways = component.coefficients(xi), random.normal(size=(6, 2))
    first, second = component.controls(w, -xi, ways)
    assert np.allclose((w + first)[:50], w.mean(axis=0), atol=0.02)
    y = (w - w.mean(axis=0)) @ ways
    second += (first @ ways)[:, :, None] * y[:, None]
    assert np.all(np.abs(second.mean(axis=0)) < 4 * second.std(axis=0) / np.sqrt(len(w)))
    squares = y[:, :, None] * y[:, None]
    assert np.all((squares + second).var(axis=0) < squares.var(axis=0) / 3)


@pytest.mark.parametrize("size", [6, 40])
@pytest.mark.parametrize("width", [3.0, 1e7])
def test_a_mixture_with_tails_is_the_sum_of_its_components(size, width):
    random = np.random.default_rng(0)
    parents = [sheared(random, size), sheared(random, size)]
    components = list(parents)
    for parent in 3 * parents:
        axes = np.linalg.qr(random.normal(size=(size, 2)))[0]
        tail = parent.transformed(width * axes[:, 0], axes * [width - 1, -0.5], axes)
        components.append(replace(tail, is_tail=True, log_mass=-2.0))
    w = np.vstack([each.coefficients(random.normal(size=(4, size))) for each in components])
    parts = np.array([each.log_density(w) for each in components])
    logs, shares, score = Mixture(components).with_score(w)
    assert logs == pytest.approx(logsumexp(parts, axis=0), abs=1e-7)
    assert shares == pytest.approx(softmax(parts, axis=0), abs=1e-7)
    scores = sum(a[:, None] * b.score(w) for a, b in zip(shares, components, strict=True))
    assert score == pytest.approx(scores, rel=1e-6, abs=1e-6)


def test_a_tail_in_its_parents_coordinates_has_the_density_of_its_component():
    random = np.random.default_rng(0)
    parent, axes = sheared(random), np.linalg.qr(random.normal(size=(6, 2)))[0]
    tail = _Tail(parent, random.normal(size=6), axes, np.array([3.0, 0.5]), -2.0)
    xi = 2 * random.normal(size=(20, 6))
    expected = tail.component().log_density(parent.coefficients(xi))
    assert tail.log_density(xi, np.sum(xi**2, axis=1)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_straightens_parabolas_in_any_directions(seed):
    random = np.random.default_rng(seed)
    exact = sheared(random, size=12)
    pool, laplace = (
        pool_of(exact, random),
        Component(exact.centre, exact.axes, exact.scales, None, 0, 0),
    )
    plain = refitted([laplace], [pool])
    (best,) = reshaped(plain, [laplace], pool, random, may_split=False)
    fresh = pool_of(exact, random)
    assert divergence(best, fresh) < divergence(plain, fresh) / 20


def test_a_shear_that_does_not_help_on_other_draws_is_not_used():
    random = np.random.default_rng(0)
    w = random.logistic(size=(600, 30))
    pool = Pool(w, -np.tanh(w / 2), stats.logistic.logpdf(w).sum(axis=1), np.arange(600) % 64)
    pool = SharedPool.of(GRID, pool)
    start = Component(np.zeros(30), np.eye(30), np.ones(30), None, 0.0, 0)
    ((best,),) = reshaped(refitted([start], [pool]), [start], pool, random, may_split=True)
    assert best.shear is None
