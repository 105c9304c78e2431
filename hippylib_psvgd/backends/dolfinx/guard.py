"""The faults of hIPPYlibX's solves, repaired for the length of a call."""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..pde.adapter import ADJOINT, PARAMETER, STATE
from ..pde.failures import check_threads
from ..pde.overrides import replaced, wrapped
from . import stock
from .accelerated.forms import is_zero
from .nonlinear import solve_by_newton
from .vectors import fill, fixed_entries, owned

_sources: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


@contextmanager
def repaired() -> Iterator[None]:
    """Repair the classes themselves.

    A repair of the objects would miss a method that is called by its class, and a problem that is
    made anew at each evaluation. Their faults would then pass in silence.
    """
    with (
        wrapped(stock.stock_class(stock.PROBLEM), **_OF_PROBLEM),
        wrapped(stock.stock_class(stock.FORM_MISFIT), **_OF_MISFIT),
    ):
        yield


def _solve_forward(problem: Any, usual: Any, state: Any, x: list[Any]) -> None:
    if stock_forward_solves(problem):
        with _failing_as_nan(problem, state):
            usual(state, x)
    else:
        solve_by_newton(problem, state, x[PARAMETER])


def _solve_adjoint(problem: Any, usual: Any, adj: Any, x: list[Any], adj_rhs: Any) -> None:
    with _zero_on_walls(problem, adj_rhs), _failing_as_nan(problem, adj):
        usual(adj, x, adj_rhs)


def _solve_incremental(problem: Any, usual: Any, out: Any, rhs: Any, is_adj: bool) -> None:
    with _zero_on_walls(problem, rhs):
        usual(out, rhs, is_adj)


def _misfit_slope(misfit: Any, usual: Any, i: int, x: list[Any], out: Any) -> None:
    """The stock misfit applies the state's Dirichlet conditions to the parameter's slope too."""
    with replaced(misfit, bc0=misfit.bc0 if i == STATE else []):
        usual(i, x, out)


_OF_PROBLEM: dict[str, Any] = {
    "solveFwd": _solve_forward,
    "solveAdj": _solve_adjoint,
    "solveIncremental": _solve_incremental,
}
_OF_MISFIT: dict[str, Any] = {"grad": _misfit_slope}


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
