"""Models that wrap a stock problem or replace its solver, as published scripts do.

Each `build(cells, comm=)` in KINDS returns a model with synthetic data. Stock hIPPYlib only.
"""

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE
from user_models import _draw, _mesh, _sensors, _set, _solve, _square, _steady, _Step

from hippylib_psvgd.backends.dolfin.form_language import ufl

_DX = ufl.dx(degree=2)
_POINTS = np.random.default_rng(0).uniform(0.3, 0.7, (12, 2))


def _prior(spaces):
    return hp.BiLaplacianPrior(spaces[PARAMETER], 0.3, 3.0, robin_bc=True)


def _observed(problem):
    return _steady(problem, _prior(problem.Vh), _POINTS, 0.03, np.random.default_rng(0))


def _side(axis, at):
    return lambda x, on_boundary: on_boundary and dl.near(x[axis], at)


def _pumped(spaces, rate, side=0, kind=hp.PDEVariationalProblem):
    def residual(u, m, p):
        return (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(p)) - dl.Constant(rate) * p) * _DX

    wall = dl.DirichletBC(spaces[STATE], 0.0, _side(side % 2, side // 2))
    return kind(spaces, residual, wall, wall, is_fwd_linear=True)


class _Stepped(hp.PDEVariationalProblem):
    """Raises a constant of its form through `stages`, and solves each from the last."""

    def solveFwd(self, state, x):
        u = dl.Function(self.Vh[STATE])
        m = hp.vector2Function(x[PARAMETER], self.Vh[PARAMETER])
        p = dl.Function(self.Vh[ADJOINT])
        residual = dl.derivative(self.varf_handler(u, m, p), p)
        snes = {"line_search": "bt", "linear_solver": "lu", "report": False}
        for stage in self.stages:
            self.stage.assign(stage)
            options = {"nonlinear_solver": "snes", "snes_solver": snes}
            dl.solve(residual == 0, u, self.bc, solver_parameters=options)
        _set(state, u.vector().get_local())


def hyperelastic(cells, comm=None):
    """A neo-Hookean block that sags under its weight, which is put on in two steps."""
    mesh, weight = _mesh(cells, comm), dl.Constant(0.0)
    moves = dl.VectorFunctionSpace(mesh, "P", 1)

    def residual(u, m, p):
        stretch = ufl.Identity(2) + ufl.grad(u)
        inverse = ufl.inv(stretch).T
        stress = ufl.exp(m) * (stretch - inverse + 2 * ufl.ln(ufl.det(stretch)) * inverse)
        return (ufl.inner(stress, ufl.grad(p)) + weight * p[1]) * _DX

    wall = dl.DirichletBC(moves, (0.0, 0.0), _side(0, 0))
    problem = _Stepped([moves, dl.FunctionSpace(mesh, "P", 1), moves], residual, wall, wall)
    problem.stage, problem.stages = weight, (0.15, 0.3)
    return _observed(problem)


def glacier(cells, comm=None):
    """Stokes flow with Glen's law over a sliding bed. One term of its form lacks the adjoint."""
    mesh, power = _mesh(cells, comm), dl.Constant(0.0)
    cell = mesh.ufl_cell()
    flows = dl.FunctionSpace(
        mesh, ufl.VectorElement("P", cell, 2) * ufl.FiniteElement("P", cell, 1)
    )

    def residual(u, m, p):
        (velocity, pressure), (w, q) = ufl.split(u), ufl.split(p)
        strain = ufl.sym(ufl.grad(velocity))
        stress = (0.01 + ufl.inner(strain, strain)) ** power * strain
        inside = ufl.inner(stress, ufl.grad(w)) - pressure * ufl.div(w) - q * ufl.div(velocity)
        bed = ufl.conditional(ufl.lt(ufl.SpatialCoordinate(mesh)[1], 1e-9), ufl.exp(m), 0.0)
        flow = (inside - 0.3 * w[0]) * _DX + bed * velocity[0] * w[0] * ufl.ds(degree=4)
        return flow - pressure * ufl.div(velocity) * _DX

    wall = dl.DirichletBC(flows.sub(0).sub(1), 0.0, _side(1, 0))
    problem = _Stepped([flows, dl.FunctionSpace(mesh, "P", 1), flows], residual, wall, wall)
    problem.stage, problem.stages = power, (0.0, -1 / 3)
    return _observed(problem)


def snes_in_time(cells, comm=None):
    """A population that spreads and saturates, in hIPPYlib's SNES problem."""
    spaces, random = _square(cells, 1, comm), np.random.default_rng(0)

    def residual(u, before, m, p, t):
        growth = ((u - before) / 0.125 - ufl.exp(m) * u * (1 - u)) * p
        return (growth + 0.02 * ufl.dot(ufl.grad(u), ufl.grad(p))) * _DX

    start = dl.interpolate(dl.Constant(0.2), spaces[STATE])
    problem = hp.SNES_TimeDependentPDEVariationalProblem(
        spaces, _Step(0.125, residual), [], [], start, 0.0, 1.0
    )
    prior, times = _prior(spaces), (0.5, 1.0)
    states = _solve(problem, _draw(prior, random))
    operator = hp.assemblePointwiseObservation(spaces[STATE], _POINTS)
    misfits = [_sensors(operator, states.view(t), 0.02, random) for t in times]
    return hp.Model(problem, prior, hp.MisfitTD(misfits, times))


class _Injected(hp.PDEVariationalProblem):
    """Assembles both solves itself, and adds a point source to the forward one."""

    def _system(self, x):
        m = hp.vector2Function(x[PARAMETER], self.Vh[PARAMETER])
        form = self.varf_handler(
            dl.TrialFunction(self.Vh[STATE]), m, dl.TestFunction(self.Vh[STATE])
        )
        return dl.assemble_system(dl.lhs(form), dl.rhs(form), self.bc)

    def solveFwd(self, state, x):
        matrix, load = self._system(x)
        dl.PointSource(self.Vh[STATE], dl.Point(0.81, 0.23), 2.0).apply(load)
        dl.solve(matrix, state, load)

    def solveAdj(self, adj, x, adj_rhs):
        dl.solve(self._system(x)[0], adj, adj_rhs)


def point_source(cells, comm=None):
    """Darcy flow from a `dolfin.PointSource`, with hand-written solves."""
    return _observed(_pumped(_square(cells, 1, comm), 1.0, kind=_Injected))


class _Campaign(hp.PDEProblem):
    """One stock problem for each experiment. Their states are the levels of one vector."""

    def __init__(self, problems):
        self.problems, self.Vh = problems, problems[0].Vh
        self.generate_parameter = problems[0].generate_parameter

    def generate_state(self):
        states = hp.TimeDependentVector(np.arange(len(self.problems), dtype=float))
        states.initialize(self.Vh[STATE])
        return states

    def _parts(self, x):
        for k, problem in enumerate(self.problems):
            adjoint = None if x[ADJOINT] is None else x[ADJOINT].data[k]
            yield k, problem, [x[STATE].data[k], x[PARAMETER], adjoint]

    def solveFwd(self, state, x):
        for k, problem, part in self._parts(x):
            problem.solveFwd(state.data[k], part)

    def solveAdj(self, adj, x, adj_rhs):
        for k, problem, part in self._parts(x):
            problem.solveAdj(adj.data[k], part, adj_rhs.data[k])

    def evalGradientParameter(self, x, out):
        term = out.copy()
        out.zero()
        for _, problem, part in self._parts(x):
            problem.evalGradientParameter(part, term)
            out.axpy(1.0, term)


def several_problems(cells, comm=None):
    """One aquifer, drained through each of three sides in turn. It has no Hessian actions."""
    spaces, random = _square(cells, 1, comm), np.random.default_rng(0)
    problem, prior = _Campaign([_pumped(spaces, 1.0 + k, k) for k in range(3)]), _prior(spaces)
    operator = hp.assemblePointwiseObservation(spaces[STATE], _POINTS)
    states = _solve(problem, _draw(prior, random)).data
    misfit = hp.MultiStateMisfit([_sensors(operator, each, 0.03, random) for each in states])
    return hp.Model(problem, prior, misfit)


class _Bounded(hp.Model):
    """Its problem sees tanh of the parameter."""

    @staticmethod
    def _mapped(x):
        bounded = _set(x[PARAMETER].copy(), np.tanh(x[PARAMETER].get_local()))
        return [x[STATE], bounded, x[ADJOINT]]

    def solveFwd(self, out, x):
        super().solveFwd(out, self._mapped(x))

    def solveAdj(self, out, x):
        super().solveAdj(out, self._mapped(x))

    def evalGradientParameter(self, x, mg, misfit_only=False):
        self.problem.evalGradientParameter(self._mapped(x), mg)
        _set(mg, mg.get_local() / np.cosh(x[PARAMETER].get_local()) ** 2)
        if not misfit_only:
            pull = mg.copy()
            self.prior.grad(x[PARAMETER], pull)
            mg.axpy(1.0, pull)
        return mg.norm("l2")


def mapped_parameter(cells, comm=None):
    """A stock Darcy problem inside a `Model` that bounds its log-permeability."""
    model = _observed(_pumped(_square(cells, 1, comm), 1.0))
    return _Bounded(model.problem, model.prior, model.misfit)


KINDS = {
    each.__name__: each
    for each in (
        snes_in_time,
        hyperelastic,
        glacier,
        point_source,
        several_problems,
        mapped_parameter,
    )
}
