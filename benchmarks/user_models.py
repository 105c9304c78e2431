"""Kinds of model that hIPPYlib's users write. Stock hIPPYlib only.

Each `build(cells, seed, comm=)` in KINDS returns a model with synthetic data, and its `truth`. They
are as sharp as published applications: 10 to 60 Gauss-Newton eigenvalues above 1, the top one up
to 1e6. A truth drawn from the prior depends on how the mesh is partitioned.
"""

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import PARAMETER, STATE

from hippylib_psvgd.backends.dolfin.form_language import ufl


def _set(vector, values):
    dl.as_backend_type(vector).vec().setArray(values)
    vector.apply("")
    return vector


def _normal(vector, random):
    """This process's part of a vector of standard normal numbers."""
    return random.standard_normal(vector.size())[slice(*vector.local_range())]


def _places(space):
    return space.tabulate_dof_coordinates()[: dl.Function(space).vector().local_size()]


def _mesh(cells, comm):
    return dl.UnitSquareMesh(dl.MPI.comm_world if comm is None else comm, cells, cells)


def _draw(prior, random):
    white, field = dl.Vector(prior.mean.mpi_comm()), prior.mean.copy()
    prior.init_vector(white, "noise")
    prior.sample(_set(white, _normal(white, random)), field)
    return field


def _solve(problem, truth):
    state = problem.generate_state()
    problem.solveFwd(state, [state, truth, None])
    return state


def _sensors(operator, state, deviation, random):
    data = operator * state
    _set(data, data.get_local() + deviation * _normal(data, random))
    return hp.DiscreteStateObservation(operator, data, deviation**2)


def _model(problem, prior, misfit, truth):
    model = hp.Model(problem, prior, misfit)
    model.truth = truth
    return model


def _steady(problem, prior, points, noise, random, truth=None):
    truth = _draw(prior, random) if truth is None else truth
    operator = hp.assemblePointwiseObservation(problem.Vh[STATE], points)
    state = _solve(problem, truth)
    misfit = _sensors(operator, state, noise * (operator * state).norm("linf"), random)
    return _model(problem, prior, misfit, truth)


def _square(cells, degree, comm=None):
    mesh = _mesh(cells, comm)
    state = dl.FunctionSpace(mesh, "P", degree)
    return [state, dl.FunctionSpace(mesh, "P", 1), state]


def _head_drop(space, axis=1):
    ends = f"on_boundary && (near(x[{axis}], 0) || near(x[{axis}], 1))"
    values = dl.Expression(f"x[{axis}]", degree=1, mpi_comm=space.mesh().mpi_comm()), dl.Constant(0)
    return [dl.DirichletBC(space, value, ends) for value in values]


def _darcy(u, m, p):
    return ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(p)) * ufl.dx - dl.Constant(0) * p * ufl.dx


class _Step:
    """What TimeDependentPDEVariationalProblem wants: a residual with a `dt`."""

    def __init__(self, dt, residual):
        self.dt, self._residual = dt, residual

    def __call__(self, u, before, m, p, t):
        return self._residual(u, before, m, p, t)


class _Plume(hp.PDEProblem):
    """Backward Euler from the initial state m; the matrices do not change."""

    def __init__(self, space, times, implicit, explicit):
        self.Vh, self.times, self._explicit = [space] * 3, times, dl.assemble(explicit)
        self._solvers = [
            dl.PETScLUSolver(space.mesh().mpi_comm(), dl.as_backend_type(dl.assemble(form)))
            for form in (implicit, dl.adjoint(implicit))
        ]

    def generate_state(self):
        state = hp.TimeDependentVector(self.times, mpi_comm=self.Vh[STATE].mesh().mpi_comm())
        state.initialize(self.Vh[STATE])
        return state

    def generate_parameter(self):
        return dl.Function(self.Vh[PARAMETER]).vector()

    def init_parameter(self, m):
        self._explicit.init_vector(m, 0)

    def solveFwd(self, state, x):
        _set(state.data[0], x[PARAMETER].get_local())
        for before, after in zip(state.data, state.data[1:], strict=False):
            self._solvers[0].solve(after, self._explicit * before)

    def solveAdj(self, adj, x, adj_rhs):
        self.solveIncremental(adj, adj_rhs, True)

    def evalGradientParameter(self, x, out):
        self.apply_ij(PARAMETER, hp.ADJOINT, x[hp.ADJOINT], out)

    def setLinearizationPoint(self, x, gauss_newton_approx):
        pass

    def solveIncremental(self, out, rhs, is_adj):
        out.zero()
        load, steps = self.generate_parameter(), range(1, len(self.times))
        carry = self._explicit.transpmult if is_adj else self._explicit.mult
        for k in reversed(steps) if is_adj else steps:
            load.axpy(1.0, rhs.data[k])
            self._solvers[is_adj].solve(out.data[k], load)
            carry(out.data[k], load)

    def apply_ij(self, i, j, direction, out):
        out.zero()
        if (i, j) == (hp.ADJOINT, PARAMETER):
            self._explicit.mult(direction * -1.0, out.data[1])
        elif (i, j) == (PARAMETER, hp.ADJOINT):
            self._explicit.transpmult(direction.data[1] * -1.0, out)


