"""Small models of every kind that hIPPYlib users write, from stock hIPPYlib alone."""

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE


def square(comm=dl.MPI.comm_world, cells=4):
    return dl.UnitSquareMesh(comm, cells, cells)


def space(mesh, degree=1):
    return dl.FunctionSpace(mesh, "Lagrange", degree)


def darcy(u, m, p):
    return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - dl.Constant(5.0) * p * dl.dx


def source(u, m, p):
    return dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - 20 * m * p * dl.dx


def problem_of(state, parameter, form=darcy, linear=True, kind=hp.PDEVariationalProblem):
    def bottom(x, on_boundary):
        return on_boundary and dl.near(x[len(x) - 1], 0)

    bc, bc0 = (dl.DirichletBC(state, dl.Constant(value), bottom) for value in (1.0, 0.0))
    return kind([state, parameter, state], form, bc, bc0, is_fwd_linear=linear)


def narrow_prior(parameter, **options):
    """Narrow enough that a nonlinear model's posterior is nearly Gaussian."""
    return hp.BiLaplacianPrior(parameter, 4.0, 20.0, **options)


def constant(parameter, value):
    vector = dl.Function(parameter).vector()
    vector[:] = value
    return vector


def state_at(problem, prior, shift=0.03):
    x = [problem.generate_state(), prior.mean.copy(), None]
    x[PARAMETER] += shift
    problem.solveFwd(x[STATE], x)
    return x[STATE]


def observer(state, points=None):
    if points is None:
        points = np.random.default_rng(0).uniform(0.55, 0.7, (4, state.mesh().geometry().dim()))
    return hp.assemblePointwiseObservation(state, np.array(points))


def observed(problem, prior, points=None, kind=hp.Model, noise=0.1):
    observe = observer(problem.Vh[STATE], points)
    data = observe * state_at(problem, prior)
    return kind(problem, prior, hp.DiscreteStateObservation(observe, data, noise**2))


def plain(mesh=None, **options):
    Vh = space(mesh or square())
    return observed(problem_of(Vh, Vh), narrow_prior(Vh), **options)


def quadratic_state_with_anisotropic_robin_prior():
    mesh = square()
    parameter = space(mesh)
    theta = dl.as_matrix([[2.0, 0.5], [0.5, 1.0]])
    prior = narrow_prior(parameter, Theta=theta, mean=constant(parameter, 0.4), robin_bc=True)
    return observed(problem_of(space(mesh, 2), parameter), prior)


def interval_with_quadratic_parameter_and_laplacian_prior():
    Vh = space(dl.UnitIntervalMesh(8), 2)
    prior = hp.LaplacianPrior(Vh, 0.5, 2.0, mean=constant(Vh, 1.0))
    return observed(problem_of(Vh, Vh, source), prior)


def cube():
    return plain(dl.UnitCubeMesh(2, 2, 2))


def unstructured():
    mesh = square()
    inner = np.all((mesh.coordinates() > 0) & (mesh.coordinates() < 1), axis=1)
    mesh.coordinates()[inner] += np.random.default_rng(1).uniform(-0.06, 0.06, (inner.sum(), 2))
    marks = dl.MeshFunction("bool", mesh, 2, False)
    marks.array()[:5] = True
    return plain(dl.refine(mesh, marks))


def nonlinear():
    Vh = space(square())

    def form(u, m, p):
        return darcy(u, m, p) + 0.1 * u**3 * p * dl.dx

    return observed(problem_of(Vh, Vh, form, linear=False), narrow_prior(Vh))


def advection():
    Vh = space(square())

    def form(u, m, p):
        return darcy(u, m, p) + dl.Constant(1.5) * u.dx(0) * p * dl.dx

    return observed(problem_of(Vh, Vh, form), narrow_prior(Vh))


def boundary_terms_and_expressions():
    Vh = space(square())
    load = dl.Expression("3 + x[0]", degree=1)

    def form(u, m, p):
        return dl.inner(dl.grad(u), dl.grad(p)) * dl.dx + (dl.exp(m) * u - load) * p * dl.ds

    return observed(problem_of(Vh, Vh, form), narrow_prior(Vh), noise=0.03)


