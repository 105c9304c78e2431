"""A model on dolfinx's vectors that owes nothing to hIPPYlibX: a field, seen through a blur."""

from types import SimpleNamespace

import numpy as np
from dolfinx import fem, la, mesh
from mpi4py import MPI


class PlainModel:
    def __init__(self, dtype=np.float64):
        space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 15), ("Lagrange", 1))
        x, self.Vh, self._dtype = space.tabulate_dof_coordinates()[:, 0], [space] * 3, dtype
        gaps = np.abs(x[:, None] - x)
        self._blur, self._data = np.exp(-50 * gaps**2), np.sin(4 * x)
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
        return la.vector(self.Vh[1].dofmap.index_map, dtype=self._dtype)

    def solveFwd(self, out, x):
        out.array[:] = self._blur @ x[1].array

    def cost(self, x):
        return [None, None, 0.5 * np.sum((x[0].array - self._data) ** 2)]

    def solveAdj(self, out, x):
        out.array[:] = x[0].array - self._data

    def evalGradientParameter(self, x, out, misfit_only=False):
        out.array[:] = self._blur.T @ x[2].array

    def exact_posterior(self):
        covariance = np.linalg.inv(np.linalg.inv(self._covariance) + self._blur.T @ self._blur)
        return covariance @ self._blur.T @ self._data, np.diag(covariance)