def advection_diffusion(cells, seed=0, comm=None):
    """A plume's initial state from 80 sensors at 16 times, 1% noise. Linear: see `exact`."""
    random, space = np.random.default_rng(seed), _square(cells, 1, comm)[STATE]
    x, y = ufl.SpatialCoordinate(space.mesh())
    stream = 0.08 * ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
    wind = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    u, v, dx = dl.TrialFunction(space), dl.TestFunction(space), ufl.dx(degree=4)
    flux = 1e-3 * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * v
    times = np.linspace(0, 4, 21)
    problem = _Plume(space, times, (u * v + 0.2 * flux) * dx, u * v * dx)
    mean = dl.interpolate(dl.Constant(0.25), space).vector()
    prior = hp.BiLaplacianPrior(space, 1.0, 8.0, mean=mean, robin_bc=True)
    truth = _draw(prior, random)
    state = _solve(problem, truth)
    operator = hp.assemblePointwiseObservation(space, random.uniform(0.2, 0.8, (80, 2)))
    misfits = [_sensors(operator, state.view(t), 0.002, random) for t in times[5:]]
    return _model(problem, prior, hp.MisfitTD(misfits, times[5:]), truth)


def diffusion_reaction(cells, seed=0, comm=None):
    """A cubic sink (Newton), a rough prior of deviation about 0.85, a blocky truth, 25 sensors."""
    random, spaces = np.random.default_rng(seed), _square(cells, 2, comm)
    problem = hp.PDEVariationalProblem(
        spaces, lambda u, m, p: _darcy(u, m, p) + u**3 * p * ufl.dx, *_head_drop(spaces[STATE])
    )
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 1 / 30, 10 / 3, robin_bc=True)
    x, y = _places(spaces[PARAMETER]).T
    channel = (abs(y - 0.25 - 0.5 * x) < 0.08) & (x > 0.15) | (np.hypot(x - 0.3, y - 0.75) < 0.12)
    truth = _set(prior.mean.copy(), np.where(channel, 3.0, -3.0))
    return _steady(problem, prior, random.uniform(0.1, 0.9, (25, 2)), 0.02, random, truth)


def dense_darcy(cells, seed=0, krylov=True, comm=None):
    """300 sensors, 1% noise, an anisotropic prior, and CG with multigrid set by the user."""
    random, spaces = np.random.default_rng(seed), _square(cells, 2, comm)
    problem = hp.PDEVariationalProblem(spaces, _darcy, *_head_drop(spaces[STATE]), True)
    if krylov:
        problem.solver = hp.PETScKrylovSolver(
            spaces[STATE].mesh().mpi_comm(), "cg", hp.amg_method()
        )
        problem.solver.parameters["relative_tolerance"] = 1e-13
    tilt = dl.Constant(((1.25, 0.75), (0.75, 1.25)))
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.1, 0.5, tilt, robin_bc=True)
    return _steady(problem, prior, random.uniform(0.1, 0.9, (300, 2)), 0.01, random)


def _with_multiplicative_noise(model, seed):
    data = model.misfit.B * _solve(model.problem, model.truth)
    factors = np.random.default_rng(seed).gamma(1e4, 1e-4, data.size())
    _set(data, data.get_local() * factors[slice(*data.local_range())])
    misfit = hp.MultDiscreteStateObservation(model.misfit.B, data, 1e4)
    return _model(model.problem, model.prior, misfit, model.truth)


