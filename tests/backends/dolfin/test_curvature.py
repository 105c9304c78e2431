"""Gauss-Newton actions and residuals of hIPPYlib models."""

import hippylib as hp
import models
import numpy as np
import pytest
from support import residuals_at, sample

from hippylib_psvgd.backends import as_problem

BY_THE_WALL = [[0.3, 0.1], [0.6, 0.6]]
KINDS = {
    "by_the_wall": lambda: models.plain(points=BY_THE_WALL),
    "nonlinear": models.nonlinear,
    "advection": models.advection,
    "time_dependent": models.time_dependent,
}


def point_and_directions(target):
    draws = target.prior.draw([np.random.default_rng(i) for i in range(4)])
    return target.prior.mean + draws[0], draws[1:]


@pytest.mark.parametrize(
    ("kind", "accelerate"), [*((kind, True) for kind in KINDS), ("by_the_wall", False)]
)
def test_curvature_is_the_square_of_the_residuals_derivative(kind, accelerate):
    target = as_problem(KINDS[kind](), accelerate=accelerate)
    point, directions = point_and_directions(target)
    slopes = np.array(
        [
            residuals_at(target, point + h) - residuals_at(target, point - h)
            for h in 1e-3 * directions
        ]
    )
    expected = slopes @ slopes.T / 2e-3**2
    found = target.curvature(point, directions) @ directions.T
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize("kind", KINDS)
def test_the_residuals_add_up_to_the_misfit(kind):
    target = as_problem(KINDS[kind]())
    point, _ = point_and_directions(target)
    residuals = residuals_at(target, point)
    assert len(residuals) == target.noise.n_observations
    assert -0.5 * residuals @ residuals == pytest.approx(target.evaluate(point[None])[0][0])


@pytest.mark.parametrize("accelerate", [True, False])
def test_curvature_leaves_the_users_own_hessian_as_it_was(accelerate):
    model = models.plain()
    x = [models.state_at(model.problem, model.prior, 0.0), model.prior.mean, None]
    x[2] = model.generate_vector(hp.ADJOINT)
    model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
    hessian = hp.ReducedHessian(model, misfit_only=True)
    before = models.dense(hessian.mult, model.prior.mean)
    target, count = as_problem(model, accelerate=accelerate), model.n_inc_solve
    target.curvature(*point_and_directions(target))
    assert model.n_inc_solve == count
    assert np.allclose(models.dense(hessian.mult, model.prior.mean), before, rtol=1e-10)


def test_a_model_without_incremental_solves_says_so():
    target = as_problem(models.DuckModel(models.plain()))
    assert not target.forward.has_curvature
    assert np.isnan(target.curvature(*point_and_directions(target))).all()


@pytest.mark.parametrize("factor", [1.0, 1.05])
def test_a_nonlinear_models_own_actions_are_kept_only_if_they_are_right(factor):
    class Scaled(hp.Model):
        def applyCt(self, dp, out):
            super().applyCt(dp, out)
            out *= factor

    model = models.plain(kind=Scaled, noise=0.01)
    result = sample(model, method="laplace")
    assert ("its actions did not match" in result.summary()["path"]) == (factor != 1)
    top = result.map_point.get_local()
    steps = 1e-6 * np.eye(len(top) + 1, len(top))
    *gradients, at_top = (models.cost_and_gradient(model, top + step)[1] for step in steps)
    precision = models.dense(model.prior.R.mult, model.prior.mean) + (gradients - at_top) / 1e-6
    assert result.variance.get_local() == pytest.approx(np.diag(np.linalg.inv(precision)), rel=5e-3)
