"""The straightening map, against finite differences and ridges whose shape is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hippylib_psvgd.inference.subspace.fitting import Pool, divergence, refitted, reshaped
from hippylib_psvgd.inference.subspace.mixture import Component, Mixture
from hippylib_psvgd.inference.subspace.shear import Shear


def sheared(random, size=6, k=2, m=3, curvature=0.5):
    basis, q = stats.ortho_group.rvs(size, random_state=random), random.normal(size=(k, m, m))
    shear = Shear(
        np.zeros(size), basis[:, k : k + m], basis[:, :k].T, curvature * (q + q.swapaxes(1, 2)) / 2
    )
    return Component(random.normal(size=size) / 5, basis[:, :k], np.full(k, 0.1), shear, 0.0, 0)


def pool_of(component, random, n=2048):
    w = component.coefficients(random.normal(size=(n, len(component.centre))))
    heights, scores = component.log_density(w), component.score(w)
    return Pool(w, scores, heights, np.arange(n) % 64)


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


def test_the_control_takes_all_the_noise_from_the_mean_of_an_exact_component():
    random = np.random.default_rng(0)
    component, xi = sheared(random), random.normal(size=(200_000, 6))
    w = component.coefficients(xi)
    assert w[:50] + component.control(xi[:50], -xi[:50]) == pytest.approx(
        np.tile(w.mean(axis=0), (50, 1)), abs=0.02
    )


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
    start = Component(np.zeros(30), np.eye(30), np.ones(30), None, 0.0, 0)
    ((best,),) = reshaped(refitted([start], [pool]), [start], pool, random, may_split=True)
    assert best.shear is None
