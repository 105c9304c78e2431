"""One discrete problem, as a stock hIPPYlibX model and as a stock hIPPYlib one.

-div(exp(m) grad u) = 0 on the unit square. The head u is quadratic, 0 on the bottom edge and 1 on
the top, and is seen at 50 wells. The log-permeability m is linear, under a bi-Laplacian prior.
"""

import numpy as np

import hippylib_psvgd as psvgd

NOISE, GAMMA, DELTA = 0.01, 0.1, 0.5
_random = np.random.default_rng(1)
WELLS, ERRORS = _random.uniform(0.1, 0.9, (50, 2)), NOISE * _random.standard_normal(50)


def truth(x):
    return np.sin(2 * np.pi * x[0]) * np.cos(np.pi * x[1]) + x[1] - 0.5


def on_dolfinx(cells):
    import dolfinx.fem.petsc  # noqa: F401  hIPPYlibX uses this module, and does not import it.
    import hippylibX as hpx
    import ufl
    from dolfinx import fem, mesh

    square = mesh.create_unit_square(psvgd.mesh_communicator(), cells, cells)
    heads, fields = (fem.functionspace(square, ("Lagrange", degree)) for degree in (2, 1))
    ends = fem.locate_dofs_geometrical(heads, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    height, field, source = fem.Function(heads), fem.Function(fields), fem.Constant(square, 0.0)
    height.interpolate(lambda x: x[1])
    field.interpolate(truth)

    def form(u, m, p):
        return ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(p)) * ufl.dx - source * p * ufl.dx

    bc, bc0 = ([fem.dirichletbc(each, ends)] for each in (height, fem.Function(heads)))
    problem = hpx.PDEVariationalProblem([heads, fields, heads], form, bc, bc0, is_fwd_linear=True)
    state, observe = problem.generate_state(), hpx.pointwiseInterpolationMatrix(heads, WELLS)
    problem.solveFwd(state, [state, field.x, None])
    data = observe * state.petsc_vec
    data.array[:] += ERRORS
    misfit = hpx.DiscreteStateObservationMisfit(observe, data, NOISE**2)
    return hpx.Model(problem, hpx.BiLaplacianPrior(fields, GAMMA, DELTA, robin_bc=True), misfit)


def on_dolfin(cells):
    import dolfin as dl
    import hippylib as hp

    comm = psvgd.mesh_communicator()
    square = dl.UnitSquareMesh(comm, cells, cells)
    heads, fields = (dl.FunctionSpace(square, "Lagrange", degree) for degree in (2, 1))
    values = dl.Expression("x[1]", degree=1, mpi_comm=comm), dl.Constant(0.0)
    bc, bc0 = (dl.DirichletBC(heads, each, lambda x: x[1] * (1 - x[1]) < 1e-9) for each in values)

    def form(u, m, p):
        return dl.exp(m) * dl.dot(dl.grad(u), dl.grad(p)) * dl.dx - dl.Constant(0.0) * p * dl.dx

    problem = hp.PDEVariationalProblem([heads, fields, heads], form, bc, bc0, is_fwd_linear=True)
    state, field = problem.generate_state(), problem.generate_parameter()
    field[:] = truth(fields.tabulate_dof_coordinates().T)
    problem.solveFwd(state, [state, field, None])
    misfit = hp.DiscreteStateObservation(
        hp.assemblePointwiseObservation(heads, WELLS), None, NOISE**2
    )
    misfit.d[:] = (misfit.B * state).get_local() + ERRORS
    return hp.Model(problem, hp.BiLaplacianPrior(fields, GAMMA, DELTA, robin_bc=True), misfit)
