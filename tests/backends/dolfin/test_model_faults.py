"""Ordinary hIPPYlib models with something awkward about them."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
import support
import user_models
from hippylib import STATE
from petsc4py import PETSc
from support import residuals_at
from threadpoolctl import threadpool_info, threadpool_limits

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.fem import TunedProblem

either_way = pytest.mark.parametrize("accelerate", [True, False])


def draws(target, count):
    return target.prior.draw([np.random.default_rng(i) for i in range(count)])


def gradient_error(target):
    point, direction = draws(target, 2)
    point += target.prior.mean
    values, gradients = target.evaluate(point + np.outer([0, 1e-4, -1e-4], direction))
    return abs((values[1] - values[2]) / 2e-4 / (gradients[0] @ direction) - 1)


class Step:
    dt = 0.25

    def __init__(self, residual):
        self._residual = residual

    def __call__(self, u, before, m, p, t):
        return self._residual(u, before, m, p, t)


def rod():
    return models.space(dl.UnitIntervalMesh(6))


def left(x, on_boundary):
    return on_boundary and dl.near(x[0], 0)


def evolving(step=None, linear=True, head=None, times=(0.25, 0.75), kind=None, **options):
    """A rod with a sensor in the cell by its Dirichlet wall, whose `bc0` is not zero."""
    space = rod()
    wall = dl.DirichletBC(space, head or dl.Constant(0.5), left)
    wall.function_arg = head  # Where hIPPYlib sets the time.
    problem = (kind or hp.TimeDependentPDEVariationalProblem)(
        [space] * 3,
        step or models.Heat(),
        wall,
        wall,
        dl.Function(space),
        0,
        0.75,
        linear,
        **options,
    )
    prior, observe = hp.LaplacianPrior(space, 0.5, 2.0), models.observer(space, [[0.1], [0.7]])
    data = observe * models.constant(space, 0.4)
    misfits = [hp.DiscreteStateObservation(observe, data, 0.05) for _ in times]
    return hp.Model(problem, prior, hp.MisfitTD(misfits, times))


def logistic(u, before, m, p, t):
    return ((u - before) / 0.25 - dl.exp(m) * u * (1 - u)) * p * dl.dx + u.dx(0) * p.dx(0) * dl.dx


@either_way
def test_a_time_dependent_gradient_is_right_beside_a_wall(accelerate):
    assert gradient_error(as_problem(evolving(), accelerate)) < 1e-6


@either_way
def test_time_dependent_curvature_is_right_beside_a_wall(accelerate):
    model = evolving(Step(logistic), linear=False) if accelerate else evolving()
    target = as_problem(model, accelerate)
    point, direction = draws(target, 2)
    slope = residuals_at(target, point + 1e-4 * direction) - residuals_at(
        target, point - 1e-4 * direction
    )
    found = target.curvature(point, direction[None])[0] @ direction
    assert found == pytest.approx(slope @ slope / 2e-4**2, rel=1e-4)


@either_way
def test_the_forward_condition_may_be_given_as_bc0_too(accelerate):
    model = models.plain(points=[[0.3, 0.1], [0.6, 0.6]])
    model.problem.bc0 = model.problem.bc
    assert gradient_error(as_problem(model, accelerate)) < 1e-6


@either_way
def test_the_wall_is_repaired_under_a_model_that_overrides_its_cost(accelerate):
    class Wrapped(hp.Model):
        def cost(self, x):
            return super().cost(x)

    target = as_problem(models.plain(points=[[0.3, 0.1], [0.6, 0.6]], kind=Wrapped), accelerate)
    assert ("1 stock problem inside" in target.description) == accelerate
    assert gradient_error(target) < 1e-6


def test_a_nonlinear_time_dependent_model_is_accelerated_whatever_was_solved_before():
    target = as_problem(evolving(Step(logistic), linear=False))
    assert "equal to stock" in target.description
    points = draws(target, 3)
    first = target.evaluate(points)[1]
    assert np.isnan(target.evaluate(points + 1e4)[0]).all()
    assert np.array_equal(target.evaluate(points[::-1])[1][::-1], first)


def test_sources_coefficients_and_boundary_values_that_change_in_time_are_followed():
    ramp, head = (dl.Expression("1 + t * (1 + x[0])", t=0.0, degree=1) for _ in range(2))

    def residual(u, before, m, p, t):
        ramp.t = t
        flow = ramp * dl.exp(m) * u.dx(0) * p.dx(0)
        return ((u - before) / 0.25 * p + flow - dl.Constant(t) * p) * dl.dx

    model = evolving(Step(residual), head=head)
    target, stock = as_problem(model), as_problem(model, accelerate=False)
    assert "checked by differences" in target.description
    points = draws(target, 2)
    assert np.allclose(target.evaluate(points)[0], stock.evaluate(points)[0], rtol=1e-10)
    assert gradient_error(target) < 1e-3


def test_two_misfits_at_one_time_both_reach_the_gradient():
    assert gradient_error(as_problem(evolving(times=(0.25, 0.75, 0.75)))) < 1e-6


def test_a_snes_solve_that_gives_up_is_a_failed_solve():
    kind, limit = hp.SNES_TimeDependentPDEVariationalProblem, {"snes_max_it": 4}
    target = as_problem(
        evolving(Step(logistic), linear=False, kind=kind, solver_params=limit), False
    )
    values = target.evaluate(np.outer([30.0, -2.0], np.ones(7)))[0]
    assert list(np.isnan(values)) == [True, False]


def with_multigrid(tolerance):
    model = models.plain(models.square(cells=8))
    model.problem.solver = dl.PETScKrylovSolver("cg", hp.amg_method())
    model.problem.solver.parameters["relative_tolerance"] = tolerance
    return model


@either_way
def test_a_multigrid_set_up_that_breaks_down_is_a_failed_solve(accelerate):
    target = as_problem(with_multigrid(1e-12), accelerate)
    points = draws(target, 24)
    expected = target.evaluate(points[:1])[0][0]
    points[1::2] = points[0]
    points[::2] *= np.geomspace(1e5, 1e3, 12)[:, None]
    values = target.evaluate(points)[0]
    assert np.isnan(values[0])
    assert values[1::2] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("tolerance", [1e-12, 1e-5])
def test_a_model_with_a_krylov_solver_is_accelerated(tolerance):
    assert "equal to stock" in as_problem(with_multigrid(tolerance)).description


def test_a_solver_of_the_users_own_class_is_not_bypassed():
    class Counting(dl.PETScLUSolver):
        pass

    model = models.plain()
    model.problem.solver = Counting()
    assert "own solves (problem.solver is a Counting" in as_problem(model).description


def test_overridden_incremental_solves_are_not_bypassed():
    class Doubled(hp.PDEVariationalProblem):
        def solveIncremental(self, out, rhs, is_adj):
            super().solveIncremental(out, rhs * 2.0, is_adj)

    space = models.space(models.square())
    problem = models.problem_of(space, space, kind=Doubled)
    target = as_problem(models.observed(problem, models.narrow_prior(space)))
    point, *directions = draws(target, 3)
    stock = as_problem(models.plain()).curvature(point, np.array(directions))
    assert np.allclose(target.curvature(point, np.array(directions)), 4 * stock)


@pytest.mark.parametrize("kind", [hp.PDEVariationalProblem, TunedProblem])
def test_a_prediction_uses_the_constants_and_boundary_values_as_they_are_now(kind):
    space, rate, head = models.space(models.square()), dl.Constant(5.0), dl.Constant(1.0)

    def form(u, m, p):
        return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - rate * p * dl.dx

    class HighestHead(hp.Qoi):
        def eval(self, x):
            return x[STATE].max()

    wall = dl.DirichletBC(space, head, left)
    model = models.observed(kind([space] * 3, form, wall, wall, True), models.narrow_prior(space))
    target = as_problem(model)
    rate.assign(50.0)
    head.assign(3.0)
    # With m = 0 the head is 3 + 50 (x - x²/2).
    assert target.forward.as_function(HighestHead())(model.prior.mean) == pytest.approx(
        28, rel=0.02
    )


def test_awkward_models_on_two_mpi_processes():
    output = support.run(support.SCRIPTS / "awkward_models.py", ranks=2)
    assert output.count("all agree") == 2


@pytest.mark.skipif(
    PETSc.Sys.getVersion() < (3, 21) or "openmp" not in str(threadpool_info()),
    reason="only MUMPS 5.7 and later, built with OpenMP, minds its number of threads",
)
def test_a_factor_that_was_made_with_more_threads_is_named():
    model = user_models.advection_diffusion(16)
    solvers, load = model.problem._solvers, model.prior.mean
    matrix = dl.PETScMatrix(solvers[0].ksp().getOperators()[0])
    solvers[0] = dl.PETScLUSolver(load.mpi_comm(), matrix, "mumps")
    with threadpool_limits(2):
        solvers[0].solve(load.copy(), load)
    with threadpool_limits(1), pytest.raises(psvgd.InputError, match="OMP_NUM_THREADS=1"):
        support.sample(model)


def said_by(model):
    try:
        return " ".join(support.sample(model, n_particles=16, max_evaluations=600).warnings)
    except psvgd.InputError as error:
        return str(error)


@pytest.mark.parametrize("weight", [1e-8, 1e-6, 1e-4, 1e-3])
def test_a_tikhonov_weight_as_the_prior_is_named(weight):
    model = models.plain(noise=1.0)
    model.prior = hp.LaplacianPrior(model.prior.Vh, weight, weight / 10)
    said = said_by(model)
    assert "too wide" in said
    assert "Tikhonov" in said
    assert "gradient is wrong" not in said


def test_a_penalty_on_the_gradient_alone_is_named():
    model = models.plain()
    model.prior = hp.BiLaplacianPrior(model.prior.Vh, 1.0, 0.0)
    assert "delta = 0" in said_by(model)


def test_a_wide_prior_is_not_blamed_for_a_model_that_fails_at_its_mean():
    model = psvgd.ArrayModel(lambda x: (np.nan, x), psvgd.GaussianPrior(np.zeros(2), 1e8))
    assert "fails at the prior mean too" in said_by(model)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_point_outside_the_mesh_is_refused_unless_its_datum_is_zero(wrapped):
    inside, model = models.plain(points=[[0.5, 0.5]]), models.plain(points=[[0.5, 0.5], [1.2, 0.5]])
    (point,) = draws(target := as_problem(inside), 1)
    assert as_problem(model).evaluate(point[None])[0] == pytest.approx(
        target.evaluate(point[None])[0]
    )
    model.misfit.d[1] = 0.1
    with pytest.raises(
        psvgd.InputError, match="misfit.B observes points outside the mesh, in row 1"
    ):
        as_problem(models.DuckModel(model) if wrapped else model)


def test_a_datum_that_is_not_finite_is_named():
    model = models.time_dependent()
    model.misfit.misfits[1].d[2] = np.nan
    with pytest.raises(psvgd.InputError, match=r"misfit.misfits\[1\].d is not finite in row 2"):
        as_problem(model)


@pytest.mark.parametrize(
    ("times", "message"),
    [([0, 0.25, 0.4], "time 0.4, .* nearest is 0.5"), ([0.25, 0.5], "3 misfits, and 2 times")],
)
def test_observations_at_no_time_of_the_problem_are_named(times, message):
    model = models.time_dependent()
    model.misfit.sim_times = times
    with pytest.raises(psvgd.InputError, match=message):
        as_problem(model)


@either_way
def test_an_infinite_cost_rules_a_parameter_out_unless_the_solve_has_failed(accelerate):
    class Capped(hp.DiscreteStateObservation):
        def cost(self, x):
            return super().cost(x) if x[hp.PARAMETER].max() < 1 else np.inf

    model = models.plain()
    model.misfit = Capped(model.misfit.B, model.misfit.d, model.misfit.noise_variance)
    values = as_problem(model, accelerate).evaluate(np.outer([0.5, 2, 2000], np.ones(25)))[0]
    assert np.isfinite(values[0])
    assert values[1] == -np.inf
    assert np.isnan(values[2])