def indefinite():
    Vh = space(square())

    def form(u, m, p):
        return source(u, m, p) - dl.Constant(6.0) * u * p * dl.dx

    return observed(problem_of(Vh, Vh, form), narrow_prior(Vh))


def vector_state():
    mesh = square()
    state, parameter = dl.VectorFunctionSpace(mesh, "Lagrange", 1), space(mesh)

    def elasticity(u, m, p):
        strain = dl.inner(dl.sym(dl.grad(u)), dl.grad(p))
        return (dl.exp(m) * strain - dl.inner(dl.Constant((1.0, 2.0)), p)) * dl.dx

    bc = dl.DirichletBC(state, dl.Constant((0.0, 0.0)), lambda x, on: on and dl.near(x[1], 0))
    problem = hp.PDEVariationalProblem([state, parameter, state], elasticity, bc, bc, True)
    return observed(problem, narrow_prior(parameter))


def mollified_prior():
    Vh = space(square())
    theta = dl.CompiledExpression(hp.ExpressionModule.AnisTensor2D(), degree=1)
    theta.set(2.0, 0.5, 0.7)
    known = np.array([[0.25, 0.25]])
    prior = hp.MollifiedBiLaplacianPrior(Vh, 4.0, 20.0, known, constant(Vh, 0.5), theta)
    return observed(problem_of(Vh, Vh), prior)


def two_part_form(u, m, p):
    return darcy(u, m[0], p) - m[1] * p * dl.dx


def vector_parameter():
    mesh = square(cells=3)
    parameter = dl.VectorFunctionSpace(mesh, "Lagrange", 1, dim=2)
    prior = hp.VectorBiLaplacianPrior(parameter, [4.0, 1.0], [20.0, 5.0])
    return observed(problem_of(space(mesh), parameter, two_part_form), prior)


def finite_dimensional_parameter():
    mesh = square()
    parameter = dl.VectorFunctionSpace(mesh, "R", 0, dim=2)
    prior = hp.GaussianRealPrior(parameter, np.array([[0.003, 0.002], [0.002, 0.03]]))
    return observed(problem_of(space(mesh), parameter, two_part_form), prior)


def continuous_misfit():
    model = plain()
    data = state_at(model.problem, model.prior)
    Vh, bc0 = model.problem.Vh[STATE], model.problem.bc0
    model.misfit = hp.ContinuousStateObservation(Vh, dl.dx, bc0, data, 0.003)
    return model


def multiplicative_misfit():
    model = plain()
    model.misfit = hp.MultDiscreteStateObservation(model.misfit.B, model.misfit.d, 1000.0)
    return model


class Heat:
    dt = 0.25

    def __call__(self, u, u_old, m, p, t):
        return (u - u_old) / self.dt * p * dl.dx + source(u, m, p)


def time_dependent(multi_state=False, comm=dl.MPI.comm_world):
    Vh = space(dl.UnitIntervalMesh(comm, 6))
    bc = dl.DirichletBC(Vh, dl.Constant(0.0), lambda x, on: on and dl.near(x[0], 0))
    problem = hp.TimeDependentPDEVariationalProblem(
        [Vh] * 3, Heat(), [bc], [bc], dl.Function(Vh), 0.0, 0.5, is_fwd_linear=True
    )
    prior, observe = hp.LaplacianPrior(Vh, 0.5, 2.0), observer(Vh)
    state = state_at(problem, prior, 0.5)
    misfits = [hp.DiscreteStateObservation(observe, observe * u, 0.05) for u in state.data]
    misfit = hp.MultiStateMisfit(misfits) if multi_state else hp.MisfitTD(misfits, problem.times)
    return hp.Model(problem, prior, misfit)


def multi_state_misfit():
    return time_dependent(multi_state=True)


def with_data_far_out(extra, comm=dl.MPI.comm_world):
    """The posterior lies near m = 3, many prior deviations out. `extra(m)` is a further source."""
    Vh = space(dl.UnitIntervalMesh(comm, 6))

    def form(u, m, p):
        return source(u, m, p) - dl.Constant(extra(m.vector())) * p * dl.dx

    problem, prior = problem_of(Vh, Vh, form), hp.LaplacianPrior(Vh, 4.0, 20.0)
    observe = observer(Vh, [[0.9]])
    data = observe * state_at(problem, prior, 3.0)
    return hp.Model(problem, prior, hp.DiscreteStateObservation(observe, data, 0.2**2))


