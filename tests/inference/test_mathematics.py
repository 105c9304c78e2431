"""The subspace, the kernel and the estimators, against dense algebra and closed forms."""

import models
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LinearGaussian, Separable, run, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.estimate.convergence import nested_rhat
from hippylib_psvgd.inference.estimate.draws import Draws
from hippylib_psvgd.inference.estimate.functions import estimate_functions
from hippylib_psvgd.inference.estimate.groups import regress
from hippylib_psvgd.inference.kernels import stein_direction
from hippylib_psvgd.inference.posterior import Ensemble, Posterior
from hippylib_psvgd.inference.state import gaussian_of
from hippylib_psvgd.inference.stein.radial import _Projected
from hippylib_psvgd.inference.subspace import informed as subspaces
from hippylib_psvgd.problems import elliptic


def ensemble_of(model, n):
    posterior = Posterior(as_problem(model), None)
    return posterior, posterior.evaluate(posterior.draw(n, "test"))


@pytest.mark.parametrize("solver", [subspaces.slepc_eigenpairs, subspaces.dense_eigenpairs])
def test_eigenpairs_agree_with_a_dense_generalized_solve(solver):
    model = elliptic.build(10, tuned=False)
    posterior, ensemble = ensemble_of(model, 150)
    dofs = posterior.problem.space.places().dofs
    precision = models.dense(model.prior.R.mult, model.prior.mean)[np.ix_(dofs, dofs)]
    information = ensemble.gradients.T @ ensemble.gradients / 150
    expected = scipy.linalg.eigh(information, precision, eigvals_only=True)[::-1]

    found = subspaces.informed_subspace(
        posterior, ensemble.gradients, ensemble.preconditioned, 0.01, 150, solver
    )
    rank, basis = found.rank, found.basis
    assert rank == np.sum(expected >= 0.01) > 48
    assert not found.capped
    assert np.allclose(found.eigenvalues[:rank], expected[:rank], rtol=1e-6)
    assert np.allclose(basis @ precision @ basis.T, np.eye(rank), atol=1e-8)
    assert np.allclose(basis @ information @ basis.T, np.diag(expected[:rank]), atol=1e-5)
    assert found.discarded == pytest.approx(expected[rank:].sum(), rel=1e-4)


@pytest.mark.parametrize("first", ["import dolfin", "pass"])
def test_slepc_leaves_no_complaint_at_exit_whenever_dolfin_starts(first):
    solve = "sample(elliptic.build(4), max_evaluations=300)"
    script = (
        f"{first}; from support import *; from hippylib_psvgd.problems import elliptic; {solve}"
    )
    assert "slepc" not in run("-W", "ignore", "-c", script).lower()


def test_theorem_1_projected_transport_is_the_full_transport_of_the_projection():
    problem = LinearGaussian()
    posterior, ensemble = ensemble_of(problem.model, 20)
    subspace = subspaces.informed_subspace(
        posterior, ensemble.gradients, ensemble.preconditioned, 0.01, 4
    )
    basis, precision = subspace.basis, np.linalg.inv(problem.prior_covariance)
    projected = ensemble.points @ precision @ basis.T @ basis
    points, _, scores = _Projected(posterior, subspace).describe(posterior.evaluate(projected))
    found = stein_direction(psvgd.gaussian_kernel, points @ points.T, points, scores)

    # SVGD for the projected density, written out in the full space with the prior's metric.
    full_scores = problem(projected + problem.prior_mean)[1] - projected @ precision
    assert np.allclose(scores, full_scores @ basis.T)
    gaps = projected[:, None] - projected
    squared = np.einsum("mni,ij,mnj->mn", gaps, precision, gaps)
    bandwidth = np.median(squared[np.triu_indices(20, 1)]) / np.log(20)
    kernel = np.exp(-squared / bandwidth)
    repulsion = 2 / bandwidth * np.einsum("mn,mni->mi", kernel, gaps @ precision)
    assert np.allclose(found, (kernel @ full_scores + repulsion) @ basis.T / 20)


def test_coinciding_particles_get_a_finite_direction():
    points, scores = np.ones((5, 2)), np.full((5, 2), 3.0)
    assert np.allclose(stein_direction(psvgd.gaussian_kernel, points @ points.T, points, scores), 3)


