"""A model's linear solvers: kept to its mesh's processes, and made exact for a comparison."""

from __future__ import annotations

from typing import Any

import dolfin as dl
from petsc4py import PETSc

from ...parallel.world import Comm
from ..pde.inspection import held_by

KRYLOV_SOLVERS = (dl.PETScKrylovSolver, dl.KrylovSolver)
_REFINEMENTS = 3
"""Passes of the user's Krylov solver in the check; a tolerance of 1e-4 then gives 1e-12."""


def confine_preconditioners(model: Any, comm: Comm) -> None:
    """Give each solver that reaches beyond `comm` a preconditioner of the same type on `comm`.

    dolfin 2019.1 makes Krylov solvers on COMM_WORLD, whichever communicator hIPPYlib asks for.
    Their algebra runs on the matrix's communicator, but their preconditioners talk on their own.
    """
    if comm.size == PETSc.COMM_WORLD.size:
        return
    for solver in [each for _, each in held_by(model) if isinstance(each, dl.PETScKrylovSolver)]:
        old = solver.ksp().getPC()
        if old.comm.size <= comm.size:
            continue
        new = PETSc.PC().create(comm)
        new.setOptionsPrefix(old.getOptionsPrefix())
        if kind := old.getType():
            new.setType(kind)
        if kind == "hypre":
            new.setHYPREType(old.getHYPREType())
        if (operators := old.getOperators())[0].getType():
            new.setOperators(*operators)
        new.setFromOptions()
        solver.ksp().setPC(new)


class Refined:
    """A Krylov solver, run again on its residual to show what it converges to."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver

    def set_operator(self, matrix: Any) -> None:
        self._matrix = matrix
        self._solver.set_operator(matrix)

    def solve(self, solution: Any, load: Any) -> None:
        self._solver.solve(solution, load)
        correction = solution.copy()
        for _ in range(_REFINEMENTS - 1):
            residual = load - self._matrix * solution
            if (size := residual.norm("l2")) > 0:
                correction.zero()
                self._solver.solve(correction, residual / size)
                solution.axpy(size, correction)