def multiplicative_darcy(cells, seed=0, comm=None):
    """`dense_darcy` with 1% multiplicative noise, whose misfit is no sum of squares."""
    return _with_multiplicative_noise(dense_darcy(cells, seed, comm=comm), seed)


def speckled_heads(cells, seed=0, comm=None):
    """The same noise on linear heads, at 50 sensors that all lie in the lower half."""
    random, spaces = np.random.default_rng(seed), _square(cells, 1, comm)
    problem = hp.PDEVariationalProblem(spaces, _darcy, *_head_drop(spaces[STATE]), True)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.1, 0.5, robin_bc=True)
    sensors = random.uniform((0.1, 0.1), (0.9, 0.5), (50, 2))
    return _with_multiplicative_noise(_steady(problem, prior, sensors, 0.01, random), seed)


def subsurface(reference, cells=None, comm=None):
    """hIPPYlib's tutorial: P2 heads, 300 wells, 0.5% noise. Any mesh, the reference's data."""
    spaces = _square(cells or int(reference["cells"]), 2, comm)
    problem = hp.PDEVariationalProblem(spaces, _darcy, *_head_drop(spaces[STATE]), True)
    tilt = dl.CompiledExpression(hp.ExpressionModule.AnisTensor2D(), degree=1)
    tilt.set(2.0, 0.5, np.pi / 4)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.1, 0.5, tilt, robin_bc=True)
    operator = hp.assemblePointwiseObservation(spaces[STATE], reference["targets"])
    data = operator * problem.generate_state()
    _set(data, reference["data"][slice(*data.local_range())])
    misfit = hp.DiscreteStateObservation(operator, data, float(reference["sigma"]) ** 2)
    return hp.Model(problem, prior, misfit)


def two_fields(cells, seed=0, comm=None):
    """Logistic growth with log-diffusivity and log-rate in one mixed space; two images."""
    random, mesh = np.random.default_rng(seed), _mesh(cells, comm)
    mesh.coordinates()[:] *= 100
    space = dl.FunctionSpace(mesh, "P", 1)
    pair = dl.FunctionSpace(mesh, space.ufl_element() * space.ufl_element())

    def residual(u, before, m, p, t):
        spread = ufl.exp(m[0]) * ufl.dot(ufl.grad(u), ufl.grad(p))
        return (spread + ((u - before) / 2 - ufl.exp(m[1]) * (u - u * u)) * p) * ufl.dx(degree=4)

    start, where = dl.Function(space), _places(space)
    _set(start.vector(), 0.6 * np.exp(-np.sum((where - 50) ** 2, axis=1) / 200))
    problem = hp.TimeDependentPDEVariationalProblem(
        [space, pair, space], _Step(2.0, residual), [], [], start, 0.0, 10.0
    )
    gamma, delta = zip(
        *(hp.BiLaplacianComputeCoefficients(v, 180.0, 2) for v in (0.12, 0.04)), strict=True
    )
    mean = dl.interpolate(dl.Constant((-2.7, -2.8)), pair).vector()
    prior = hp.VectorBiLaplacianPrior(pair, list(gamma), list(delta), mean=mean, robin_bc=True)
    truth = _draw(prior, random)
    state, images = _solve(problem, truth), []
    for t in (4.0, 10.0):
        data = state.view(t).copy()
        _set(data, data.get_local() + 0.06 * _normal(data, random))
        images.append(hp.ContinuousStateObservation(space, ufl.dx, [], data, 0.06**2))
    return _model(problem, prior, hp.MisfitTD(images, [4.0, 10.0]), truth)


def experiments(cells, seed=0, count=4, comm=None):
    """Pumping tests that share one permeability: one state component a well, 25 sensors."""
    random, mesh = np.random.default_rng(seed), _mesh(cells, comm)
    heads, x = dl.VectorFunctionSpace(mesh, "P", 1, dim=count), ufl.SpatialCoordinate(mesh)
    turns = 2 * np.pi * np.arange(count) / count
    wells = [x - dl.Constant(0.5 + 0.3 * np.array([np.cos(a), np.sin(a)])) for a in turns]
    rates = ufl.as_vector([ufl.exp(-100 * ufl.dot(well, well)) for well in wells])

    def residual(u, m, p):
        flow = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(p))
        return (flow - ufl.dot(rates, p)) * ufl.dx(degree=3)

    spaces = [heads, dl.FunctionSpace(mesh, "P", 1), heads]
    wall = dl.DirichletBC(heads, dl.Constant(np.zeros(count)), "on_boundary")
    problem = hp.PDEVariationalProblem(spaces, residual, wall, wall, True)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.1, 0.5, robin_bc=True)
    return _steady(problem, prior, random.uniform(0.1, 0.9, (25, 2)), 0.01, random)


