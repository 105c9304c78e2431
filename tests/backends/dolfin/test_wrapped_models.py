"""Models that wrap a stock problem or replace its solver are accelerated, and keep their answer."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
import wrapped_kinds
from hippylib import PARAMETER, STATE
from support import errors, sample

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.vectors import fill

ROUTES = {
    "snes_in_time": "tuned solves in place of the problem's own solver, equal",
    "hyperelastic": "tuned solves in place of the problem's own solver, equal",
    "glacier": "tuned solves in place of the problem's own solver, equal",
    "point_source": "tuned solves in place of the problem's own solver, with the fixed load",
    "several_problems": "tuned solves of 3 stock problems inside",
    "mapped_parameter": "tuned solves of 1 stock problem inside",
}


def draws(target, count):
    return target.prior.mean + target.prior.draw([np.random.default_rng(i) for i in range(count)])


def assert_is_the_models_own(model, target):
    for point in draws(target, 2):
        cost, gradient = models.cost_and_gradient(model, target.space.wrap(point).get_local())
        values, gradients = target.evaluate(point[None])
        assert -values[0] == pytest.approx(cost, rel=1e-6)
        found = -target.space.wrap(gradients[0]).get_local()
        assert np.linalg.norm(found - gradient) < 1e-6 * np.linalg.norm(gradient)


@pytest.mark.parametrize("kind", ROUTES)
def test_each_kind_is_accelerated_and_has_its_own_cost_and_gradient(kind):
    model = wrapped_kinds.KINDS[kind](4)
    target = as_problem(model)
    assert target.description.startswith(ROUTES[kind])
    assert_is_the_models_own(model, target)


@pytest.mark.parametrize("kind", ["hyperelastic", "point_source", "snes_in_time"])
def test_a_problem_with_its_own_solver_is_accelerated_inside_a_wrapper_too(kind):
    inner = wrapped_kinds.KINDS[kind](4)
    model, names = models.DuckModel(inner), set(vars(inner.problem))
    target = as_problem(model)
    assert "in place of the solver of 1 problem inside" in target.description
    assert_is_the_models_own(model, target)
    assert set(vars(inner.problem)) == names


def test_stock_problems_in_a_wrapper_make_no_stock_solve():
    model = wrapped_kinds.several_problems(4)
    target = as_problem(model)
    before = [dict(each.n_calls) for each in model.problem.problems]
    assert np.isfinite(target.evaluate(draws(target, 2))[0]).all()
    assert [each.n_calls for each in model.problem.problems] == before


def test_a_time_dependent_problem_in_a_wrapper_starts_from_the_state_that_it_is_given():
    class Seeded(hp.Model):
        def solveFwd(self, out, x):
            fill(self.problem.init_cond.vector(), x[PARAMETER].get_local())
            super().solveFwd(out, x)

    inner = models.time_dependent()
    model = Seeded(inner.problem, inner.prior, inner.misfit)
    target = as_problem(model)
    assert "1 stock problem inside" in target.description
    assert_is_the_models_own(model, target)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_hippylib_is_as_it_was_after_an_exception_in_a_wrapper(error):
    class Checked(hp.Model):
        def solveFwd(self, out, x):
            super().solveFwd(out, x)
            if x[PARAMETER].max() > 5:
                raise error

    kinds = (hp.PDEVariationalProblem, hp.TimeDependentPDEVariationalProblem)
    before = [dict(vars(kind)) for kind in kinds]
    target = as_problem(models.plain(kind=Checked))
    assert "1 stock problem inside" in target.description
    with pytest.raises(error):
        target.evaluate(target.prior.mean[None] + 6)
    assert [dict(vars(kind)) for kind in kinds] == before


def test_code_around_a_stock_solve_runs_at_every_evaluation():
    seen = []

    class Logged(hp.PDEVariationalProblem):
        def solveFwd(self, state, x):
            seen.append(x[PARAMETER].max())
            super().solveFwd(state, x)

    space = models.space(models.square())
    model = models.observed(
        models.problem_of(space, space, kind=Logged), models.narrow_prior(space)
    )
    target = as_problem(model)
    assert "tuned solves of 1 stock problem inside" in target.description
    points = draws(target, 3)
    target.evaluate(points)
    assert seen[-3:] == list(points.max(axis=1))
    assert_is_the_models_own(model, target)


def far_out(route, extra):
    """A model whose own code adds the source `extra(m)` to a form that seems not to change."""
    model, strength = models.with_data_far_out(lambda m: 20.0), dl.Constant(0.0)

    def form(u, m, p):
        return models.source(u, m, p) - strength * p * dl.dx

    class Wrapper(hp.Model):
        def solveFwd(self, out, x):
            strength.assign(extra(x[PARAMETER]))
            super().solveFwd(out, x)

    class Around(hp.PDEVariationalProblem):
        def solveFwd(self, state, x):
            strength.assign(extra(x[PARAMETER]))
            super().solveFwd(state, x)

    class HandWritten(hp.PDEVariationalProblem):
        def solveFwd(self, state, x):
            strength.assign(extra(x[PARAMETER]))
            m = hp.vector2Function(x[PARAMETER], space)
            whole = form(dl.TrialFunction(space), m, dl.TestFunction(space))
            matrix, load = dl.assemble_system(dl.lhs(whole), dl.rhs(whole), self.bc)
            dl.solve(matrix, state, load)

    kinds = {"around": Around, "hand_written": HandWritten, "hand_written_inside": HandWritten}
    space, kind = model.prior.Vh, kinds.get(route)
    problem = models.problem_of(space, space, form, kind=kind or hp.PDEVariationalProblem)
    return (hp.Model if route in ("around", "hand_written") else Wrapper)(
        problem, model.prior, model.misfit
    )


@pytest.mark.parametrize("route", ["wrapper", "around", "hand_written", "hand_written_inside"])
def test_the_audit_sees_an_override_that_matters_far_from_the_prior_alone(route):
    model = far_out(route, lambda m: 20.0 * (m.max() > 1))
    target = as_problem(model)
    assert target.description.startswith("tuned solves")
    record = target.forward.acceleration
    for shift in (0.5, 3.0):
        with record.comparing():
            found = target.evaluate(np.full((1, 7), shift))[0][0]
        assert record.differs == (shift > 1)
        assert -found == pytest.approx(models.cost_and_gradient(model, np.full(7, shift))[0])


def test_a_run_with_such_an_override_gives_its_own_answer():
    model = far_out("hand_written", lambda m: 20.0 * (m.max() > 1))
    result = sample(model, n_particles=16, max_evaluations=300)
    assert any("began again" in text for text in result.warnings)
    assert max(errors(result, *models.laplace(models.with_data_far_out(lambda m: 20.0)))) < 0.1


def test_a_solver_that_refuses_posterior_draws_is_not_overruled():
    def refusing(m):
        if m.max() > 1:
            raise FloatingPointError
        return 0.0

    target = as_problem(far_out("hand_written", refusing))
    point, record = target.prior.mean[None] + 3, target.forward.acceleration
    with record.comparing():
        assert np.isnan(target.evaluate(point)[0][0])
    assert record.differs


def test_a_load_that_follows_the_parameter_is_not_taken_for_a_fixed_one():
    model = far_out("hand_written", lambda m: m.sum())
    target = as_problem(model)
    assert target.description.startswith("the model's own")
    assert "would be accelerated" not in target.description
    assert_is_the_models_own(model, target)


def test_a_quantity_sees_what_the_users_solve_leaves_behind():
    left = []

    class Latest(hp.Qoi):
        def eval(self, x):
            return left[-1]

    model = far_out("hand_written", lambda m: left.append(m.max()) or 0.0)
    target = as_problem(model)
    function = target.forward.as_function(Latest())
    values = np.linspace(0.0, 0.1, 8)
    assert [function(models.constant(model.prior.Vh, each)) for each in values] == list(values)


class Products(hp.Misfit):
    """Half the squared norm of the residuals (1 + m) u - 1, node by node."""

    def residuals(self, x):
        return (1 + x[PARAMETER].get_local()) * x[STATE].get_local() - 1

    def cost(self, x):
        return 0.5 * np.sum(self.residuals(x) ** 2)

    def setLinearizationPoint(self, x, gauss_newton_approx=False):
        self.by = {STATE: 1 + x[PARAMETER].get_local(), PARAMETER: x[STATE].get_local()}

    def grad(self, i, x, out):
        other = 1 + x[PARAMETER].get_local() if i == STATE else x[STATE].get_local()
        fill(out, other * self.residuals(x))

    def apply_ij(self, i, j, direction, out):
        fill(out, self.by[i] * self.by[j] * direction.get_local())


@pytest.mark.parametrize("accelerate", [True, False])
def test_curvature_has_the_blocks_of_a_misfit_that_reads_the_parameter(accelerate):
    model = models.plain()
    model.misfit = Products()
    target = as_problem(model, accelerate)
    point, *directions = draws(target, 4)

    def residuals(values):
        x = [model.generate_vector(STATE), target.space.wrap(values), None]
        model.solveFwd(x[STATE], x)
        return model.misfit.residuals(x)

    slopes = np.array(
        [residuals(point + 1e-4 * h) - residuals(point - 1e-4 * h) for h in directions]
    )
    expected = slopes @ slopes.T / 2e-4**2
    found = target.curvature(point, np.array(directions)) @ np.array(directions).T
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


def test_a_run_says_when_differences_stand_in_for_the_hessian():
    class Unfinished(Products):
        def apply_ij(self, i, j, direction, out):
            if PARAMETER in (i, j):
                raise NotImplementedError
            super().apply_ij(i, j, direction, out)

    said = "differences of gradients stand in for the Hessian"
    assert said in as_problem(models.DuckModel(models.plain())).description
    for misfit, expected in ((Products, False), (Unfinished, True)):
        model = models.plain()
        model.misfit = misfit()
        path = sample(model, n_particles=8, max_evaluations=200).summary()["path"]
        assert (f"{said} (its actions raised NotImplementedError)" in path) == expected


def test_a_run_says_when_it_gives_up_a_wrong_hessian():
    class Overstated(Products):
        def apply_ij(self, i, j, direction, out):
            super().apply_ij(i, j, direction, out)
            out *= 1e4

    for misfit, expected in ((Products, False), (Overstated, True)):
        model = models.plain()
        model.misfit = misfit()
        path = sample(model, method="laplace", max_evaluations=200).summary()["path"]
        assert ("stand in for the Hessian (its actions did not match" in path) == expected


def test_a_problem_in_a_closure_is_accelerated_while_hippylibs_class_stays_as_it_is():
    inner, before, seen = models.plain(), dict(vars(hp.PDEVariationalProblem)), []

    def solve(out, x):
        seen.append(dict(vars(hp.PDEVariationalProblem)) == before)
        inner.solveFwd(out, x)

    model = models.DuckModel(models.plain())
    model.solveFwd = solve
    target = as_problem(model)
    assert "tuned solves of 2 stock problems inside" in target.description
    count = inner.problem.n_calls["forward"]
    target.evaluate(draws(target, 2))
    assert inner.problem.n_calls["forward"] == count
    assert set(seen) == {True}
    assert type(inner.problem) is hp.PDEVariationalProblem
    assert_is_the_models_own(model, target)


@pytest.mark.parametrize("by_class", [True, False])
def test_an_override_that_reaches_the_stock_solve_in_an_old_way_is_accelerated(by_class):
    class Explicit(hp.PDEVariationalProblem):
        def solveFwd(self, state, x):
            if by_class:
                hp.PDEVariationalProblem.solveFwd(self, state, x)
            else:
                super(type(self), self).solveFwd(state, x)

    space = models.space(models.square())
    problem = models.problem_of(space, space, kind=Explicit)
    model = models.observed(problem, models.narrow_prior(space))
    target = as_problem(model)
    assert target.description.startswith("tuned solves in place of the problem's own solver")
    assert_is_the_models_own(model, target)
