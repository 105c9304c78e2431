"""The coarse levels that a model makes of itself, and the solves of several particles at once."""

import dolfin as dl
import hippylib as hp
import level_models
import models
import numpy as np
import pytest
import wrapped_kinds
from support import errors, finest_level, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.accelerated import lanes
from hippylib_psvgd.fem import StudentMisfit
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
    level = finest_level(as_problem(build(16)))
    by_hand = as_problem(build(8), accelerate=False)
    points, order = draws(by_hand, 3), nearest_entries(by_hand.space, level.space)
    assert sorted(order) == [*range(by_hand.space.dimension)]
    (values, gradients), expected = level.evaluate(points[:, order]), by_hand.evaluate(points)
    assert values == pytest.approx(expected[0], rel=1e-5)
    assert gradients == pytest.approx(expected[1][:, order], abs=1e-4 * np.abs(gradients).max())


def test_a_levels_gradient_is_that_of_its_own_cost_also_where_the_field_is_rough():
    level = finest_level(as_problem(level_models.cube(8)))
    point, way = np.random.default_rng(0).normal(size=(2, level.space.dimension))
    values, gradients = level.evaluate(point + 1e-5 * np.outer([0, 1, -1], way))
    assert gradients[0] @ way == pytest.approx((values[1] - values[2]) / 2e-5, rel=1e-6)


def test_fluxes_of_a_higher_degree_carry_over_but_for_their_curvature_in_a_fine_cell():
    level = finest_level(as_problem(level_models.in_fluxes(16, degree=2)))
    by_hand = as_problem(level_models.in_fluxes(8, degree=2), accelerate=False)
    points, order = draws(by_hand, 3), nearest_entries(by_hand.space, level.space)
    found = level.residuals(points[:, order])
    assert found == pytest.approx(by_hand.residuals(points), abs=0.01)


def test_stock_problems_inside_a_problem_of_the_users_are_coarsened_side_by_side():
    fine, coarse = map(wrapped_kinds.several_problems, (16, 8))
    for ours, theirs in zip(coarse.misfit.misfits, fine.misfit.misfits, strict=True):
        ours.d[:], ours.noise_variance = theirs.d[:], theirs.noise_variance
    level = finest_level(as_problem(fine))
    by_hand = as_problem(coarse, accelerate=False)
    points, order = draws(by_hand, 10), nearest_entries(by_hand.space, level.space)
    (values, gradients), expected = level.evaluate(points[:, order]), by_hand.evaluate(points)
    assert values == pytest.approx(expected[0], rel=1e-6)
    assert gradients == pytest.approx(expected[1][:, order], abs=1e-6 * np.abs(gradients).max())
    weights = np.random.default_rng(0).normal(size=(2, 36))
    found = level.pull_back(points[0, order], weights)
    expected = by_hand.pull_back(points[0], weights)[:, order]
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(found).max())


def test_a_wrapper_that_changes_the_parameter_on_the_way_gets_no_levels():
    model = wrapped_kinds.several_problems(16)
    parts, add_up = model.problem._parts, model.problem.evalGradientParameter
    model.problem._parts = lambda x: parts([x[0], x[1] * 0.5, x[2]])
    model.problem.evalGradientParameter = lambda x, out: (add_up(x, out), out.__imul__(0.5))
    target = as_problem(model)
    assert "3 stock problems" in target.description
    assert target.forward.coarse_levels() == []


def test_a_small_cube_gets_a_level_only_if_one_is_demanded(monkeypatch):
    monkeypatch.undo()
    small, large = (as_problem(level_models.cube(2 * cells)).forward for cells in (12, 14))
    assert small.coarse_levels() == []
    assert len(small.levels_at_any_cost()) == len(large.coarse_levels()) == 1


class OwnSolver:
    def set_operator(self, matrix):
        self._matrix = matrix

    def solve(self, solution, load):
        dl.solve(self._matrix, solution, load)


def test_the_form_is_the_level_of_a_model_that_keeps_its_own_solves():
    model, stock = level_models.pumping_tests(16)[0], level_models.pumping_tests(16)[0]
    model.problem.solver = OwnSolver()
    assert (problem := as_problem(model)).description.startswith("the model's own solves")
    level, expected = finest_level(problem), finest_level(as_problem(stock))
    points = np.random.default_rng(0).normal(size=(2, 81))
    assert level.evaluate(points)[1] == pytest.approx(expected.evaluate(points)[1])


@pytest.mark.parametrize(("factor", "is_used"), [(1.05, True), (-3.0, False)])
def test_a_form_that_is_not_what_the_model_solves_leaves_the_models_answer(factor, is_used):
    class Scaled(hp.Model):
        def solveFwd(self, out, x):
            super().solveFwd(out, [x[0], x[1] * factor, x[2]])

        def evalGradientParameter(self, x, out, misfit_only=False):
            super().evalGradientParameter(x, out, misfit_only)
            out *= factor

    space = models.space(models.square(cells=8))
    stock = level_models.observed(
        models.problem_of(space, space, models.source), models.narrow_prior(space), 0.1
    )
    model = Scaled(stock.problem, stock.prior, stock.misfit)
    result = sample(model, tolerance=0.1, n_particles=16)
    assert result.converged
    assert result.n_coarse_evaluations > 0
    assert result.summary()["weight_variance"] is not None or not is_used
    assert max(errors(result, *models.laplace(model))) < 0.1