def _observed_in_time(problem, times, n_wells, random):
    prior = hp.BiLaplacianPrior(problem.Vh[PARAMETER], 0.2, 1.0, robin_bc=True)
    state = _solve(problem, truth := _draw(prior, random))
    wells = random.uniform(0.1, 0.9, (n_wells, 2))
    operator = hp.assemblePointwiseObservation(problem.Vh[STATE], wells)
    misfits = [_sensors(operator, state.view(t), 0.01, random) for t in times]
    return _model(problem, prior, hp.MisfitTD(misfits, times), truth)


def transient_darcy(cells, seed=0, comm=None):
    """Heads that relax from rest over 20 implicit steps; 25 sensors at 4 times, 1% noise."""
    random, spaces = np.random.default_rng(seed), _square(cells, 1, comm)
    step = _Step(0.01, lambda u, before, m, p, t: 100 * (u - before) * p * ufl.dx + _darcy(u, m, p))
    problem = hp.TimeDependentPDEVariationalProblem(
        spaces, step, *_head_drop(spaces[STATE]), dl.Function(spaces[STATE]), 0.0, 0.2, True
    )
    return _observed_in_time(problem, problem.times[5::5], 25, random)


def unconfined_aquifer(cells, seed=0, comm=None):
    """Boussinesq's equation after a river rises: 12 steps, 16 wells at 4 times, 1% noise.

    The transmissivity grows with the head, so Newton's matrices are not symmetric.
    """
    random, spaces = np.random.default_rng(seed), _square(cells, 1, comm)

    def residual(u, before, m, p, t):
        flow = ufl.exp(m) * u * ufl.dot(ufl.grad(u), ufl.grad(p))
        return (100 * (u - before) * p + flow) * ufl.dx(degree=3)

    banks = [f"on_boundary && near(x[1], {place})" for place in (0, 1)]
    heads, zeros = (
        [dl.DirichletBC(spaces[STATE], head, bank) for head, bank in zip(each, banks, strict=True)]
        for each in ((1.0, 2.0), (0.0, 0.0))
    )
    rest = dl.interpolate(dl.Constant(1.0), spaces[STATE])
    problem = hp.TimeDependentPDEVariationalProblem(
        spaces, _Step(0.01, residual), heads, zeros, rest, 0.0, 0.12
    )
    return _observed_in_time(problem, problem.times[3::3], 16, random)


def pumping_tests(cells, seed=0, comm=None):
    """Four models with one prior, each of one pumped well: P2 heads, 25 sensors, 1% noise."""
    random, spaces = np.random.default_rng(seed), _square(cells, 2, comm)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.1, 0.5, robin_bc=True)
    truth, sensors = _draw(prior, random), random.uniform(0.1, 0.9, (25, 2))
    wall = dl.DirichletBC(spaces[STATE], dl.Constant(0), "on_boundary")

    def test(well):
        offset = ufl.SpatialCoordinate(spaces[STATE].mesh()) - dl.Constant(well)
        rate = ufl.exp(-100 * ufl.dot(offset, offset))
        problem = hp.PDEVariationalProblem(
            spaces, lambda u, m, p: _darcy(u, m, p) - rate * p * ufl.dx, wall, wall, True
        )
        return _steady(problem, prior, sensors, 0.01, random, truth)

    return [test(well) for well in ((0.8, 0.5), (0.5, 0.8), (0.2, 0.5), (0.5, 0.2))]


