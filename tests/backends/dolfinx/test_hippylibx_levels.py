"""Coarse levels of hIPPYlibX models. On a nested mesh, they are the same model built there."""

import numpy as np
import pytest
from fenicsx_support import (
    FACTOR_PRIOR,
    assert_is_near,
    assert_within_errors,
    distance,
    draws,
    gradient_error,
    over_the_factor,
)
from support import finest_level, sample

# isort: split
import fenicsx_models as models
from dolfinx import mesh
from scipy import stats

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfinx.coarse.meshes import whole_mesh
from hippylib_psvgd.backends.dolfinx.coarse.move import Move
from hippylib_psvgd.backends.pde.coarse import levels
from hippylib_psvgd.model.forward import CannotCoarsen
from hippylib_psvgd.model.transfer import Restriction


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    monkeypatch.setattr(levels, "_FEWEST_VERTICES", 20)
    monkeypatch.setattr(levels, "_OVERHEAD", -float("inf"))


@pytest.mark.parametrize(
    ("build", "cells", "tolerance"),
    [
        (models.darcy, 16, 0.01),
        (models.nonlinear, 16, 0.01),
        (models.layered, 16, 0.02),
        (models.elastic, 16, 0.1),
        (models.continuous, 16, 0.02),
        (models.anisotropic, 16, 0.1),
        (models.cube, 8, 0.2),
        (models.quadrilaterals, 16, 0.01),
        (models.notched, 24, 0.03),
        (models.bent_hexahedra, 7, 0.2),
    ],
)
def test_a_level_is_close_to_its_model_and_has_its_own_gradient(build, cells, tolerance):
    """The tolerance is the discretisation's: it is larger for linear elements."""
    fine = as_problem(build(cells))
    coarse = finest_level(fine)
    assert coarse.space.dimension < fine.space.dimension / 3
    restrict = Restriction(fine.space, coarse.space)
    points = restrict(draws(fine, 2, 0.5))
    spread = (fine.space.interpolation_from(coarse.space) @ points.T).T
    if not fine.noise.is_misfit.any():
        found, expected = (each.residuals(x) for each, x in ((coarse, points), (fine, spread)))
    else:
        found, expected = coarse.evaluate(points)[0], fine.evaluate(spread)[0]
    assert distance(found, expected) < tolerance
    assert gradient_error(coarse, *points) < 1e-5


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("degree", [1, 3])
def test_the_interpolation_from_a_level_keeps_a_polynomial(degree, cell):
    fine = models.space(models.square(10, cell_type=mesh.CellType[cell]), degree)
    pair = Move(fine, whole_mesh(fine.mesh, np.zeros((0, 2)), []).thinned()).pair(fine)
    values = [
        models.function(x, lambda x: (x[0] + 2 * x[1]) ** degree).x.array
        for x in (pair.coarse, fine)
    ]
    assert distance(pair.spread @ values[0], values[1]) < 1e-10


@pytest.mark.parametrize("given", [False, True])
def test_a_run_with_levels_gives_the_fine_models_posterior(given):
    model = models.linear(20)
    result = sample(model, coarse=models.linear(7) if given else None, tolerance=0.05)
    assert result.converged
    assert result.n_coarse_evaluations > 0
    assert_within_errors(result, *models.exact_posterior(model)[:2])


def in_halves(model):
    halves = np.split(models.WELLS[:, :2], 2)
    return psvgd.joint(*(models.observed(model.problem, model.prior, wells=x) for x in halves))


@pytest.mark.parametrize(
    "split", [in_halves, lambda model: psvgd.grouped(model, [0] * 6 + [1] * 6)]
)
def test_levels_keep_a_noise_for_each_group_and_a_quantity(split):
    model, first = models.linear(12), {"first": lambda m: m.array[0]}
    result = sample(split(model), noise=[None, FACTOR_PRIOR], quantities=first, tolerance=0.05)
    assert result.converged
    assert result.summary()["weight_variance"] is not None
    mean, variance, noise = over_the_factor(
        lambda each: models.exact_posterior(model, noise=np.repeat([1.0, each], 6))
    )
    assert_within_errors(result, mean, variance)
    assert_is_near(result.hyperparameters["noise[1]"], noise)
    assert_is_near(result.quantities["first"], mean[0])


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_robust_joint_model_has_students_density_and_its_gradient(accelerate):
    problem = as_problem(psvgd.robust(in_halves(model := models.darcy())), accelerate)
    assert ("1 with an earlier one's factor" in problem.description) == accelerate
    points = draws(problem, 2)
    residuals = as_problem(model, accelerate=False).residuals(points)
    expected = np.sum(stats.t(4).logpdf(residuals) - stats.t(4).logpdf(0), axis=1)
    assert problem.evaluate(points)[0] == pytest.approx(expected)
    assert gradient_error(problem, *points) < 1e-5


def test_levels_and_one_level_agree_on_a_posterior_that_is_not_gaussian():
    results = [sample(models.darcy(20), coarse=each, tolerance=0.05) for each in (None, False)]
    assert all(each.converged for each in results)
    assert results[0].n_evaluations < results[1].n_evaluations
    for name in ("mean", "variance"):
        found = [getattr(each, name).array for each in results]
        errors = [getattr(each, f"{name}_error").array for each in results]
        assert np.linalg.norm(found[0] - found[1]) < 3 * np.linalg.norm(errors)


@pytest.mark.parametrize(
    ("build", "reason"),
    [(lambda n: models.notched(n, 3), "do not form one block"), (models.mixed, "RT elements")],
)
def test_a_model_that_cannot_be_coarsened_is_told_why(build, reason):
    with pytest.raises(CannotCoarsen, match=reason):
        as_problem(build(10)).forward.coarse_levels()
