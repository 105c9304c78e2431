"""hIPPYlibX's own faults are repaired or refused. Each test first shows that the fault is there."""

import numpy as np
import pytest
from fenicsx_support import distance, draws, gradient_error
from support import sample

# isort: split
import fenicsx_models as models
from fenicsx_models import hpx

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

BOTH = pytest.mark.parametrize("accelerate", [True, False])


def stock_state(model, parameter=None):
    state = model.generate_vector(hpx.STATE)
    model.problem.solveFwd(state, [state, parameter or model.prior.mean, None])
    return state


@BOTH
def test_wells_beside_a_dirichlet_edge_get_the_right_gradient(accelerate):
    model = models.darcy(wells=[[0.3, 0.03], [0.6, 0.95], [0.5, 0.5]])
    target = as_problem(model, accelerate)
    point, direction = draws(target, 2)
    x, stock = model.generate_vector(), model.generate_vector(hpx.PARAMETER)
    x[1] = target.space.wrap(point)
    model.solveFwd(x[0], x)
    model.solveAdj(x[2], x)
    model.evalGradientParameter(x, stock, misfit_only=True)
    assert distance(-target.space.unwrap(stock), target.evaluate(point[None])[1][0]) > 0.01
    assert gradient_error(target, point, direction) < 1e-6


@BOTH
def test_a_misfit_that_reads_the_parameter_gets_the_right_gradient(accelerate):
    model = models.continuous()
    x, slope = model.generate_vector(), model.generate_vector(hpx.PARAMETER)
    model.misfit.grad(hpx.PARAMETER, x, slope)
    assert (slope.array == 0).any()
    target = as_problem(model, accelerate)
    assert gradient_error(target, *draws(target, 2)) < 1e-6


def test_a_prior_whose_mass_matrix_is_singular_is_refused():
    domain = models.square(2)
    model = models.observed(models.problem_of(models.space(domain), models.space(domain, 3)))
    assert np.linalg.matrix_rank(model.prior.M[:, :]) < 49
    with pytest.raises(psvgd.InputError, match="elements have degree 3"):
        sample(model)


def test_a_prior_that_leaves_the_mean_level_free_is_refused():
    model = models.darcy()
    model.prior = hpx.BiLaplacianPrior(model.prior.Vh, 1.0, 0.0)
    with pytest.raises(psvgd.InputError, match="give delta a positive value"):
        sample(model)


def test_a_quantity_that_solves_a_nonlinear_problem_gets_the_solution():
    model = models.nonlinear(3)
    assert not stock_state(model).array.any()
    target = as_problem(model)
    highest = target.forward.as_function(lambda m: stock_state(model, m).array.max())
    assert highest(model.prior.mean) == pytest.approx(1.0)


@BOTH
def test_an_idle_solve_that_cannot_be_reached_is_refused(accelerate):
    model = models.nonlinear(3)
    kept = model.problem.solveFwd
    model.problem.solveFwd = lambda state, x: kept(state, x)
    with pytest.raises(psvgd.InputError, match="leaves the state at zero.*is_fwd_linear=False"):
        sample(model, accelerate=accelerate)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_point_outside_the_mesh_is_refused(wrapped):
    class Sum:
        def __init__(self, parts):
            self.parts = parts

    model = models.darcy(wells=[[0.3, 0.4], [0.6, 0.7], [1.25, 0.5]])
    name = r"misfit.parts\[0\].B" if wrapped else "misfit.B"
    model.misfit = Sum([model.misfit]) if wrapped else model.misfit
    with pytest.raises(
        psvgd.InputError, match=f"{name} observes points outside the mesh, in row 2"
    ):
        sample(model)


@BOTH
@pytest.mark.parametrize("kind", ["scalar", "vector"])
def test_the_priors_draws_have_the_covariance_that_its_cost_states(kind, accelerate):
    model = models.anisotropic(2) if kind == "vector" else models.darcy(2)
    root, mass = model.prior.sqrtM[:, :], model.prior.M[:, :]
    with np.errstate(all="ignore"):
        assert np.allclose(root @ root.T, mass) == (kind == "scalar")
    target = as_problem(model, accelerate)
    operator = np.linalg.inv(model.prior.A[:, :])
    order = target.space.from_dolfin(np.arange(len(mass)))
    covariance = (operator @ mass @ operator)[order][:, order]

    class Unit:
        """A stream whose one draw is a unit vector."""

        def __init__(self, index):
            self._index = index

        def standard_normal(self, size):
            return (np.arange(size) == self._index).astype(float)

    columns = target.prior.draw([Unit(i) for i in range(100)])
    assert distance(columns.T @ columns, covariance) < 1e-9
    assert distance(target.prior.covariance(np.eye(len(mass))), covariance) < 1e-9


