"""Accelerated solves against hIPPYlibX's own, and both against finite differences."""

import numpy as np
import pytest
from fenicsx_support import distance, draws, gradient_error
from support import sample

# isort: split
import fenicsx_models as models
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from fenicsx_models import hpx

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.accelerated import lanes

KINDS = [
    models.darcy,
    models.nonlinear,
    models.sourceless,
    models.quadrilaterals,
    models.cube,
    models.advection,
    models.layered,
    models.elastic,
    models.interior_penalty,
    models.mixed,
    models.continuous,
    models.cellwise,
    models.anisotropic,
]


def assert_same_answers(model, description, tolerance=1e-8):
    quick, own = as_problem(model), as_problem(model, accelerate=False)
    assert quick.description.startswith(description)
    points = draws(own, 3, 0.5)
    for found, expected in zip(quick.evaluate(points), own.evaluate(points), strict=True):
        assert distance(found, expected) < tolerance
    actions = [each.curvature(points[0], points[1:]) for each in (quick, own)]
    assert distance(*actions) < tolerance
    assert gradient_error(own, points[0], points[1]) < 1e-5


@pytest.mark.parametrize("build", KINDS)
def test_each_kind_of_model_gets_accelerated_solves_with_its_own_answers(build):
    assert_same_answers(build(), "tuned solves, equal to stock")


@pytest.mark.parametrize("accelerate", [True, False])
def test_gauss_newton_actions_are_those_of_the_residuals_jacobian(accelerate):
    target = as_problem(models.advection(4), accelerate)
    point, *directions = draws(target, 3, 0.5)
    residuals, step = target.residuals, 1e-5 * np.eye(len(point))
    jacobian = (residuals(point + step) - residuals(point - step)).T / 2e-5
    found = target.curvature(point, np.array(directions))
    assert distance(found, directions @ jacobian.T @ jacobian) < 1e-7
    assert distance(target.pull_back(point, np.eye(12)), jacobian) < 1e-7


@pytest.mark.parametrize("build", [models.darcy, models.layered, models.continuous])
def test_particles_in_lanes_get_the_stock_answers(build, monkeypatch):
    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)
    quick, own = as_problem(build()), as_problem(build(), accelerate=False)
    assert quick.forward.batched
    points = draws(own, 11)
    for found, expected in zip(quick.evaluate(points), own.evaluate(points), strict=True):
        assert distance(found, expected) < 1e-10


class BySnes(hpx.PDEVariationalProblem):
    """How a user supplies the nonlinear solve that hIPPYlibX lacks."""

    extra = 0.0

    def solveFwd(self, state, x):
        u, m = fem.Function(self.Vh[0]), hpx.vector2Function(x[1], self.Vh[1])
        p = ufl.TestFunction(self.Vh[2])
        form = self.varf_handler(u, m, p) - fem.Constant(self.Vh[0].mesh, self.extra) * p * ufl.dx
        options = {"snes_rtol": 1e-12, "snes_stol": 0, "ksp_type": "preonly", "pc_type": "lu"}
        NonlinearProblem(
            form, u, bcs=self.bc, petsc_options_prefix="user_", petsc_options=options
        ).solve()
        state.array[:] = u.x.array


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_nonlinear_solve_that_hippylibx_lacks_is_that_of_snes(accelerate):
    ours = as_problem(models.nonlinear(), accelerate)
    snes = as_problem(models.nonlinear(kind=BySnes), accelerate=False)
    points = draws(snes, 3)
    for found, expected in zip(ours.evaluate(points), snes.evaluate(points), strict=True):
        assert distance(found, expected) < 1e-7


def test_the_nonlinear_solve_does_not_depend_on_the_units():
    tiny = models.darcy(form=lambda *x: 1e-14 * models.cubic(*x), linear=False)
    usual = as_problem(models.nonlinear())
    points = draws(usual, 2)
    for accelerate in (True, False):
        assert (
            distance(as_problem(tiny, accelerate).evaluate(points)[0], usual.evaluate(points)[0])
            < 1e-7
        )


