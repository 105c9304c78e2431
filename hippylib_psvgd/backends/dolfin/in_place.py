"""Stock problems that a model's own code calls, accelerated for the length of each call.

hIPPYlib's classes are changed, and not their objects, so that `super().solveFwd` is reached too,
and a problem is found wherever its owner keeps it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ...common import Array
from .accelerated.solver import Solver
from .guard import STOCK_PROBLEMS
from .misfit import get_levels, put_levels
from .own import OwnSolves
from .vectors import fill

Calls = dict[int, tuple[Any, set[str]]]
"""For each problem's `id`, the problem and which of its stock methods were called."""


def _forward(solver: Solver, problem: Any, state: Any, x: list[Any]) -> None:
    start = None
    if isinstance(problem, hp.TimeDependentPDEVariationalProblem):
        start = problem.init_cond.vector().get_local()
    elif not problem.is_fwd_linear:
        start = x[STATE].get_local()
    put_levels(state, solver.forward(x[PARAMETER].get_local(), start))


def _adjoint(solver: Solver, problem: Any, adj: Any, x: list[Any], adj_rhs: Any) -> None:
    solver.place(x[PARAMETER].get_local(), get_levels(x[STATE]))
    put_levels(adj, solver.adjoints(get_levels(adj_rhs)))


def _gradient(solver: Solver, problem: Any, x: list[Any], out: Any) -> None:
    solver.place(x[PARAMETER].get_local(), get_levels(x[STATE]))
    fill(out, solver.gradient_by_adjoints(get_levels(x[ADJOINT])))


_ACCELERATED: dict[str, Callable[..., None]] = {
    "solveFwd": _forward,
    "solveAdj": _adjoint,
    "evalGradientParameter": _gradient,
}


@contextmanager
def _intercepted(answer: Callable[[str, Any, tuple[Any, ...]], bool]) -> Iterator[None]:
    """Offer each call of a stock method to `answer`, which says whether it has done the work."""

    def method(name: str, stock: Callable[..., Any]) -> Callable[..., Any]:
        def call(problem: Any, *arguments: Any, **named: Any) -> Any:
            if named or not answer(name, problem, arguments):
                return stock(problem, *arguments, **named)
            return None

        return call

    before = [(kind, name, vars(kind)[name]) for kind in STOCK_PROBLEMS for name in _ACCELERATED]
    try:
        for kind, name, stock in before:
            setattr(kind, name, method(name, stock))
        yield
    finally:
        for kind, name, stock in before:
            setattr(kind, name, stock)


def noting(calls: Calls) -> AbstractContextManager[None]:
    """Note the stock methods that are called, and let them run."""

    def note(name: str, problem: Any, _: tuple[Any, ...]) -> bool:
        calls.setdefault(id(problem), (problem, set()))[1].add(name)
        return False

    return _intercepted(note)


class InPlaceSolves(OwnSolves):
    """The model's own methods, in which the problems that have one of `solvers` use it."""

    def __init__(self, model: Any, comm: Any, solvers: Mapping[int, Solver]) -> None:
        super().__init__(model, comm)
        self._solvers = solvers

    def solve(self, parameter: Array) -> list[Any]:
        with _intercepted(self._answer):
            return super().solve(parameter)

    def gradient(self, x: list[Any]) -> Array:
        with _intercepted(self._answer):
            return super().gradient(x)

    def pull_back(self, parameter: Array, slopes: Any) -> Array:
        with _intercepted(self._answer):
            return super().pull_back(parameter, slopes)

    def _answer(self, name: str, problem: Any, arguments: tuple[Any, ...]) -> bool:
        if (solver := self._solvers.get(id(problem))) is not None:
            # After a failure the stock method runs, since its caller may expect its own errors.
            with suppress(np.linalg.LinAlgError):
                _ACCELERATED[name](solver, problem, *arguments)
                return True
        return False
