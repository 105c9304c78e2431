"""Models on dolfinx that owe nothing to hIPPYlibX."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import common, fem, la, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from scipy.stats import multivariate_normal


class PlainModel:
    """A field, seen through a blur."""

    def __init__(self, dtype=np.float64, cells=15):
        """The field lies on a submesh of one side of a square."""
        square = mesh.create_unit_square(MPI.COMM_SELF, 1, cells)
        east = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 1))
        space = fem.functionspace(mesh.create_submesh(square, 1, east)[0], ("Lagrange", 1))
        x, self.Vh, self._dtype = space.tabulate_dof_coordinates()[:, 1], [space] * 3, dtype
        gaps, wells = np.abs(x[:, None] - x), np.linspace(0, 1, 16)
        self._blur = np.exp(-50 * (wells[:, None] - x) ** 2) * 15 / cells
        self._data = np.sin(4 * wells)
        self._readings = common.IndexMap(MPI.COMM_SELF, len(wells))
        covariance = self._covariance = np.exp(-gaps / 0.3)

        def times(matrix):
            return lambda given, out: out.setArray(matrix @ given.array_r)

        def sample(noise, out):
            out.array[:] = np.linalg.cholesky(covariance) @ noise.array

        self.prior = SimpleNamespace(
            R=SimpleNamespace(mult=times(np.linalg.inv(covariance))),
            Rsolver=SimpleNamespace(solve=times(covariance)),
            mean=self.generate_vector(1),
            generate_parameter=self.generate_vector,
            sample=sample,
        )

    def generate_vector(self, component):
        entries = self.Vh[1].dofmap.index_map if component in (1, "noise") else self._readings
        return la.vector(entries, dtype=self._dtype)

    def solveFwd(self, out, x):
        out.array[:] = self._blur @ x[1].array

    def cost(self, x):
        return [None, None, 0.5 * np.sum((x[0].array - self._data) ** 2)]

    def solveAdj(self, out, x):
        out.array[:] = x[0].array - self._data

    def evalGradientParameter(self, x, out, misfit_only=False):
        out.array[:] = self._blur.T @ x[2].array

    def exact_posterior(self):
        return self.given()[:2]

    def given(self, scale=1.0, noise=1.0):
        """Return the mean, the variance and the log-evidence, at factors on the prior and noise."""
        prior = scale**2 * self._covariance
        spread = self._blur @ prior @ self._blur.T + noise**2 * np.eye(len(self._data))
        gain = prior @ self._blur.T @ np.linalg.inv(spread)
        evidence = multivariate_normal(cov=spread).logpdf(self._data)
        return gain @ self._data, np.diag(prior - gain @ self._blur @ prior), evidence


def darcy(cells, comm=MPI.COMM_SELF):
    """Return the parts of a linear variational problem."""
    space = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
    bottom = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))

    def form(u, m, p):
        return (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(p)) + (u - 2) * p) * ufl.dx(degree=8)

    walls = [fem.dirichletbc(1.0, bottom, space)]
    return SimpleNamespace(Vh=[space] * 3, varf_handler=form, bc=walls, is_fwd_linear=True)


def solved_by_dolfinx(problem, parameter):
    space, m = problem.Vh[0], fem.Function(problem.Vh[1])
    m.x.array[: len(parameter)] = parameter
    m.x.scatter_forward()
    form = problem.varf_handler(ufl.TrialFunction(space), m, ufl.TestFunction(space))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    solver = LinearProblem(
        *ufl.system(form), bcs=problem.bc, petsc_options=options, petsc_options_prefix="plain_"
    )
    return solver.solve().x.array[: len(parameter)]