def test_a_small_mesh_gets_levels_only_if_its_solves_are_costly(monkeypatch):
    monkeypatch.undo()
    stock, own = (level_models.pumping_tests(36)[0] for _ in range(2))
    own.problem.solver = OwnSolver()
    found = [
        as_problem(each).forward.coarse_levels()
        for each in (stock, own, level_models.nonlinear(36))
    ]
    assert [*map(len, found)] == [0, 1, 1]
    assert found[1][0].work < found[2][0].work < 19**2 / 37**2


def test_a_periodic_space_stays_periodic():
    fine, coarse = level_models.periodic(16), level_models.periodic(8)
    coarse.misfit.d[:] = fine.misfit.d[:]
    level = finest_level(as_problem(fine))
    by_hand = as_problem(coarse, accelerate=False)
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
    fine = as_problem(build(24))
    level = finest_level(fine)
    found, expected = (
        each.residuals(np.zeros((1, each.space.dimension)))[0] + fine.noise.data / fine.noise.scales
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


class OwnCost(hp.DiscreteStateObservation):
    def cost(self, x):
        return super().cost(x)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(
    "build",
    [with_an_image, with_misfit(level_models.nonlinear, lambda old, _: OwnCost(old.B, old.d, 1.0))],
)
def test_any_misfits_predictions_give_the_models_own_cost_and_gradient(build, accelerate):
    problem = as_problem(model := build(8), accelerate)
    x = model.generate_vector()
    x[hp.PARAMETER] = problem.space.wrap((points := draws(problem, 1))[0])
    model.solveFwd(x[hp.STATE], x)
    values, gradients = problem.evaluate(points)
    assert -values[0] == pytest.approx(model.cost(x)[2], rel=1e-8)
    ahead, behind = problem.evaluate(points * [[1 + 1e-5], [1 - 1e-5]])[0]
    assert gradients[0] @ points[0] == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


def test_a_misfit_of_the_users_own_is_taken_of_the_interpolated_state():
    own = with_misfit(
        level_models.nonlinear, lambda old, _: OwnCost(old.B, old.d, old.noise_variance)
    )
    level, stock = (finest_level(as_problem(each(16))) for each in (own, level_models.nonlinear))
    points = np.random.default_rng(0).normal(size=(5, level.space.dimension)) / 10
    for found, expected in zip(level.evaluate(points), stock.evaluate(points), strict=True):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_a_model_that_cannot_be_coarsened_is_told_why():
    summary = sample(with_bubbles(8), max_evaluations=600).summary()
    assert "elements cannot be carried" in summary["path"]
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
    target, stock = (as_problem(build(4), accelerate) for accelerate in (True, False))
    points = draws(target, 19)
    assert target.forward.batched
    (values, gradients), expected = target.evaluate(points), stock.evaluate(points)
    assert values == pytest.approx(expected[0], rel=1e-8)
    assert gradients == pytest.approx(expected[1], abs=1e-7 * np.abs(gradients).max())


def unconfined(cells):
    """Newton's matrix is not symmetric, and the compiler would take many quadrature points."""
    space = models.space(models.square(cells=cells))

    def form(u, m, p):
        return dl.exp(m) * (1 + u**4) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx

    problem = models.problem_of(space, space, form, False)
    return level_models.observed(problem, models.narrow_prior(space))


def test_a_nonlinear_level_is_one_smooth_function_in_lanes_or_alone(monkeypatch):
    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)
    level, by_hand = finest_level(as_problem(unconfined(16))), as_problem(unconfined(8), False)
    points, order = draws(by_hand, 8), nearest_entries(by_hand.space, level.space)
    values, gradients = level.evaluate(points[:, order])
    assert level.forward.width > 1
    assert values == pytest.approx(by_hand.evaluate(points)[0], rel=1e-3)
    for point, value, gradient in zip(
        points[::-1, order], values[::-1], gradients[::-1], strict=True
    ):
        alone = level.evaluate(point[None])
        assert alone[0][0] == pytest.approx(value, rel=1e-12)
        assert alone[1][0] == pytest.approx(gradient, abs=1e-10 * np.abs(gradient).max())
    ahead, behind = level.evaluate(point * [[1 + 1e-4], [1 - 1e-4]])[0]
    assert gradient @ point == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)


def test_a_lane_that_fails_spoils_no_other(monkeypatch):
    def form(u, m, p):
        return (dl.inner(dl.grad(u), dl.grad(p)) + m * u * p - p) * dl.dx

    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)
    space = models.space(models.square())
    model = models.observed(models.problem_of(space, space, form), models.narrow_prior(space))
    target, stock = (as_problem(model, accelerate) for accelerate in (True, False))
    points = draws(target, 16)
    points[3], points[12] = -30.0, np.nan  # An indefinite matrix, and no matrix at all.
    assert target.forward.batched
    values = target.evaluate(points)[0]
    assert np.flatnonzero(np.isnan(values)).tolist() == [12]
    assert values == pytest.approx(stock.evaluate(points)[0], rel=1e-8, nan_ok=True)
