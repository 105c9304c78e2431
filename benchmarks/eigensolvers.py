"""Hessian actions that our block Lanczos and SLEPc's solvers take for the informed subspace."""

import numpy as np
import scipy.linalg

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.inference.subspace.hessian import Sketch
from hippylib_psvgd.problems import elliptic, linear, subsurface

LEAST, BLOCK = 0.01, 16
PROBLEMS = {
    "linear": lambda: linear.build(16, dimension=2),
    "elliptic": lambda: elliptic.build(16),
    "subsurface": lambda: subsurface.build(16),
}


class Counted:
    """A matrix that counts the vectors that it is applied to."""

    def __init__(self, matrix):
        self.matrix, self.n_actions = matrix, 0

    def __call__(self, rows):
        self.n_actions += len(rows)
        return rows @ self.matrix

    def mult(self, _, x, y):
        y.array = self(x.array_r[None])[0]

    multTranspose = mult


def ours(posterior, hessian):
    sketch = Sketch.seeded(np.zeros((0, posterior.grid.width)))
    while sketch.remainder > LEAST:
        sketch = sketch.grown(posterior, hessian, BLOCK)
    return sketch.subspace(posterior, LEAST).eigenvalues


def slepc(kind, hessian, rank, spare, tolerance):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    size, comm = len(hessian.matrix), PETSc.COMM_SELF
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(PETSc.Mat().createPython((size, size), hessian, comm=comm).setUp())
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setType(kind)
    solver.getBV().setMatMultMethod(SLEPc.BV.MatMultType.VECS)
    solver.setTolerances(tolerance, 200)
    solver.setDimensions(rank, min(rank + spare, size))
    solver.solve()
    return [solver.getEigenvalue(i).real for i in range(solver.getConverged())]


def measure(name):
    """SLEPc gets every advantage: the prior whitened, the rank told, and its best settings."""
    posterior = Posterior(as_problem(PROBLEMS[name]()), None)
    identity = np.eye(posterior.grid.dimension)
    hessian = posterior.curvature(0 * identity[0], identity)
    root = scipy.linalg.cholesky(posterior.covariance(identity))
    white = root @ hessian @ root.T
    exact = np.linalg.eigvalsh(white)[::-1]
    rank = int(np.sum(exact >= LEAST))

    def cost(found, counted):
        found = np.sort(np.append(found, np.zeros(rank)))[::-1][:rank]
        right = np.all(np.abs(found - exact[:rank]) < LEAST * (1 + exact[:rank]))
        return counted.n_actions if right else np.inf

    row = {"rank": rank, "block Lanczos": cost(ours(posterior, count := Counted(hessian)), count)}
    for kind in ("subspace", "krylovschur"):
        row[kind] = min(
            cost(slepc(kind, count := Counted(white), rank, spare, tolerance), count)
            for spare in (2, 4, 8, 16, 32)
            for tolerance in (0.5, 0.1, 0.01)
        )
    return row


def eigensolvers(ledger, names):
    rows = [
        {"problem": name, **ledger.case(f"eigensolvers {name}", measure, name)}
        for name in names or PROBLEMS
    ]
    ledger.table("eigensolvers", rows)
