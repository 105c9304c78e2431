"""Stock problems that a model's own code calls, accelerated for the length of each call.

hIPPYlib's classes are changed, and not their objects, so that `super().solveFwd` is reached too,
and a problem is found wherever its owner keeps it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import product
from types import MethodType
from typing import Any

import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ...common import Array
from ..pde.accelerated.solver import Solver
from .comparison import state_arrays
from .guard import STOCK_PROBLEMS, replaced
from .misfit import get_levels, put_levels
from .own import OwnSolves, StateSlopes
from .vectors import fill

Calls = dict[int, tuple[Any, set[str]]]
"""For each problem's `id`, the problem and which of its stock methods were called."""
Answer = Callable[[str, Any, tuple[Any, ...]], bool]
"""Takes a method's name, its problem and its arguments, and says whether it has done the work."""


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


def _offering(answer: Answer, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    def call(problem: Any, *arguments: Any, **named: Any) -> Any:
        if named or not answer(name, problem, arguments):
            return method(problem, *arguments, **named)
        return None

    return call


@contextmanager
def _intercepted(answer: Answer, overriding: Sequence[Any] = ()) -> Iterator[None]:
    """Offer each call of a stock method to `answer`, and each call of the `overriding` problems."""
    with ExitStack() as stack:
        for kind, name in product(STOCK_PROBLEMS, _ACCELERATED):
            stack.callback(setattr, kind, name, stock := vars(kind)[name])
            setattr(kind, name, _offering(answer, name, stock))
        for problem, name in product(overriding, _ACCELERATED):
            method = _offering(answer, name, getattr(type(problem), name))
            stack.enter_context(replaced(problem, **{name: MethodType(method, problem)}))
        yield


def noting(calls: Calls) -> AbstractContextManager[None]:
    """Note the stock methods that are called, and let them run."""

    def note(name: str, problem: Any, _: tuple[Any, ...]) -> bool:
        calls.setdefault(id(problem), (problem, set()))[1].add(name)
        return False

    return _intercepted(note)


def has_methods_of_its_class(problem: Any) -> bool:
    return not vars(problem).keys() & _ACCELERATED.keys()


def last_solution(problem: Any, solve: Callable[[], Any]) -> tuple[Array, Array] | None:
    """Return the parameter and the states of the problem's last forward solve during `solve`."""
    method, found = problem.solveFwd, None

    def watched(state: Any, x: list[Any], *arguments: Any, **named: Any) -> Any:
        nonlocal found
        parameter = x[PARAMETER].get_local()
        returned = method(state, x, *arguments, **named)
        found = parameter, get_levels(state)
        return returned

    with replaced(problem, solveFwd=watched):
        solve()
    return found


class InPlaceSolves(OwnSolves):
    """The model's own methods, in which the problems that have one of `solvers` use it.

    It takes the place of their stock methods, and of the overrides of those that are `imitated`.
    """

    def __init__(
        self, model: Any, comm: Any, solvers: Mapping[int, Solver], imitated: Sequence[Any] = ()
    ) -> None:
        super().__init__(model, comm)
        self._solvers, self._imitated = solvers, imitated

    def solve(self, parameter: Array) -> list[Any]:
        with _intercepted(self._answer, self._imitated):
            return super().solve(parameter)

    def gradient(self, x: list[Any]) -> Array:
        with _intercepted(self._answer, self._imitated):
            return super().gradient(x)

    def pull_back(self, parameter: Array, count: int, slopes_of: StateSlopes) -> Array:
        with _intercepted(self._answer, self._imitated):
            return super().pull_back(parameter, count, slopes_of)

    def side_by_side(self, parameter: Array) -> list[Solver]:
        """Return the solver behind each level of the state; none, unless each level has one.

        Such a level is a steady problem's solution at the model's own parameter, unchanged.
        """
        levels = state_arrays(self.solve(parameter)[STATE]) or []
        solved = [each for each in self._solvers.values() if each.is_solved_at(parameter)]
        spaces = {tuple(space.id() for space in each.equations.spaces) for each in solved}
        found = [
            [
                each
                for each in solved
                if all(self._comm.allgather(np.array_equal(each.states, [level])))
            ]
            for level in levels
        ]
        return [each[0] for each in found] if all(found) and len(spaces) == 1 else []

    def _answer(self, name: str, problem: Any, arguments: tuple[Any, ...]) -> bool:
        if (solver := self._solvers.get(id(problem))) is not None:
            # After a failure the usual method runs, since its caller may expect its own errors.
            with suppress(np.linalg.LinAlgError):
                _ACCELERATED[name](solver, problem, *arguments)
                return True
        return False
