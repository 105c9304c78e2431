"""Products and factors of PETSc matrices, on rows. A factor keeps its symbolic analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...common import Array
from ...sparse.factor import SYMMETRY, Multifrontal

_KRYLOV_TOLERANCE = 1e-12
"""Small enough that a cost and gradient agree with a direct solver's to 1e-8."""
_KRYLOV_ITERATIONS = 2000
"""A solve that fails must not take PETSc's 10,000 before a factor takes over."""
_LARGEST_FACTOR = {2: 2_000_000, 3: 150_000}
"""Unknowns, by dimension, past which a factor takes gigabytes: the user's Krylov solver stays."""


def multiply_rows(mat: Any, rows: Array, transpose: bool = False) -> Array:
    """Apply a PETSc matrix to each row."""
    source, product = mat.createVecs()[:: -1 if transpose else 1]
    out = np.empty((len(rows), product.getLocalSize()))
    for row, place in zip(np.ascontiguousarray(rows), out, strict=True):
        source.placeArray(row)
        product.placeArray(place)
        (mat.multTranspose if transpose else mat.mult)(source, product)
        source.resetArray()
        product.resetArray()
    source.destroy()
    product.destroy()
    return out


def scipy_matrix(mat: Any) -> scipy.sparse.csr_matrix:
    """Copy a serial matrix, explicit zeros included."""
    return scipy.sparse.csr_matrix(mat.getValuesCSR()[::-1], shape=mat.getSize())


def factor_fits(dimension: int, n_unknowns: int) -> bool:
    return n_unknowns <= _LARGEST_FACTOR.get(dimension, n_unknowns)


def analysed(mat: Any) -> Multifrontal | None:
    """Return None if the matrix is distributed, or PETSc is the better solver."""
    return Multifrontal.analyse(scipy_matrix(mat)) if mat.getComm().size == 1 else None


class PetscFactor:
    """PETSc's solver for any matrix, on any number of MPI processes.

    It is direct, with pivoting, unless `preconditioners` names one for symmetric matrices and one
    for others.
    """

    def __init__(self, mat: Any, preconditioners: tuple[str, str] | None = None) -> None:
        self._mat, self._preconditioners = mat, preconditioners
        self._solvers: dict[bool, Any] = {}
        self._in, self._out = mat.createVecs()
        self._symmetric = False

    def update(self, symmetric: bool | None = None) -> None:
        """Take up the matrix's new values."""
        self._symmetric = self._is_symmetric() if symmetric is None else symmetric

    def _is_symmetric(self) -> bool:
        self._in.array = np.cos(np.arange(*self._in.getOwnershipRange()))
        self._mat.mult(self._in, self._out)
        scale = self._out.norm()
        if not np.isfinite(scale):
            raise np.linalg.LinAlgError("the matrix is not finite")
        self._out.scale(-1.0)
        self._mat.multTransposeAdd(self._in, self._out, self._out)
        return bool(self._out.norm() <= SYMMETRY * scale)

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """Solve for one right-hand side, or for each row."""
        if self._symmetric not in self._solvers:
            self._solvers[self._symmetric] = self._create()
        solver, transpose = self._solvers[self._symmetric], transpose and not self._symmetric
        try:
            if rows.ndim == 1:
                return self._solve_one(solver, rows, transpose)
            if self._preconditioners is None and not transpose and len(rows):
                return self._solve_block(solver, rows)
            return np.reshape([self._solve_one(solver, row, transpose) for row in rows], rows.shape)
        except (np.linalg.LinAlgError, PETSc.Error) as error:
            # A failed factor stays failed in PETSc, whatever values come next.
            self._solvers.pop(self._symmetric).destroy()
            raise np.linalg.LinAlgError("the linear solver failed") from error

    def _solve_one(self, solver: Any, row: Array, transpose: bool) -> Array:
        self._in.array = row
        (solver.solveTranspose if transpose else solver.solve)(self._in, self._out)
        if solver.getConvergedReason() < 0:
            raise np.linalg.LinAlgError
        return self._out.array.copy()

    def _solve_block(self, solver: Any, rows: Array) -> Array:
        solver.getPC().setUp()  # The solver's own set-up would keep an old factor.
        shape = (self._in.getSizes(), (PETSc.DECIDE, len(rows)))
        block = PETSc.Mat().createDense(shape, comm=self._mat.getComm())
        block.setUp()
        block.getDenseArray()[...] = rows.T
        block.assemble()
        solution = block.duplicate()
        solver.getPC().getFactorMatrix().matSolve(block, solution)
        out = solution.getDenseArray().T.copy()
        block.destroy()
        solution.destroy()
        return out

    def _create(self) -> Any:
        comm = self._mat.getComm()
        solver = PETSc.KSP().create(comm)
        solver.setOperators(self._mat)
        pc = solver.getPC()
        if self._preconditioners is not None:
            solver.setType("cg" if self._symmetric else "gmres")
            solver.setTolerances(rtol=_KRYLOV_TOLERANCE, max_it=_KRYLOV_ITERATIONS)
            pc.setType(self._preconditioners[not self._symmetric])
        else:
            solver.setType("preonly")
            cholesky = self._symmetric and _has_solver("mumps")
            pc.setType("cholesky" if cholesky else "lu")
            packages = ["mumps"] if cholesky or comm.size > 1 else ["umfpack", "mumps"]
            packages += ["superlu_dist", "petsc"]
            pc.setFactorSolverType(next(filter(_has_solver, packages)))
        solver.setOptionsPrefix("psvgd_")
        if PETSc.Sys.getVersion() >= (3, 21):
            # With its threaded tree, MUMPS 5.7 refuses to solve once the threads have been limited.
            PETSc.Options().setValue("psvgd_mat_mumps_icntl_48", 0)
        solver.setFromOptions()
        return solver


def _has_solver(name: str) -> bool:
    package = {"umfpack": "suitesparse"}.get(name, name)
    return name == "petsc" or bool(PETSc.Sys.hasExternalPackage(package))
