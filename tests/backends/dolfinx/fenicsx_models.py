"""hIPPYlibX models of many kinds, whose data do not depend on the mesh or on its partition."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from fenicsx_support import dense, hippylibx
from mpi4py import MPI

hpx = hippylibx()
WELLS = np.random.default_rng(0).uniform(0.03, 0.97, (12, 3))


def square(cells=6, comm=MPI.COMM_SELF, **options):
    options.setdefault("ghost_mode", mesh.GhostMode.none)
    return mesh.create_unit_square(comm, cells, cells, **options)


def space(domain, degree=1, family="Lagrange", shape=None):
    return fem.functionspace(domain, (family, degree, shape))


def function(elements, values):
    found = fem.Function(elements)
    found.interpolate(values)
    return found


def ends(x):
    return np.isclose(x[1], 0) | np.isclose(x[1], 1)


def flow(u, m, p):
    return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(p)) * ufl.dx(degree=4)


def pumped(u, m, p):
    return flow(u, m, p) - 0.5 * p * ufl.dx


def cubic(u, m, p):
    return pumped(u, m, p) + 4 * u**3 * p * ufl.dx(degree=4)


def problem_of(states, fields, form=pumped, linear=True, kind=hpx.PDEVariationalProblem):
    """The state is y on the bottom edge and the top."""
    walls, size = fem.locate_dofs_geometrical(states, ends), states.dofmap.bs
    values = function(states, lambda x: np.tile(x[1], (size, 1))), fem.Function(states)
    bc, bc0 = ([fem.dirichletbc(each, walls)] for each in values)
    return kind([states, fields, states], form, bc, bc0, is_fwd_linear=linear)


def prior_of(fields, **options):
    return hpx.BiLaplacianPrior(fields, 0.3, 2.0, robin_bc=True, **options)


def point_misfit(states, wells=None, noise=0.05):
    wells = WELLS[:, : states.mesh.geometry.dim] if wells is None else np.asarray(wells)
    observe = hpx.pointwiseInterpolationMatrix(states, wells)
    data = observe.createVecLeft()
    values = np.repeat(wells[:, 1] + 0.1 * np.sin(5 * wells[:, 0]), states.dofmap.bs)
    data.array = np.resize(values, 2 * len(values))[slice(*data.getOwnershipRange())]
    return hpx.DiscreteStateObservationMisfit(observe, data, noise**2)


def observed(problem, prior=None, **options):
    prior = prior or prior_of(problem.Vh[1])
    return hpx.Model(problem, prior, point_misfit(problem.Vh[0], **options))


def on(domain, form=pumped, linear=True, degree=2, kind=hpx.PDEVariationalProblem, **options):
    return observed(problem_of(space(domain, degree), space(domain), form, linear, kind), **options)


def darcy(cells=6, comm=MPI.COMM_SELF, **options):
    return on(square(cells, comm), **options)


def nonlinear(cells=6, comm=MPI.COMM_SELF, **options):
    return darcy(cells, comm, form=cubic, linear=False, **options)


def sourceless(cells=6, comm=MPI.COMM_SELF):
    return darcy(cells, comm, form=flow)


def quadrilaterals(cells=5, comm=MPI.COMM_SELF):
    return on(square(cells, comm, cell_type=mesh.CellType.quadrilateral))


def cube(cells=3, comm=MPI.COMM_SELF):
    return on(mesh.create_unit_cube(comm, *[cells] * 3, ghost_mode=mesh.GhostMode.none), degree=1)


def bent_hexahedra(cells=3):
    box = mesh.create_unit_cube(MPI.COMM_SELF, *[cells] * 3, mesh.CellType.hexahedron)
    box.geometry.x[:, 2] *= 1 + 0.2 * np.sin(3 * box.geometry.x[:, 0])
    return on(box, degree=1)


def notched(cells, dimension=2):
    """Quadrilaterals or hexahedra that leave out a corner, and so form no rows."""
    shape, corners = [cells + 1] * dimension, np.array([*np.ndindex(*[2] * dimension)])[:, ::-1]
    firsts = np.array([i for i in np.ndindex(*[cells] * dimension) if min(i) < 0.75 * cells])
    blocks = np.ravel_multi_index((firsts[:, None] + corners).T, shape).T
    used, blocks = np.unique(blocks, return_inverse=True)
    cell = "quadrilateral" if dimension == 2 else "hexahedron"
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    points = np.array([*np.ndindex(*shape)])[used] / cells
    domain = mesh.create_mesh(MPI.COMM_SELF, blocks.reshape(-1, len(corners)), element, points)
    return on(domain, degree=4 - dimension, wells=0.7 * WELLS[:, :dimension])


def advection(cells=6, comm=MPI.COMM_SELF):
    return darcy(cells, comm, form=lambda u, m, p: pumped(u, m, p) + 3 * u.dx(0) * p * ufl.dx)


def layered(cells=8, comm=MPI.COMM_SELF):
    """Subdomains, a marked boundary, a coefficient and constants."""
    domain = square(cells, comm)
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.5 + 1e-9)
    count = domain.topology.index_map(2).size_local
    zones = np.isin(np.arange(count), left).astype(np.int32)
    zones = mesh.meshtags(domain, 2, np.arange(count, dtype=np.int32), zones)
    side = mesh.locate_entities_boundary(domain, 1, lambda x: (x[0] > 1 - 1e-9) & (x[1] > 0.24))
    dx = ufl.dx(domain, subdomain_data=zones, degree=4)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(side), 3))
    thickness = function(space(domain), lambda x: 1 + x[0] + x[1])
    leak, contrast = fem.Constant(domain, 2.0), fem.Constant(domain, [[3.0, 0.0], [0.0, 2.0]])

    def form(u, m, p):
        flux, slope = thickness * ufl.exp(m) * ufl.grad(u), ufl.grad(p)
        inside = ufl.dot(flux, slope) * dx(0) + ufl.dot(contrast * flux, slope) * dx(1)
        return inside - thickness * p * dx + leak * (u - 0.5) * p * ds(3)

    return on(domain, form)


def elastic(cells=6, comm=MPI.COMM_SELF):
    domain = square(cells, comm)

    def form(u, m, p):
        strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(p)))
        return (ufl.exp(m) * strains + ufl.div(u) * ufl.div(p) - p[0]) * ufl.dx(degree=2)

    return observed(problem_of(space(domain, shape=(2,)), space(domain), form))


def interior_penalty(cells=4, comm=MPI.COMM_SELF):
    """Integrals over interior facets, which dolfinx must assemble."""

    def form(u, m, p):
        return pumped(u, m, p) + 0.01 * ufl.jump(u.dx(0)) * ufl.jump(p.dx(0)) * ufl.dS

    return darcy(cells, comm, form=form)


def mixed(cells=4, comm=MPI.COMM_SELF):
    """Flux and head, in Raviart-Thomas and constant elements, with the head seen everywhere."""
    domain = square(cells, comm)
    parts = [basix.ufl.element(*each) for each in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    states, fields = fem.functionspace(domain, basix.ufl.mixed_element(parts)), space(domain)

    def form(u, m, p):
        (flux, head), (tau, v) = ufl.split(u), ufl.split(p)
        darcy_law = ufl.exp(-m) * ufl.dot(flux, tau) - head * ufl.div(tau)
        return (darcy_law + (ufl.div(flux) - 5) * v) * ufl.dx(degree=3)

    spaces = [states, fields, states]
    misfit = hpx.NonGaussianContinuousMisfit(spaces, lambda u, m: 50 * (u[2] - 0.2) ** 2 * ufl.dx)
    return hpx.Model(
        hpx.PDEVariationalProblem(spaces, form, [], [], True), prior_of(fields), misfit
    )


def continuous(cells=6, comm=MPI.COMM_SELF):
    """A misfit that is a form, and reads the parameter too."""
    model = darcy(cells, comm)
    spaces = model.problem.Vh
    data = function(spaces[1], lambda x: x[1] + 0.1 * x[0])

    def form(u, m):
        return 40 * (u + 0.2 * m - data) ** 2 * ufl.dx(degree=4)

    model.misfit = hpx.NonGaussianContinuousMisfit(spaces, form, model.problem.bc0)
    return model


def cellwise(cells=4, comm=MPI.COMM_SELF):
    """A discontinuous parameter, several of whose entries share each point."""
    domain = square(cells, comm)
    fields = space(domain, 1, "DG")
    prior = hpx.BiLaplacianPrior(fields, 0.5, 20.0)
    return observed(problem_of(space(domain), fields), prior)


def anisotropic(cells=4, comm=MPI.COMM_SELF):
    """A vector parameter."""
    domain = square(cells, comm)
    fields = space(domain, shape=(2,))

    def form(u, m, p):
        return (sum(ufl.exp(m[i]) * u.dx(i) * p.dx(i) for i in (0, 1)) - p) * ufl.dx(degree=2)

    with np.errstate(all="ignore"):
        prior = prior_of(fields, mean=fem.Function(fields).x)
    return observed(problem_of(space(domain), fields, form), prior)


def interruption(calls):
    """Return a monitor that ends the run after so many calls."""
    left = iter(range(calls))

    def monitor(_):
        if next(left, None) is None:
            raise InterruptedError
        return 0.0

    return monitor


def source(u, m, p):
    return (0.1 * ufl.inner(ufl.grad(u), ufl.grad(p)) + u * p - m * p) * ufl.dx


def linear(cells=6, comm=MPI.COMM_SELF):
    fields = space(square(cells, comm))
    prior = prior_of(fields, mean=function(fields, lambda x: 0.3 + 0 * x[0]).x)
    return observed(hpx.PDEVariationalProblem([fields] * 3, source, [], [], True), prior)


def exact_posterior(model, noise=1.0, scale=1.0, length=1.0):
    """Return the mean, variance and log-evidence of `linear`, by dense algebra, at some factors."""
    u, v = ufl.TrialFunction(model.prior.Vh), ufl.TestFunction(model.prior.Vh)
    mass, edge = dense(u * v * ufl.dx), dense(u * v * ufl.ds)
    stiffness, delta = dense(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), 2.0 / length**2
    root = np.linalg.inv(0.3 * stiffness + delta * mass + np.sqrt(0.3 * delta) / 1.42 * edge)
    covariance = (scale / length) ** 2 * root @ mass @ root
    forward = model.misfit.B[:, :] @ np.linalg.solve(0.1 * stiffness + mass, mass)
    spread = forward @ covariance @ forward.T + noise**2 * model.misfit.sigma2 * np.eye(
        len(forward)
    )
    gain = covariance @ forward.T @ np.linalg.inv(spread)
    surprise = model.misfit.d.array - forward @ model.prior.mean.array
    evidence = (
        surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(2 * np.pi * spread)[1]
    )
    variance = np.diag(covariance - gain @ forward @ covariance)
    return model.prior.mean.array + gain @ surprise, variance, -evidence / 2
