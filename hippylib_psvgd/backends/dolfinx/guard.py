"""Call a user's model safely: with the faults of hIPPYlibX's solves repaired, and leaving no trace.

The stock classes are changed for the length of a call, and not their objects, so that a problem is
repaired wherever its owner keeps it, and `super().solveFwd` too.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from petsc4py import PETSc

from ..pde.failures import check_threads
from ..pde.overrides import replaced, uncounted
from ..pde.solves import ADJOINT, PARAMETER, STATE
from . import stock
from .accelerated.forms import is_zero
from .nonlinear import solve_by_newton
from .vectors import fill, fixed_entries, owned

_sources: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


@contextmanager
def guarded(model: Any, comm: Any) -> Iterator[None]:
    with uncounted(model), repaired(), np.errstate(all="ignore"):
        yield
    if comm.size > 1:  # petsc4py frees a shared object only here, when all processes are together.
        PETSc.garbage_cleanup(comm)


@contextmanager
def repaired() -> Iterator[list[Any]]:
    """Yield a list, which gains the problem at each call of the stock `solveFwd`."""
    solved: list[Any] = []

    def solveFwd(problem: Any, usual: Any, state: Any, x: list[Any]) -> None:
        solved.append(problem)
        if stock_forward_solves(problem):
            with _failing_as_nan(problem, state):
                usual(problem, state, x)
        else:
            solve_by_newton(problem, state, x[PARAMETER])

    repairs: list[tuple[str, str, Callable[..., None]]] = [
        (stock.PROBLEM, "solveFwd", solveFwd),
        (stock.PROBLEM, "solveAdj", _solve_adjoint),
        (stock.PROBLEM, "solveIncremental", _solve_incremental),
        (stock.FORM_MISFIT, "grad", _misfit_slope),
    ]
    with ExitStack() as stack:
        for path, name, repair in repairs:
            if (kind := stock.stock_class(path)) is not None:
                stack.callback(setattr, kind, name, vars(kind)[name])
                setattr(kind, name, _around(vars(kind)[name], repair))
        yield solved


def _around(usual: Any, repair: Callable[..., None]) -> Callable[..., None]:
    """Return a plain function, by which `overrides` still knows the method as the class's own."""
    return lambda owner, *arguments, **named: repair(owner, usual, *arguments, **named)


def _solve_adjoint(problem: Any, usual: Any, adj: Any, x: list[Any], adj_rhs: Any) -> None:
    with _zero_on_walls(problem, adj_rhs), _failing_as_nan(problem, adj):
        usual(problem, adj, x, adj_rhs)


def _solve_incremental(problem: Any, usual: Any, out: Any, rhs: Any, is_adj: bool) -> None:
    with _zero_on_walls(problem, rhs):
        usual(problem, out, rhs, is_adj)


def _misfit_slope(misfit: Any, usual: Any, i: int, x: list[Any], out: Any) -> None:
    """The stock misfit applies the state's Dirichlet conditions to the parameter's slope too."""
    with replaced(misfit, bc0=misfit.bc0 if i == STATE else []):
        usual(misfit, i, x, out)


def stock_forward_solves(problem: Any) -> bool:
    """The stock `solveFwd` passes over a nonlinear form, and cannot compile one with no source."""
    if problem.is_fwd_linear and problem not in _sources:
        trial, test = ufl.TrialFunction(problem.Vh[STATE]), ufl.TestFunction(problem.Vh[ADJOINT])
        form = problem.varf_handler(trial, problem.xfun[PARAMETER], test)
        _sources[problem] = not is_zero(ufl.rhs(form))
    return bool(problem.is_fwd_linear) and _sources[problem]


@contextmanager
def _zero_on_walls(problem: Any, load: Any) -> Iterator[None]:
    """The stock adjoint takes its load's values on the walls, where it must be zero."""
    given = owned(load).copy()
    inside = given.copy()
    inside[fixed_entries(problem.bc0, load)[0]] = 0.0
    fill(load, inside)
    try:
        yield
    finally:
        owned(load)[:] = given
        load.petsc_vec.stateIncrease()


@contextmanager
def _failing_as_nan(problem: Any, solution: Any) -> Iterator[None]:
    """A Krylov solver that gives up leaves its last iterate, and hIPPYlibX does not look.

    Nor may it raise meanwhile, since that leaves PETSc's lock on the load.
    """
    with ExitStack() as stack:
        if isinstance(solver := problem.solver, PETSc.KSP):
            stack.callback(solver.setErrorIfNotConverged, solver.getErrorIfNotConverged())
            solver.setErrorIfNotConverged(False)
        yield
    if isinstance(problem.solver, PETSc.KSP) and problem.solver.getConvergedReason() < 0:
        fill(solution, np.nan)


def forget_failure(problem: Any) -> None:
    """Clear a failure from the problem's solvers, since PETSc keeps it for all later solves."""
    for solver in getattr(problem, "__dict__", {}).values():
        if isinstance(solver, PETSc.KSP) and solver.handle:
            check_threads(solver.getPC())
            solver.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
            if solver.getErrorIfNotConverged():
                # PETSc refuses a third solve after two that raised, unless they are ended so.
                handles = (ctypes.c_void_p(each.handle) for each in (solver.getPC(), solver))
                ctypes.CDLL(PETSc.__file__).PCPostSolve(*handles)
