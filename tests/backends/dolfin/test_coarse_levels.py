"""The coarse levels that a model makes of itself, and the solves of several particles at once."""

from functools import partial

import dolfin as dl
import hippylib as hp
import level_models
import models
import numpy as np
import pytest
import wrapped_kinds
from scipy import stats
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_target
from hippylib_psvgd.backends.pde.accelerated import lanes
from hippylib_psvgd.fem import StudentMisfit
from hippylib_psvgd.model.hyperparameters import with_unknowns
from hippylib_psvgd.model.transfer import nearest_entries
from hippylib_psvgd.problems import elliptic


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    level_models.coarsen_small_meshes(monkeypatch.setattr)


def draws(target, n):
    return target.prior.mean + target.prior.draw([np.random.default_rng(i) for i in range(n)])


def with_misfit(build, change):
    def changed(cells):
        model = build(cells)
        model.misfit = change(model.misfit, model.problem.Vh[hp.STATE])
        return model

    return changed


def image(_, space):
    data = dl.interpolate(dl.Expression("1 + x[1]", degree=1), space).vector()
    return hp.ContinuousStateObservation(space, dl.dx, [], data, 0.01)


def student(misfit, _):
    return StudentMisfit(misfit.B, misfit.d, misfit.noise_variance)


def gamma(misfit, _):
    return hp.MultDiscreteStateObservation(misfit.B, misfit.d, 100.0)


def in_blocks(cells):
    """hIPPYlib makes no prior on quadrilaterals, so one on triangles lends its vectors."""
    mesh = dl.UnitSquareMesh.create(cells, cells, dl.CellType.Type.quadrilateral)
    state, prior = (
        models.space(mesh, 2),
        models.narrow_prior(models.space(models.square(cells=cells))),
    )
    return hp.Model(models.problem_of(state, models.space(mesh)), prior, image(None, state))


@pytest.mark.parametrize(
    "build",
    [
        level_models.layered,
        level_models.nonlinear,
        level_models.cube,
        in_blocks,
        level_models.evolving,
        level_models.in_fluxes,
        lambda cells: level_models.in_fluxes(cells, "BDM"),
        lambda cells: level_models.in_fluxes(cells, dimension=3),
        level_models.in_edges,
        lambda cells: psvgd.bounded(level_models.nonlinear(cells), -0.1, 0.3),
        *(with_misfit(level_models.nonlinear, each) for each in (image, student, gamma)),
    ],
)
def test_a_level_is_the_same_model_on_the_nested_mesh(build):
    level = as_target(build(16)).likelihood.coarse_levels()[-1].build()
    by_hand = as_target(build(8), accelerate=False)
    points, order = draws(by_hand, 3), nearest_entries(by_hand.space, level.space)
    assert sorted(order) == [*range(by_hand.space.dimension)]
    (values, gradients), expected = level.evaluate(points[:, order]), by_hand.evaluate(points)
    assert values == pytest.approx(expected[0], rel=1e-5)
    assert gradients == pytest.approx(expected[1][:, order], abs=1e-4 * np.abs(gradients).max())


def test_fluxes_of_a_higher_degree_carry_over_but_for_their_curvature_in_a_fine_cell():
    level = as_target(level_models.in_fluxes(16, degree=2)).likelihood.coarse_levels()[-1].build()
    by_hand = as_target(level_models.in_fluxes(8, degree=2), accelerate=False)
    points, order = draws(by_hand, 3), nearest_entries(by_hand.space, level.space)
    found = level.likelihood.observations.residuals(points[:, order])
    assert found == pytest.approx(by_hand.likelihood.observations.residuals(points), abs=0.01)


def test_stock_problems_inside_a_problem_of_the_users_are_coarsened_side_by_side():
    fine, coarse = map(wrapped_kinds.several_problems, (16, 8))
    for ours, theirs in zip(coarse.misfit.misfits, fine.misfit.misfits, strict=True):
        ours.d[:], ours.noise_variance = theirs.d[:], theirs.noise_variance
    level = as_target(fine).likelihood.coarse_levels()[-1].build()
    by_hand = as_target(coarse, accelerate=False)
    points, order = draws(by_hand, 10), nearest_entries(by_hand.space, level.space)
    (values, gradients), expected = level.evaluate(points[:, order]), by_hand.evaluate(points)
    assert values == pytest.approx(expected[0], rel=1e-6)
    assert gradients == pytest.approx(expected[1][:, order], abs=1e-6 * np.abs(gradients).max())
    weights = np.random.default_rng(0).normal(size=(2, 36))
    found = level.likelihood.observations.pull_back(points[0, order], weights)
    expected = by_hand.likelihood.observations.pull_back(points[0], weights)[:, order]
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(found).max())


def test_a_wrapper_that_changes_the_parameter_on_the_way_gets_no_levels():
    model = wrapped_kinds.several_problems(16)
    parts, add_up = model.problem._parts, model.problem.evalGradientParameter
    model.problem._parts = lambda x: parts([x[0], x[1] * 0.5, x[2]])
    model.problem.evalGradientParameter = lambda x, out: (add_up(x, out), out.__imul__(0.5))
    target = as_target(model)
    assert "3 stock problems" in target.description
    assert target.likelihood.coarse_levels() == []