@BOTH
@pytest.mark.parametrize("build", [models.darcy, models.nonlinear])
@pytest.mark.parametrize("value", [800.0, -800.0, np.nan])
def test_a_failed_solve_is_marked_and_spoils_no_other(build, value, accelerate):
    if build is models.nonlinear and value < 0:
        value = np.inf  # Without conduction, its reaction still has a solution.
    target = as_problem(build(), accelerate)
    (point,) = draws(target, 1)
    values, _ = target.evaluate(np.array([point, point * 0 + value, point]))
    assert np.isnan(values[1])
    assert values[2] == pytest.approx(values[0], rel=1e-12)


@pytest.mark.parametrize("is_stock", [True, False])
def test_a_solver_that_raises_goes_on_after_many_failures(is_stock):
    stock = hpx.PDEVariationalProblem.solveFwd

    class Own(hpx.PDEVariationalProblem):
        def solveFwd(self, state, x):
            stock(self, state, x)

    model = models.darcy(kind=hpx.PDEVariationalProblem if is_stock else Own)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_error_if_not_converged": "true"}
    model.problem.petsc_options = options
    target = as_problem(model, accelerate=False)
    (point,) = draws(target, 1)
    values, _ = target.evaluate(np.array([point, *[point + 800] * 4, point]))
    assert np.isnan(values[1:-1]).all()
    assert values[-1] == pytest.approx(values[0], rel=1e-12)
    assert model.problem.solver.getErrorIfNotConverged()


class ByItsClass(hpx.PDEVariationalProblem):
    def solveFwd(self, state, x):
        hpx.PDEVariationalProblem.solveFwd(self, state, x)


def test_a_nonlinear_solve_that_is_called_by_its_class_is_repaired_and_the_class_restored():
    stock = hpx.PDEVariationalProblem.solveFwd
    usual, model = as_problem(models.nonlinear()), models.nonlinear()
    model.problem.__class__ = ByItsClass
    points = draws(usual, 2)
    found = as_problem(model, accelerate=False).evaluate(points)[0]
    assert found == pytest.approx(usual.evaluate(points)[0], rel=1e-6)
    assert hpx.PDEVariationalProblem.solveFwd is stock


@pytest.mark.parametrize("kind", [hpx.PDEVariationalProblem, ByItsClass])
def test_a_krylov_solve_that_gives_up_is_a_failed_solve(kind):
    model = models.darcy(kind=kind)
    model.problem.petsc_options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3}
    assert np.isfinite(stock_state(model).array).all()
    target = as_problem(model)
    assert np.isnan(target.evaluate(draws(target, 1))[0][0])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda model: setattr(model.misfit, "sigma2", -1.0), "sigma2 must be one positive"),
        (lambda model: setattr(model.misfit, "d", np.zeros(12)), "misfit.d must be a PETSc Vec"),
        (lambda model: model.misfit.d.setValue(3, np.nan), "not finite in row 3"),
        (lambda model: setattr(model.prior, "mean", 0.0), "mean must be a dolfinx.la.Vector"),
        (lambda model: model.prior.M.scale(2.0), "draws do not have the covariance"),
        (
            lambda model: setattr(model, "prior", hpx.H1TikhonvFunctional(1.0, 1.0)),
            "A penalty is not enough",
        ),
    ],
)
def test_bad_input_is_named(spoil, message):
    spoil(model := models.darcy(3))
    with pytest.raises(psvgd.InputError, match=message):
        sample(model)


@BOTH
def test_a_run_leaves_the_model_and_its_hessian_as_they_were(accelerate):
    model, methods = models.darcy(3), dict(vars(hpx.PDEVariationalProblem))
    x = model.generate_vector()
    model.solveFwd(x[0], x)
    model.solveAdj(x[2], x)
    model.setPointForHessianEvaluations(x, gauss_newton_approx=False)
    hessian = hpx.ReducedHessian(model)
    direction, before, after = (model.prior.M.createVecLeft() for _ in range(3))
    direction.array = np.cos(np.arange(16))
    hessian.mat.mult(direction, before)
    counts = model.n_fwd_solve, dict(model.problem.n_calls)
    sample(model, method="laplace", max_evaluations=200, accelerate=accelerate)
    assert (model.n_fwd_solve, model.problem.n_calls) == counts
    assert dict(vars(hpx.PDEVariationalProblem)) == methods
    hessian.mat.mult(direction, after)
    assert distance(after.array, before.array) < 1e-12


@pytest.mark.parametrize("form", [models.source, models.pumped])
def test_the_wrong_hessian_of_a_state_and_a_parameter_in_one_space_is_not_used(form):
    domain = models.square()
    states = models.space(domain)
    two, one = (
        sample(
            models.observed(models.problem_of(states, fields, form), noise=0.02),
            method="laplace",
            accelerate=False,
        )
        for fields in (models.space(domain), states)
    )
    assert "did not match" in one.summary()["path"]
    assert "did not match" not in two.summary()["path"]
    # Differences give the whole Hessian, which is the Gauss-Newton one only for a linear model.
    close = 1e-3 if form is models.source else 0.1
    assert distance(one.variance.array, two.variance.array) < close
