"""What it takes to compare accelerated solves with a hIPPYlib model's own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import dolfin as dl

from ...common import Array
from ..pde.accelerated.solver import Solver
from ..pde.comparison import Comparison, attempted
from ..pde.comparison import Route as Route
from ..pde.overrides import replaced
from ..pde.solves import Solves
from .guard import SOLVER_ATTRIBUTES, forget_failure
from .vectors import fill

KRYLOV_SOLVERS = (dl.PETScKrylovSolver, dl.KrylovSolver)
_REFINEMENTS = 3
"""Passes of the user's Krylov solver in the check; a tolerance of 1e-4 then gives 1e-12."""

_Answer = TypeVar("_Answer")


class ComparedSolves(Comparison):
    def _state_arrays(self, state: Any) -> list[Array] | None:
        return state_arrays(state)

    def _forget_failure(self, problem: Any) -> None:
        forget_failure(problem)

    def _attempt(
        self, solve: Callable[[Solves], tuple[float, _Answer]], solves: Solves
    ) -> tuple[float, _Answer] | None:
        return attempt(self._problems, solve, solves)


class ComparedByResidual(ComparedSolves):
    """For a stock linear problem, whose own factor would take most of a comparison's time."""

    def _attempt(
        self, solve: Callable[[Solves], tuple[float, _Answer]], solves: Solves
    ) -> tuple[float, _Answer] | None:
        with replaced(self._problem, solver=_Corrected(*self.route.solvers)):
            return super()._attempt(solve, solves)


def state_arrays(state: Any) -> list[Array] | None:
    """Return the local values of a vector, or of those in a list or in `data`; else None."""
    if isinstance(state, dl.GenericVector):
        return [state.get_local()]
    parts = state if isinstance(state, (list, tuple)) else getattr(state, "data", None)
    if not isinstance(parts, (list, tuple)):
        return None
    arrays = [state_arrays(each) for each in parts]
    return None if None in arrays else [each for part in arrays for each in part or []]


def attempt(
    problems: Sequence[Any], solve: Callable[[Any], tuple[float, _Answer]], argument: Any
) -> tuple[float, _Answer] | None:
    """Return a cost and more, without the truncation error of the problems' Krylov solvers.

    None stands for a failed solve.
    """
    with ExitStack() as stack:
        for problem in problems:
            for name in SOLVER_ATTRIBUTES:
                if isinstance(solver := getattr(problem, name, None), KRYLOV_SOLVERS):
                    stack.enter_context(replaced(problem, **{name: _Refined(solver)}))
        if (found := attempted(solve, argument)) is not None:
            return found
    for problem in problems:
        forget_failure(problem)
    return None


class _Corrected:
    """Our last solution, corrected by its residual in the system that hIPPYlib has assembled."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def set_operator(self, matrix: Any) -> None:
        self._matrix = matrix

    def solve(self, solution: Any, load: Any) -> None:
        (state,) = self._solver.states
        fill(solution, state)
        residual = (load - self._matrix * solution).get_local()
        fill(solution, state + self._solver.correction(residual))


class _Refined:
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
