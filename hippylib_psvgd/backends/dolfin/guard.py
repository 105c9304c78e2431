"""Call a user's model safely: quietly, with hIPPYlib's faults repaired, and leaving no trace."""

from __future__ import annotations

import ctypes
import importlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from petsc4py import PETSc

from ..pde.failures import check_threads
from ..pde.overrides import overrides, replaced, uncounted

SOLVER_ATTRIBUTES = ("solver", "solverA", "solverAadj")
"""Where hIPPYlib's problems keep the linear solvers of their forward and adjoint solves."""
STOCK_PROBLEMS = (hp.PDEVariationalProblem, hp.TimeDependentPDEVariationalProblem)
_JIT: Any = importlib.import_module("dolfin.jit.jit")


def forget_failure(problem: Any) -> None:
    """Clear a failure from the problem's solvers, since PETSc keeps it for all later solves."""
    # petsc4py does not wrap this, and a new preconditioner would lose the user's settings.
    clear = getattr(ctypes.CDLL(PETSc.__file__), "PCSetFailedReason", None)
    # Other solves than the stock ones may give a solver its matrix only once.
    renews_matrix = not overrides(problem, _stock_kind(problem), ("solveFwd", "solveAdj"))
    for solver in _solvers_of(problem):
        preconditioner = solver.ksp().getPC()
        check_threads(preconditioner)
        if renews_matrix and any(solver is getattr(problem, n, None) for n in SOLVER_ATTRIBUTES):
            preconditioner.reset()
        if preconditioner.getType() == "gamg":
            # It keeps its eigenvalue bounds through a reset, even infinite ones.
            preconditioner.setType("none")
            preconditioner.setType("gamg")
            preconditioner.setFromOptions()
        if clear is not None:
            clear(ctypes.c_void_p(preconditioner.handle), 0)


def _solvers_of(problem: Any) -> Iterator[Any]:
    for held in getattr(problem, "__dict__", {}).values():
        held = list(held.values()) if isinstance(held, dict) else held
        for each in held if isinstance(held, (list, tuple)) else [held]:
            if isinstance(each, (dl.PETScLUSolver, dl.PETScKrylovSolver)):
                yield each


@contextmanager
def compiling_on(comm: Any) -> Iterator[None]:
    """Compile `dolfin.Expression`s among the mesh's processes.

    By default dolfin waits for all of COMM_WORLD, whose other processes are at other particles.
    """
    compile_together = _JIT.dijitso_jit

    def compile_here(*arguments: Any, mpi_comm: Any = None, **options: Any) -> Any:
        narrow = mpi_comm is not None and dl.MPI.size(mpi_comm) < comm.size
        return compile_together(*arguments, mpi_comm=mpi_comm if narrow else comm, **options)

    with replaced(_JIT, dijitso_jit=compile_here):
        yield


@contextmanager
def guarded(model: Any, comm: Any) -> Iterator[None]:
    """Solve quietly, and leave the model's solve counters and its choice of solver as they were."""
    problem: Any = getattr(model, "problem", None)
    unset = []
    if type(problem) in STOCK_PROBLEMS:
        unset = [name for name in SOLVER_ATTRIBUTES if getattr(problem, name, False) is None]
    level = dl.get_log_level()
    dl.set_log_level(max(int(level), int(dl.LogLevel.ERROR)))
    try:
        with uncounted(model), compiling_on(comm), np.errstate(all="ignore"):
            yield
    finally:
        dl.set_log_level(level)
        for name in unset:
            setattr(problem, name, None)


class WallRepair:
    """Holds a stock adjoint at zero on Dirichlet walls.

    hIPPYlib's is not zero where an observation touches a wall, or where `bc0` has other values.
    """

    def __init__(self, problem: Any) -> None:
        self._problem, kind = problem, _stock_kind(problem)
        self._evolves = kind is hp.TimeDependentPDEVariationalProblem
        self._methods = [
            name
            for name in ("solveAdj", "solveIncremental")
            if not overrides(problem, kind, (name,))
        ]
        self._walls = []
        if self._methods:
            given = problem.adj_bc if self._evolves else problem.bc0
            self._walls = [dl.DirichletBC(wall) for wall in given or []]
        for wall in self._walls:
            wall.homogenize()

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._walls:
                repairs: dict[str, Any] = {name: self._repaired(name) for name in self._methods}
                if self._evolves and "solveAdj" in repairs:
                    repairs["adj_bc"] = self._walls
                stack.enter_context(replaced(self._problem, **repairs))
            yield

    def _repaired(self, name: str) -> Callable[..., Any]:
        stock = getattr(self._problem, name)

        def solve_adjoint(out: Any, x: Any, adj_rhs: Any) -> Any:
            return stock(out, x, self._zeroed(adj_rhs))

        def solve_incremental(out: Any, rhs: Any, is_adj: bool) -> Any:
            return stock(out, self._zeroed(rhs) if is_adj else rhs, is_adj)

        return solve_adjoint if name == "solveAdj" else solve_incremental

    def _zeroed(self, load: Any) -> Any:
        load = load.copy()
        for vector in load.data if self._evolves else [load]:
            for wall in self._walls:
                wall.apply(vector)
        return load


def _stock_kind(problem: Any) -> type:
    evolves = isinstance(problem, hp.TimeDependentPDEVariationalProblem)
    return hp.TimeDependentPDEVariationalProblem if evolves else hp.PDEVariationalProblem