def test_the_fitted_gaussian_is_exact_for_a_gaussian_from_any_points():
    problem = LinearGaussian()
    posterior, ensemble = ensemble_of(problem.model, 40)
    gaussian = gaussian_of(posterior, ensemble, 1e-6)
    basis = gaussian.subspace.basis
    covariance = problem.prior_covariance + basis.T * (gaussian.variances - 1) @ basis
    assert np.allclose(covariance, problem.covariance, atol=1e-3)
    assert np.allclose(problem.prior_mean + gaussian.centre @ basis, problem.mean, atol=1e-3)


def test_nested_rhat_sees_superchains_that_remember_their_start():
    random = np.random.default_rng(0)
    draws, offsets = random.normal(size=(2, 4096, 1)), np.tile([1.0, -1.0], 2048)[:, None]
    assert nested_rhat(draws) < 1.002
    assert nested_rhat(draws + offsets) == pytest.approx(np.sqrt(1 + 8 / 7), rel=0.03)


def test_regression_on_controls_is_least_squares_with_the_jackknifes_errors():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 20))
    values = 3 + 2 * a - b + 0.1 * random.normal(size=20)
    design = np.column_stack([np.ones(20), a, b])

    def intercept(rows):
        return np.linalg.lstsq(design[rows], values[rows], rcond=None)[0][0]

    estimate, noise = regress(np.ones(20), values, a, b, 2 * a)
    assert estimate == pytest.approx(intercept(slice(None)))
    without_each = np.array([intercept(np.arange(20) != i) for i in range(20)])
    assert noise == pytest.approx((estimate - without_each) * np.sqrt(19 / 20))


def test_the_error_of_a_variance_holds_between_two_modes_of_like_weight():
    """Without the square of the mean's error, about one of 150 such samples misses by over 5."""
    modes = np.random.default_rng(0).random((5, 64, 4000)) < 0.6
    found = estimate_functions(modes.astype(float), np.zeros((5, 64, 1)), False, 320)
    misses = np.abs(found.variance - 0.24) / found.variance_error
    assert misses.max() < 5
    assert 0.93 < np.mean(misses < 2) < 0.99


def test_rounding_in_the_model_moves_the_mean_by_no_more_than_rounding():
    matrix = np.random.default_rng(0).normal(size=(2, 30)) / np.sqrt(30)

    def mean_with(factor):
        def curved_ridge(x):
            along, across = matrix @ x.T
            residual = (across - 0.5 * along**2) / 0.3
            slopes = np.column_stack([(residual / 0.3 - 1) * along, -residual / 0.3])
            return -0.5 * factor * (residual**2 + along**2), factor * slopes @ matrix

        prior = psvgd.GaussianPrior(np.zeros(30), np.linspace(0.5, 2, 30))
        return sample(psvgd.ArrayModel(curved_ridge, prior, batched=True), tolerance=0.05).mean

    assert np.abs(mean_with(1.0) - mean_with(1 + 1e-15)).max() < 1e-9


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 150), st.sampled_from([200, 512, 1500]))
def test_kept_draws_are_evenly_spread_and_match_their_trace(n_sweeps, n_chains):
    posterior, few = ensemble_of(Separable(lambda x: (0 * x, 0 * x), size=1).model, 8)
    gaussian = gaussian_of(posterior, few, 0.01)
    draws = Draws.empty(posterior, n_chains, gaussian)
    for sweep in range(n_sweeps):
        marks = np.full((n_chains, 1), float(sweep))
        draws.add(gaussian.locate(posterior.grid, Ensemble(marks, marks[:, 0], marks, marks)))
    kept = draws.kept_points()[:, 0, 0]
    assert np.array_equal(kept, draws.trace_of_points()[:, 0, 0])
    assert np.array_equal(kept, np.arange(0, n_sweeps, kept[1] if n_sweeps > 1 else 1))
    assert len(kept) >= min(n_sweeps, len(draws.points) // 2)


@pytest.mark.parametrize(("dimension", "n_chains"), [(16_641, 64), (16_641, 16_384), (10**6, 1024)])
def test_the_kept_draws_take_no_more_than_200_mb(dimension, n_chains):
    posterior, few = ensemble_of(Separable(lambda x: (-(x**2), -2 * x), size=dimension).model, 8)
    draws = Draws.empty(posterior, n_chains, gaussian_of(posterior, few, 0.01))
    assert draws.points.nbytes + draws.residuals.nbytes + draws.trace.nbytes < 205e6