@pytest.mark.parametrize(("extra", "words"), [(0.0, ", equal"), (2.0, ", with the fixed load")])
def test_our_solver_stands_in_for_one_of_the_users(extra, words):
    model = models.nonlinear(kind=BySnes)
    model.problem.extra = extra
    assert_same_answers(model, f"tuned solves in place of the problem's own solver{words}", 1e-6)


def test_code_around_the_stock_solve_runs_at_every_evaluation():
    class Logging(hpx.PDEVariationalProblem):
        count = 0

        def solveFwd(self, state, x):
            self.count += 1
            super().solveFwd(state, x)

    model = models.nonlinear(kind=Logging)
    assert_same_answers(model, "tuned solves of 1 stock problem inside")
    target, before = as_problem(model), model.problem.count
    expected = as_problem(models.nonlinear()).evaluate(points := draws(target, 4))[0]
    assert distance(target.evaluate(points)[0], expected) < 1e-7
    assert model.problem.count == before + 4


def test_a_model_that_overrides_its_cost_keeps_it():
    class Tempered(hpx.Model):
        def cost(self, x):
            return [each / 4 for each in super().cost(x)]

        def evalGradientParameter(self, x, out, misfit_only=False):
            super().evalGradientParameter(x, out, misfit_only)
            out.array[:] /= 4

    stock = models.darcy()
    target = as_problem(Tempered(stock.problem, stock.prior, stock.misfit))
    assert target.description.startswith("tuned solves of 1 stock problem inside")
    points = draws(target, 2)
    for found, whole in zip(
        target.evaluate(points), as_problem(stock).evaluate(points), strict=True
    ):
        assert distance(4 * found, whole) < 1e-9


def test_a_misfit_class_of_the_users_keeps_its_methods():
    class Doubled(hpx.NonGaussianContinuousMisfit):
        def cost(self, x):
            return 2 * super().cost(x)

        def grad(self, i, x, out):
            super().grad(i, x, out)
            out.array[:] *= 2

    model, stock = models.continuous(), as_problem(models.continuous())
    model.misfit = Doubled(model.misfit.Vh, model.misfit.form, model.misfit.bc0)
    assert_same_answers(model, "tuned solves")
    points = draws(stock, 2)
    assert distance(as_problem(model).evaluate(points)[0], 2 * stock.evaluate(points)[0]) < 1e-9


def test_a_form_that_reads_its_arguments_values_keeps_the_models_solves():
    def form(u, m, p):
        scale = fem.Constant(m.function_space.mesh, 1 + m.x.array.max() ** 2)
        return models.flow(u, m, p) - scale * p * ufl.dx

    assert "own solves (accelerated ones gave" in as_problem(models.darcy(form=form)).description


def test_a_solve_that_differs_only_at_the_posterior_is_found_there():
    class Switching(hpx.PDEVariationalProblem):
        def solveFwd(self, state, x):
            BySnes.solveFwd(self, state, x)
            state.array[:] += 0.05 * (x[1].array.mean() > 1.5)

        extra = 0.0

    def build(kind):
        model = models.linear(2)
        model.problem = kind(model.problem.Vh, models.source, [], [], True)
        model.misfit.d.array[:] = 2.5
        return model

    assert "in place of" in as_problem(build(Switching)).description
    found = sample(build(Switching), method="laplace")
    shifted = build(hpx.PDEVariationalProblem)
    shifted.misfit.d.array[:] -= 0.05
    assert "accelerated ones differed" in found.summary()["path"]
    assert found.map_point.array == pytest.approx(models.exact_posterior(shifted)[0], abs=2e-3)


def test_a_krylov_solver_of_the_users_is_replaced():
    model = models.darcy()
    model.problem.petsc_options = {"ksp_type": "cg", "pc_type": "jacobi"}
    quick, direct = as_problem(model), as_problem(models.darcy())
    assert quick.description.startswith("tuned solves")
    points = draws(direct, 2)
    assert distance(quick.evaluate(points)[1], direct.evaluate(points)[1]) < 1e-10