class _Several(hp.PDEProblem):
    """Stock problems of one parameter, side by side."""

    def __init__(self, problems):
        self._problems, first = problems, problems[0]
        self.generate_parameter, self.init_parameter = (
            first.generate_parameter,
            first.init_parameter,
        )

    def generate_state(self):
        state = hp.TimeDependentVector(np.arange(len(self._problems)))
        state.initialize(self._problems[0].Vh[STATE])
        return state

    def _each(self, *vectors):
        """Yield each problem, and its part of each vector or list of them."""

        def part(x, i):
            if isinstance(x, list):
                return [part(each, i) for each in x]
            return x.data[i] if isinstance(x, hp.TimeDependentVector) else x

        for i, problem in enumerate(self._problems):
            yield problem, *part(list(vectors), i)

    def _summed(self, method, out, *arguments):
        out.zero()
        for problem, total, *own in self._each(out, *arguments):
            getattr(problem, method)(*own, term := total.copy())
            total.axpy(1.0, term)

    def solveFwd(self, state, x):
        for problem, *own in self._each(state, x):
            problem.solveFwd(*own)

    def solveAdj(self, adj, x, adj_rhs):
        for problem, *own in self._each(adj, x, adj_rhs):
            problem.solveAdj(*own)

    def evalGradientParameter(self, x, out):
        self._summed("evalGradientParameter", out, x)

    def setLinearizationPoint(self, x, gauss_newton_approx):
        for problem, own in self._each(x):
            problem.setLinearizationPoint(own, gauss_newton_approx)

    def solveIncremental(self, out, rhs, is_adj):
        for problem, *own in self._each(out, rhs, is_adj):
            problem.solveIncremental(*own)

    def apply_ij(self, i, j, direction, out):
        self._summed("apply_ij", out, i, j, direction)


def as_one(models):
    """Several experiments as the one model that hIPPYlib's own algorithms need."""
    misfit = hp.MultiStateMisfit([each.misfit for each in models])
    return hp.Model(_Several([each.problem for each in models]), models[0].prior, misfit)


def steady_advection(cells, seed=0, comm=None):
    """A diffusivity in a cross-wind, which makes the matrix non-symmetric; 50 sensors."""
    random, spaces = np.random.default_rng(seed), _square(cells, 2, comm)

    def residual(u, m, p):
        return _darcy(u, m, p) + ufl.dot(dl.Constant((4.0, 2.0)), ufl.grad(u)) * p * ufl.dx

    problem = hp.PDEVariationalProblem(spaces, residual, *_head_drop(spaces[STATE]), True)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.1, 0.5, robin_bc=True)
    return _steady(problem, prior, random.uniform(0.1, 0.9, (50, 2)), 0.01, random)


def helmholtz(cells, seed=0, comm=None):
    """A wave's real and imaginary parts, with an absorbing boundary: indefinite; 25 receivers."""
    random, mesh = np.random.default_rng(seed), _mesh(cells, comm)
    waves, number = dl.VectorFunctionSpace(mesh, "P", 1, dim=2), dl.Constant(10.0)
    offset = ufl.SpatialCoordinate(mesh) - dl.Constant((0.5, 0.85))

    def residual(u, m, p):
        inside = ufl.inner(ufl.grad(u), ufl.grad(p)) - number**2 * ufl.exp(m) * ufl.dot(u, p)
        source = 100 * ufl.exp(-100 * ufl.dot(offset, offset)) * p[0]
        return (inside - source) * ufl.dx(degree=3) + number * (u[1] * p[0] - u[0] * p[1]) * ufl.ds

    spaces = [waves, dl.FunctionSpace(mesh, "P", 1), waves]
    problem = hp.PDEVariationalProblem(spaces, residual, [], [], True)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.5, 8.0, robin_bc=True)
    return _steady(problem, prior, random.uniform(0.1, 0.9, (25, 2)), 0.01, random)


def mixed_darcy(cells, seed=0, comm=None):
    """Raviart-Thomas fluxes and cellwise heads: a saddle point. 25 sensors read both."""
    random, mesh = np.random.default_rng(seed), _mesh(cells, comm)
    cell, height = mesh.ufl_cell(), ufl.SpatialCoordinate(mesh)[1]
    pair = dl.FunctionSpace(
        mesh, ufl.FiniteElement("RT", cell, 1) * ufl.FiniteElement("DG", cell, 0)
    )

    def residual(u, m, p):
        (flux, head), (flux_test, head_test) = ufl.split(u), ufl.split(p)
        law = ufl.exp(-m) * ufl.dot(flux, flux_test) - head * ufl.div(flux_test)
        outward = ufl.dot(flux_test, ufl.FacetNormal(mesh))
        return (law - ufl.div(flux) * head_test) * ufl.dx + height * outward * ufl.ds

    spaces = [pair, dl.FunctionSpace(mesh, "P", 1), pair]
    problem = hp.PDEVariationalProblem(spaces, residual, [], [], True)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], 0.2, 1.0, robin_bc=True)
    return _steady(problem, prior, random.uniform(0.1, 0.9, (25, 2)), 0.02, random)


