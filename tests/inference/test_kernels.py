"""Each kernel keeps the posterior, and its weighted visits have the posterior's moments."""

from dataclasses import replace

import numpy as np
import pytest
from support import Separable, skewed

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.inference.sample.dili import dili_step
from hippylib_psvgd.inference.sample.hamiltonian import hmc_step
from hippylib_psvgd.inference.sample.homes import Together
from hippylib_psvgd.inference.sample.transition import transition
from hippylib_psvgd.inference.subspace.approximation import Approximation
from hippylib_psvgd.inference.subspace.informed import Subspace
from hippylib_psvgd.inference.subspace.mixture import Component
from hippylib_psvgd.inference.subspace.shear import Shear

PROBLEM, N = Separable(skewed, informed=3, size=4), 12_000
"""One informed direction lies outside the subspace."""
SUBSPACE = Subspace(np.eye(2, 4), np.eye(2, 4), np.ones(2), 0.0, False)
PLAIN = Component(np.array([0.0, -0.3]), np.eye(2), np.array([0.5, 0.7]), None, 0.0, 0)
SHEAR = Shear(
    np.zeros(2), np.array([[3.0], [0.0]]), np.array([[0.0, 1.0]]), np.full((1, 1, 1), 0.1)
)
RARE = replace(PLAIN, centre=np.array([-1.5, 0.0]), scales=np.array([0.8, 0.5]), log_mass=-4.0)


@pytest.mark.parametrize("kernel", [hmc_step, dili_step])
@pytest.mark.parametrize(
    "components", [[PLAIN], [replace(PLAIN, shear=SHEAR), RARE]], ids=["Gaussian", "mixture"]
)
def test_a_sweep_keeps_the_posterior_around_a_poor_approximation(kernel, components):
    posterior, random = Posterior(as_problem(PROBLEM.model), None), np.random.default_rng(0)
    exact = [random.choice(PROBLEM.grid, (N, 3), p=PROBLEM.weights), random.normal(size=(N, 1))]
    ensemble, sizes = posterior.evaluate(np.hstack(exact)), np.full(len(components), 0.6)
    approximation, visited, controls = Approximation(SUBSPACE, components, []), 0, 0
    home = Together(posterior, N)

    def visit(here, weights):
        nonlocal visited, controls
        visited += weights @ [here.ensemble.points, here.ensemble.points**2] / (3 * N)
        first, second = here.controls(np.eye(2))
        second += first[:, :, None] * here.coefficients[:, None]
        controls += weights @ np.hstack([first, *second.swapaxes(0, 1)]) / (3 * N)

    for sweep in range(3):
        end, info = transition(home, approximation, ensemble, kernel, sizes, 2, sweep, visit)
        ensemble = end.ensemble
    assert 0.3 < info.moves.acceptance_rate.mean() < 0.95
    assert np.allclose(ensemble.points.mean(axis=0), PROBLEM.mean, atol=0.03)
    assert np.allclose(ensemble.points.var(axis=0), PROBLEM.variance, rtol=0.05)
    assert np.allclose(visited[0], PROBLEM.mean, atol=0.025)
    assert np.allclose(visited[1] - visited[0] ** 2, PROBLEM.variance, rtol=0.04)
    assert np.allclose(controls, 0, atol=0.02)