class ShiftedProblem(hp.PDEVariationalProblem):
    """Its solves see another parameter, so a path that bypassed them would be far off."""

    def shifted(self, x):
        parameter = x[PARAMETER].copy()
        parameter += 0.5
        return [x[STATE], parameter, x[ADJOINT]]

    def solveFwd(self, state, x):
        super().solveFwd(state, self.shifted(x))

    def solveAdj(self, adj, x, adj_rhs):
        super().solveAdj(adj, self.shifted(x), adj_rhs)

    def evalGradientParameter(self, x, out):
        super().evalGradientParameter(self.shifted(x), out)


def overridden_solves():
    Vh = space(square())
    return observed(problem_of(Vh, Vh, kind=ShiftedProblem), narrow_prior(Vh))


class DuckPrior:
    def __init__(self, prior):
        self.R, self.Rsolver, self.mean = prior.R, prior.Rsolver, prior.mean
        self.sample, self.init_vector = prior.sample, prior.init_vector


class DuckModel:
    """No base class, no problem and no misfit; it counts the data twice."""

    def __init__(self, inner):
        self._inner, self.prior = inner, DuckPrior(inner.prior)
        self.generate_vector, self.solveFwd = inner.generate_vector, inner.solveFwd
        self.solveAdj = inner.solveAdj

    def cost(self, x):
        _, prior, misfit = self._inner.cost(x)
        return [prior + 2 * misfit, prior, 2 * misfit]

    def evalGradientParameter(self, x, mg, misfit_only=False):
        assert misfit_only
        self._inner.evalGradientParameter(x, mg, misfit_only=True)
        mg *= 2.0


def duck_model():
    return DuckModel(plain())


def duck_prior():
    model = plain()
    model.prior = DuckPrior(model.prior)
    return model


ACCELERATED = {
    each.__name__: each
    for each in (
        plain,
        quadratic_state_with_anisotropic_robin_prior,
        interval_with_quadratic_parameter_and_laplacian_prior,
        cube,
        unstructured,
        nonlinear,
        advection,
        boundary_terms_and_expressions,
        indefinite,
        vector_state,
        mollified_prior,
        vector_parameter,
        finite_dimensional_parameter,
        continuous_misfit,
        multiplicative_misfit,
        duck_prior,
        time_dependent,
        multi_state_misfit,
        overridden_solves,
        duck_model,
    )
}


def dense(apply, template):
    """Return the matrix of `apply(x, y)`."""
    x, y, columns = template.copy(), template.copy(), []
    for unit in np.eye(template.size()):
        x[:] = unit
        apply(x, y)
        columns.append(y.get_local())
    return np.array(columns).T


def cost_and_gradient(model, parameter):
    """Return the misfit and its gradient, by the model's own methods."""
    if isinstance(model.prior, DuckPrior) and isinstance(model, hp.Model):
        model = hp.Model(model.problem, model.prior.sample.__self__, model.misfit)
    x, gradient = model.generate_vector(), model.generate_vector(PARAMETER)
    x[PARAMETER][:] = parameter
    model.solveFwd(x[STATE], x)
    model.solveAdj(x[ADJOINT], x)
    model.evalGradientParameter(x, gradient, misfit_only=True)
    return model.cost(x)[2], gradient.get_local()


def laplace(model):
    """Return the mode and the pointwise variance there, by dense Newton steps."""
    mean, precision = model.prior.mean.get_local(), dense(model.prior.R.mult, model.prior.mean)
    point = mean.copy()
    for _ in range(2):
        gradient = cost_and_gradient(model, point)[1]
        steps = 1e-6 * np.eye(len(point))
        hessian = (
            np.array([cost_and_gradient(model, point + s)[1] - gradient for s in steps]) / 1e-6
        )
        point = point - np.linalg.solve(hessian + precision, gradient + precision @ (point - mean))
    return point, np.diag(np.linalg.inv(hessian + precision))