def darcy_3d(cells, seed=0, krylov=True, comm=None):
    """A cube with 50 sensors, 1% noise, and CG with multigrid set by the user."""
    comm = dl.MPI.comm_world if comm is None else comm
    random, mesh = np.random.default_rng(seed), dl.UnitCubeMesh(comm, cells, cells, cells)
    space = dl.FunctionSpace(mesh, "P", 1)
    problem = hp.PDEVariationalProblem([space] * 3, _darcy, *_head_drop(space, axis=2), True)
    if krylov:
        problem.solver = hp.PETScKrylovSolver(comm, "cg", hp.amg_method())
        problem.solver.parameters["relative_tolerance"] = 1e-12
    prior = hp.BiLaplacianPrior(space, 0.2, 1.0, robin_bc=True)
    return _steady(problem, prior, random.uniform(0.1, 0.9, (50, 3)), 0.01, random)


def well_field(cells, seed=0):
    """An aquifer with recharge and 12 scattered wells. `predict` gives the outflow to the east."""
    spaces, random = _square(cells, 1), np.random.default_rng(seed)
    sides = [f"on_boundary && near(x[0], {place})" for place in (0, 1)]
    heads, zeros = (
        [dl.DirichletBC(spaces[STATE], head, side) for head, side in zip(each, sides, strict=True)]
        for each in ((1.0, 0.0), (0.0, 0.0))
    )

    def form(u, m, p):
        flow = ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(p))
        return (flow - dl.Constant(3.0) * p) * ufl.dx(degree=3)

    problem = hp.PDEVariationalProblem(spaces, form, heads, zeros, is_fwd_linear=True)
    coefficients = hp.BiLaplacianComputeCoefficients(0.8**2, 0.6, 2)
    prior = hp.BiLaplacianPrior(spaces[PARAMETER], *coefficients, robin_bc=True)
    wells, truth = np.random.default_rng(100).uniform(0.1, 0.9, (12, 2)), _draw(prior, random)
    operator = hp.assemblePointwiseObservation(spaces[STATE], wells)
    model = _model(problem, prior, _sensors(operator, _solve(problem, truth), 0.02, random), truth)
    east = dl.MeshFunction("size_t", spaces[STATE].mesh(), 1, 0)
    dl.CompiledSubDomain(sides[1]).mark(east, 1)
    outlet = dl.Measure("ds", domain=spaces[STATE].mesh(), subdomain_data=east)(1)
    model.predict = hp.VariationalQoi(spaces, lambda u, m: -ufl.exp(m) * u.dx(0) * outlet)
    return model


def exact(model):
    """Return the mean, the variance and the Gauss-Newton eigenvalues of a small linear model."""
    x, out = model.generate_vector(), model.generate_vector(PARAMETER)
    centre, units = model.prior.mean.get_local(), np.eye(out.size())

    def slope(values):
        _set(x[PARAMETER], values)
        model.solveFwd(x[STATE], x)
        model.solveAdj(x[hp.ADJOINT], x)
        model.evalGradientParameter(x, out, misfit_only=True)
        return out.get_local()

    def pull(values):
        model.prior.R.mult(_set(x[PARAMETER], values), out)
        return out.get_local()

    base = slope(centre)
    hessian = np.array([slope(centre + unit) - base for unit in units])
    precision = np.array([pull(unit) for unit in units])
    covariance = np.linalg.inv(hessian + precision)
    eigenvalues = np.sort(np.linalg.eigvals(np.linalg.solve(precision, hessian)).real)[::-1]
    return centre - covariance @ base, np.diag(covariance), eigenvalues


KINDS = {
    build.__name__: build
    for build in (
        advection_diffusion,
        diffusion_reaction,
        dense_darcy,
        multiplicative_darcy,
        two_fields,
        experiments,
        transient_darcy,
        unconfined_aquifer,
        steady_advection,
        helmholtz,
        mixed_darcy,
        darcy_3d,
    )
}