def test_a_periodic_space_stays_periodic():
    fine, coarse = level_models.periodic(16), level_models.periodic(8)
    coarse.misfit.d[:] = fine.misfit.d[:]
    level = as_target(fine).likelihood.coarse_levels()[-1].build()
    by_hand = as_target(coarse, accelerate=False)
    found, expected = (
        each.evaluate((np.sin(2 * np.pi * x) * y)[None])[0]
        for each in (level, by_hand)
        for x, y in [each.space.places().coordinates.T]
    )
    assert level.space.dimension == 8 * 9
    assert found == pytest.approx(expected, rel=1e-6)


def pumped(cells):
    pumps = {"pumps": np.array([[0.33, 0.52]]), "rates": np.array([2.0]), "transmissivity": 1.0}
    return elliptic.build(cells, points=np.array([[0.8, 0.5], [0.5, 0.2]]), noise=0.1, **pumps)


@pytest.mark.parametrize("build", [pumped, wrapped_kinds.point_source])
def test_a_point_source_keeps_its_strength(build):
    fine = as_target(build(24))
    level = fine.likelihood.coarse_levels()[-1].build()
    found, expected = (
        each.likelihood.observations.residuals(np.zeros((1, each.space.dimension)))[0]
        + fine.likelihood.observations.data
        for each in (level, fine)
    )
    assert np.median(np.abs(found - expected)) < 0.02 * np.ptp(np.append(expected, 0))


def with_bubbles(cells):
    mesh = models.square(cells=cells)
    element = dl.FiniteElement("P", dl.triangle, 1) + dl.FiniteElement("B", dl.triangle, 3)
    state, space = dl.FunctionSpace(mesh, element), models.space(mesh)
    return level_models.observed(models.problem_of(state, space), models.narrow_prior(space))


def with_an_image(cells):
    model = level_models.evolving(cells)
    model.misfit.misfits[1] = image(None, model.problem.Vh[hp.STATE])
    return model


def test_the_law_of_a_list_of_noise_factors_is_the_likelihoods():
    model = level_models.evolving(8)
    model.misfit.misfits[0] = student(model.misfit.misfits[0], None)
    target = with_unknowns(partial(as_target, model), None, noise=[None, stats.lognorm(0.5)])
    points, observations = draws(target, 3), target.likelihood.observations
    (values, gradients), residuals = target.evaluate(points), observations.residuals(points)
    found, weights = observations.law(residuals)
    assert found == pytest.approx(values, rel=1e-8)
    pulled = observations.pull_back(points[0], -(weights * residuals)[:1])[0]
    assert pulled == pytest.approx(gradients[0], abs=1e-7 * np.abs(gradients).max())


class OwnCost(hp.DiscreteStateObservation):
    def cost(self, x):
        return super().cost(x)


@pytest.mark.parametrize(
    ("build", "options", "reason"),
    [
        (with_bubbles, {}, "elements cannot be carried"),
        (
            with_misfit(level_models.nonlinear, lambda old, _: OwnCost(old.B, old.d, 1.0)),
            {},
            "OwnCost, is not a stock one",
        ),
        (with_an_image, {"noise": ["unknown", None]}, "unknown noise in each misfit"),
    ],
)
def test_a_model_that_cannot_be_coarsened_is_told_why(build, options, reason):
    summary = sample(build(8), max_evaluations=600, **options).summary()
    assert reason in summary["path"]
    assert len(summary["levels"]) == 1


@pytest.mark.parametrize(
    "build",
    [
        level_models.layered,
        level_models.nonlinear,
        level_models.evolving,
        with_misfit(level_models.nonlinear, student),
    ],
)
def test_particles_in_lanes_get_the_stock_answers(build, monkeypatch):
    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)
    target, stock = (as_target(build(4), accelerate) for accelerate in (True, False))
    points = draws(target, 19)
    assert target.likelihood.batched
    (values, gradients), expected = target.evaluate(points), stock.evaluate(points)
    assert values == pytest.approx(expected[0], rel=1e-8)
    assert gradients == pytest.approx(expected[1], abs=1e-7 * np.abs(gradients).max())


def test_a_lane_that_fails_spoils_no_other(monkeypatch):
    def form(u, m, p):
        return (dl.inner(dl.grad(u), dl.grad(p)) + m * u * p - p) * dl.dx

    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)
    space = models.space(models.square())
    model = models.observed(models.problem_of(space, space, form), models.narrow_prior(space))
    target, stock = (as_target(model, accelerate) for accelerate in (True, False))
    points = draws(target, 16)
    points[3], points[12] = -30.0, np.nan  # An indefinite matrix, and no matrix at all.
    assert target.likelihood.batched
    values = target.evaluate(points)[0]
    assert np.flatnonzero(np.isnan(values)).tolist() == [12]
    assert values == pytest.approx(stock.evaluate(points)[0], rel=1e-8, nan_ok=True)
