"""H ψ = λ C⁻¹ ψ by SLEPc's Krylov-Schur method, on PETSc vectors spread over all processes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ...common import Array, Columns
from ..posterior import Posterior

_RESIDUAL = 1e-9
"""Absolute: eigenvalues are measured against the prior's 1, and tiny ones are discarded."""
_SPARE_VECTORS = 20
_MOST_RESTARTS = 100
_PREFIX = "psvgd_"
"""PETSc reads some options unasked, and those without a prefix are for the user's own solvers."""


class _Shell:
    """A map of rows, as a PETSc matrix (`mult`) or preconditioner (`apply`)."""

    def __init__(self, operator: Callable[[Columns], Columns]) -> None:
        self._operator = operator
        self.error: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        try:
            y.array = self._operator(x.array_r[None].copy())[0]
        except BaseException as error:  # PETSc would replace it by an error code.
            self.error = error
            raise

    apply = mult


def generalized_eigenpairs(
    posterior: Posterior, factor: Columns, count: int, start: Columns
) -> tuple[Array, Columns]:
    """Return leading eigenvalues, descending, and eigenvectors of H = factorᵀ factor.

    The Krylov space of the one vector `start` may lack copies of a repeated eigenvalue.
    """
    grid = posterior.grid
    comm, sizes = grid.comm or PETSc.COMM_SELF, (grid.width, grid.dimension)
    shells = [
        _Shell(lambda rows: grid.inner(rows, factor) @ factor),
        _Shell(posterior.precision),
        _Shell(posterior.covariance),
    ]
    with ExitStack() as stack:

        def owned(petsc_object: Any) -> Any:
            stack.callback(petsc_object.destroy)
            petsc_object.setOptionsPrefix(_PREFIX)
            return petsc_object

        hessian, precision = (
            owned(PETSc.Mat().createPython((sizes, sizes), shell, comm=comm)).setUp()
            for shell in shells[:2]
        )
        solver = owned(SLEPc.EPS().create(comm))
        solver.setOperators(hessian, precision)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        # A Krylov space a little larger than H's range holds all of it, and needs no restart.
        room = min(len(factor), 2 * count) + _SPARE_VECTORS
        solver.setDimensions(count, min(room, grid.dimension))
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setTolerances(_RESIDUAL, _MOST_RESTARTS)
        solver.setPurify(False)
        inverse = solver.getST().getKSP()
        inverse.setType("preonly")
        inverse.getPC().setType("python")
        inverse.getPC().setPythonContext(shells[2])

        vector = owned(hessian.createVecRight())
        vector.array = start
        solver.setInitialSpace(vector)
        try:
            solver.solve()
        except PETSc.Error as error:
            raise next((shell.error for shell in shells if shell.error), error) from None
        if solver.getConverged() < count:
            raise RuntimeError(f"SLEPc found {solver.getConverged()} of {count} eigenpairs.")
        values, vectors = np.empty(count), np.empty((count, grid.width))
        for i in range(count):
            values[i], vectors[i] = solver.getEigenpair(i, vector).real, vector.array_r
    return values, vectors
