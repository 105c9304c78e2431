"""Keep a model's Krylov solvers from waiting for processes that do not share its mesh.

dolfin 2019.1 makes them on COMM_WORLD, whichever communicator hIPPYlib asks for. Their algebra runs
on the matrix's communicator, but their preconditioners also talk on their own.
"""

from __future__ import annotations

from typing import Any

import dolfin as dl
from petsc4py import PETSc

from ...parallel.world import Comm
from ..pde.inspection import held_by


def confine_preconditioners(model: Any, comm: Comm) -> None:
    """Give each solver that reaches beyond `comm` a preconditioner of the same type on `comm`."""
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
