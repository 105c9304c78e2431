"""Keep a model's Krylov solvers from waiting for processes that do not share its mesh.

dolfin 2019.1 makes them on COMM_WORLD, whichever communicator hIPPYlib asks for. Their algebra runs
on the matrix's communicator, but their preconditioners also talk on their own.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import dolfin as dl
from petsc4py import PETSc

from ...parallel.world import Comm

_DEPTH = 5
"""Enough for a solver of a problem in a list, in a problem that wraps them."""


def confine_preconditioners(model: Any, comm: Comm) -> None:
    """Give each solver that reaches beyond `comm` a preconditioner of the same type on `comm`."""
    if comm.size == PETSc.COMM_WORLD.size:
        return
    for solver in _krylov_solvers(model, _DEPTH, {}):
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


def _krylov_solvers(held: Any, depth: int, seen: dict[int, int]) -> Iterator[Any]:
    if seen.get(id(held), -1) >= depth:
        return
    seen[id(held)] = depth
    if isinstance(held, dl.PETScKrylovSolver):
        yield held
    elif isinstance(held, (list, tuple, dict)):
        for each in list(held.values() if isinstance(held, dict) else held):
            yield from _krylov_solvers(each, depth - 1, seen)
    elif not isinstance(held, (type, ModuleType)):
        for each in list(getattr(held, "__dict__", {}).values()):
            yield from _krylov_solvers(each, depth - 1, seen)
