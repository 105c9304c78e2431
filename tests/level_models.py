"""Models whose coarse levels are known: on a nested mesh, they are the same model built there."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np

from hippylib_psvgd.backends.pde.coarse import levels as coarsening

WELLS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 3))


def coarsen_small_meshes(set_value=setattr):
    set_value(coarsening, "_FEWEST_VERTICES", 20)
    set_value(coarsening, "_OVERHEAD", -float("inf"))


def observed(problem, prior, noise=0.02):
    observe = models.observer(problem.Vh[0], WELLS[:, : prior.Vh.mesh().geometry().dim()])
    data = observe * problem.generate_state()
    first, last = data.local_range()
    places = (
        observe
        * dl.interpolate(
            dl.Expression("x[0]", degree=1, mpi_comm=data.mpi_comm()), problem.Vh[0]
        ).vector()
    )
    dl.as_backend_type(data).vec().setArray(1.5 + places.get_local()[: last - first] / 4)
    return hp.Model(problem, prior, hp.DiscreteStateObservation(observe, data, noise**2))


def layered(cells, comm=dl.MPI.comm_world, noise=0.3):
    """Subdomains, a marked boundary, a coefficient, a source and boundary values that vary."""
    mesh = models.square(comm, cells)
    state, parameter = models.space(mesh, 2), models.space(mesh)
    zones, sides = dl.MeshFunction("size_t", mesh, 2, 0), dl.MeshFunction("size_t", mesh, 1, 0)
    dl.AutoSubDomain(lambda x: x[0] < 0.5 + 1e-9).mark(zones, 1)
    dl.AutoSubDomain(lambda x, edge: edge and x[1] > 1 - 1e-9 and x[0] > 0.25 - 1e-9).mark(sides, 3)
    dx, ds = dl.dx(subdomain_data=zones, degree=4), dl.ds(subdomain_data=sides)
    slope = dl.Expression("1 + x[0] + x[1]", degree=1, mpi_comm=comm)
    thickness, (x, _) = dl.interpolate(slope, parameter), dl.SpatialCoordinate(mesh)

    def form(u, m, p):
        flow = thickness * dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p))
        return flow * dx(0) + 3 * flow * dx(1) - slope * p * dx + (u - 2 * x) * p * ds(3)

    bc, bc0 = (dl.DirichletBC(state, v, lambda x: x[1] < 1e-9) for v in (slope, dl.Constant(0)))
    problem = hp.PDEVariationalProblem([state, parameter, state], form, bc, bc0, True)
    return observed(problem, hp.BiLaplacianPrior(parameter, 0.3, 2.0), noise)


def nonlinear(cells):
    space = models.space(models.square(cells=cells))

    def form(u, m, p):
        return models.darcy(u, m, p) + 0.1 * u**3 * p * dl.dx

    return observed(models.problem_of(space, space, form, False), models.narrow_prior(space))


def pumping_tests(cells, comm=dl.MPI.comm_world, space=None):
    """Three rates in one aquifer, in the given space or else each on a mesh of its own."""

    def at(rate):
        def form(u, m, p):
            flow = dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p))
            return flow * dl.dx - dl.Constant(rate) * p * dl.dx

        own = space or models.space(models.square(comm, cells))
        return observed(models.problem_of(own, own, form), models.narrow_prior(own), 0.3)

    return [at(1.0), at(2.0), at(3.0)]


def cube(cells):
    space = models.space(dl.UnitCubeMesh(*[cells // 2] * 3))
    return observed(models.problem_of(space, space), models.narrow_prior(space))


def _seen_at_wells(spaces, form, bc, bc0, noise):
    """Every component is observed, and the data do not depend on the mesh."""
    problem, dimension = (
        hp.PDEVariationalProblem(spaces, form, bc, bc0, True),
        spaces[1].mesh().geometry().dim(),
    )
    observe = hp.assemblePointwiseObservation(spaces[0], WELLS[:, :dimension])
    data = observe * problem.generate_state()
    data[:] = 0.2
    misfit = hp.DiscreteStateObservation(observe, data, noise**2)
    return hp.Model(problem, hp.BiLaplacianPrior(spaces[1], 0.3, 2.0), misfit)


def in_fluxes(cells, family="RT", degree=1, dimension=2, comm=dl.MPI.comm_world):
    """Darcy's law for flux and head, with a given inflow and another flux as a coefficient."""
    mesh = (
        models.square(comm, cells) if dimension == 2 else dl.UnitCubeMesh(comm, *[cells // 2] * 3)
    )
    fluxes = dl.FiniteElement(family, mesh.ufl_cell(), degree)
    state = dl.FunctionSpace(mesh, fluxes * dl.FiniteElement("DG", mesh.ufl_cell(), degree - 1))
    spreading = dl.Expression(("1 + x[0]", "x[1]", "x[2]")[:dimension], degree=1, mpi_comm=comm)
    drift = dl.interpolate(spreading, dl.FunctionSpace(mesh, fluxes))

    def form(u, m, p):
        (flux, head), (flux_test, head_test) = dl.split(u), dl.split(p)
        law = dl.dot(dl.exp(-m) * flux - drift, flux_test) - head * dl.div(flux_test)
        return (law - dl.div(flux) * head_test) * dl.dx

    bc, bc0 = (
        dl.DirichletBC(state.sub(0), dl.Constant([each] * dimension), lambda x: x[0] < 1e-9)
        for each in (0.5, 0.0)
    )
    return _seen_at_wells([state, models.space(mesh), state], form, bc, bc0, 1.0)


def in_edges(cells):
    """An eddy current, with its tangential part given on the boundary."""
    mesh = models.square(cells=cells)
    state = dl.FunctionSpace(mesh, "N1curl", 1)

    def form(u, m, p):
        return (dl.curl(u) * dl.curl(p) + dl.exp(m) * dl.dot(u, p) - p[0]) * dl.dx

    bc, bc0 = (dl.DirichletBC(state, dl.Constant(v), "on_boundary") for v in ([1, 2], [0, 0]))
    return _seen_at_wells([state, models.space(mesh), state], form, bc, bc0, 1.0)


class Step:
    dt = 0.1

    def __init__(self):
        self.rate = dl.Expression("t * (1 + x[0])", t=0.0, degree=1)

    def __call__(self, u, before, m, p, t):
        self.rate.t = t
        return ((u - before) / self.dt - self.rate) * p * dl.dx + models.darcy(u, m, p)


def evolving(cells):
    space = models.space(models.square(cells=cells))
    steady, start = models.problem_of(space, space), dl.Expression("1 + x[1]", degree=1)
    problem = hp.TimeDependentPDEVariationalProblem(
        [space] * 3, Step(), steady.bc, steady.bc0, dl.interpolate(start, space), 0.0, 0.3, True
    )
    prior = models.narrow_prior(space)
    parts = [observed(steady, prior).misfit for _ in range(2)]
    return hp.Model(problem, prior, hp.MisfitTD(parts, problem.times[[1, 3]]))


class Wrap(dl.SubDomain):
    def inside(self, x, on_boundary):
        return on_boundary and dl.near(x[0], 0)

    def map(self, x, y):
        y[:] = x[0] - 1, x[1]


WRAP = Wrap()


def periodic(cells, wrap=WRAP):
    space = dl.FunctionSpace(models.square(cells=cells), "Lagrange", 1, constrained_domain=wrap)
    return models.observed(models.problem_of(space, space), models.narrow_prior(space))
