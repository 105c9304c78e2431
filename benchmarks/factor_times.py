"""The project's Cholesky factor beside CHOLMOD's and MUMPS's, and conjugate gradients.

python benchmarks/factor_times.py
"""

from functools import partial
from pathlib import Path

import dolfin as dl
import numpy as np
from ledger import Ledger
from petsc4py import PETSc
from throughput import cpu_seconds

from hippylib_psvgd.backends.dolfin.factors import petsc_matrix, scipy_matrix
from hippylib_psvgd.backends.pde.factors import PetscFactor
from hippylib_psvgd.sparse.factor import Multifrontal

CASES = [(2, 32), (2, 64), (2, 128), (2, 256), (3, 16), (3, 24), (3, 32)]
N_REPEATS = 2


def diffusion_matrix(dimension, cells):
    mesh = (dl.UnitSquareMesh if dimension == 2 else dl.UnitCubeMesh)(*[cells] * dimension)
    space = dl.FunctionSpace(mesh, "P", 1)
    random, m = np.random.default_rng(0), dl.Function(space)
    m.vector().set_local(random.normal(size=space.dim()))
    u, v = dl.TrialFunction(space), dl.TestFunction(space)
    return dl.assemble((dl.exp(m) * dl.inner(dl.grad(u), dl.grad(v)) + u * v) * dl.dx)


def direct(mat, package, ordering):
    """PETSc's Cholesky solver; `ordering` is the package's own option for it."""
    solver = PETSc.KSP().create(mat.getComm())
    solver.setOperators(mat)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType(package)
    options = PETSc.Options()
    for name, value in ordering.items():
        options[name] = value
    solver.setFromOptions()
    solver.setUp()
    for name in ordering:
        del options[name]
    return solver


def measure(dimension, cells):
    """Return the least milliseconds for a numeric factor and two solves, the analysis apart."""
    matrix = diffusion_matrix(dimension, cells)
    mat, csr = petsc_matrix(matrix), scipy_matrix(matrix)
    load, solution = mat.createVecs()
    load.array = np.cos(np.arange(csr.shape[0]))
    factor, krylov = Multifrontal.analyse(csr), PetscFactor(mat, ("icc", "ilu"))
    krylov.update(symmetric=True)

    def ours():
        factor.cholesky(csr.data)
        factor.solve(load.array)
        return factor.solve(load.array)

    def by_petsc(solver):
        mat.assemble()  # Marks the values as new.
        solver.solve(load, solution)
        solver.solve(load, solution)
        return solution.array

    def by_krylov():
        mat.assemble()
        krylov.solve(load.array)
        return krylov.solve(load.array)

    # Each package has its default order and a nested dissection, and the better one counts.
    cholmod = [{}, {"pc_factor_mat_ordering_type": "nd"}, {"mat_cholmod_nmethods": 3}]
    mumps = [{}, {"mat_mumps_icntl_7": 3}, {"mat_mumps_icntl_7": 4}]
    tasks = {
        "ours": [ours],
        "CHOLMOD": [partial(by_petsc, direct(mat, "cholmod", order)) for order in cholmod],
        "MUMPS": [partial(by_petsc, direct(mat, "mumps", order)) for order in mumps],
        "conjugate gradients": [by_krylov] if dimension == 3 else [],
    }
    times = {}
    for name, variants in tasks.items():
        for task in variants:
            if not np.allclose(csr @ task(), load.array, atol=1e-6):
                raise RuntimeError(f"{name} gave a wrong solution")
            least = 1000 * min(cpu_seconds(task) for _ in range(N_REPEATS))
            times[f"{name}, ms"] = min(least, times.get(f"{name}, ms", np.inf))
    return {"unknowns": csr.shape[0], **times}


def factor_times(ledger, _):
    rows = [
        {"mesh": "×".join([str(cells)] * dimension)}
        | ledger.case(f"factors {dimension} {cells}", measure, dimension, cells)
        for dimension, cells in CASES
    ]
    ledger.table("factors", rows)


if __name__ == "__main__":
    factor_times(Ledger(Path("out-benchmarks")), None)
