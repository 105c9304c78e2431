"""Stock problems that a model's own code calls, accelerated for the length of each call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...common import Array
from .accelerated.sharing import share_factors
from .accelerated.solver import Solver
from .adapter import ADJOINT, PARAMETER, STATE, Adapter
from .overrides import intercepted, replaced
from .own import OwnSolves

SOLVES = ("solveFwd", "solveAdj", "evalGradientParameter")
Calls = dict[int, tuple[Any, set[str]]]
"""For each problem's `id`, the problem and which of its stock methods were called."""


@contextmanager
def noting(adapter: Adapter, problems: Sequence[Any]) -> Iterator[Calls]:
    """Note which of the problems' stock methods are called, and let them run."""
    calls: Calls = {}

    def note(problem: Any, name: str, usual: Any, *arguments: Any, **named: Any) -> Any:
        calls.setdefault(id(problem), (problem, set()))[1].add(name)
        return usual(*arguments, **named)

    with ExitStack() as stack:
        for problem, kind in product(problems, adapter.problem_classes):
            if isinstance(problem, kind):
                notes = {name: partial(note, problem, name) for name in SOLVES}
                stack.enter_context(intercepted(problem, kind, **notes))
        yield calls


def last_solution(
    adapter: Adapter, problem: Any, solve: Callable[[], Any]
) -> tuple[Array, Array] | None:
    """Return the parameter and the states of the problem's last forward solve during `solve`."""
    method, found = problem.solveFwd, None

    def watched(state: Any, x: list[Any], *arguments: Any, **named: Any) -> Any:
        nonlocal found
        parameter = adapter.values(x[PARAMETER])
        returned = method(state, x, *arguments, **named)
        found = parameter, adapter.levels(state)
        return returned

    with replaced(problem, solveFwd=watched):
        solve()
    return found


class InPlaceSolves(OwnSolves):
    """The model's own methods, in which the problems that have one of `solvers` use it.

    It takes the place of their stock methods, and of the overrides of those that are `imitated`.
    """

    def __init__(
        self,
        adapter: Adapter,
        problems: Sequence[Any],
        solvers: Mapping[int, Solver],
        imitated: Sequence[Any] = (),
    ) -> None:
        super().__init__(adapter)
        self.inner_problems, self._solvers = list(problems), solvers
        self._imitated = [*map(id, imitated)]
        share_factors(solvers.values(), [])
        self._answers = [
            (each, {name: partial(self._answer, each, name) for name in SOLVES})
            for each in problems
            if id(each) in solvers
        ]

    def side_by_side(self, parameter: Array) -> list[Solver]:
        """Return the solver behind each level of the state; none, unless each level has one.

        Such a level is a steady problem's solution at the model's own parameter, unchanged.
        """
        adapter = self._adapter
        levels = map(adapter.values, adapter.parts(self.solve(parameter)[STATE]) or [])
        solved = [each for each in self._solvers.values() if each.is_solved_at(parameter)]

        def gave(solver: Solver, level: Array) -> bool:
            return all(adapter.comm.allgather(np.array_equal(solver.states, [level])))

        found = [[each for each in solved if gave(each, level)] for level in levels]
        solvers = [each[0] for each in found] if all(found) else []
        return (
            solvers
            if all(each.equations.spaces == solvers[0].equations.spaces for each in solvers)
            else []
        )

    @contextmanager
    def _solving(self) -> Iterator[None]:
        with super()._solving(), ExitStack() as stack:
            for problem, ours in self._answers:
                kind = self._adapter.class_of(problem) or type(problem)
                stack.enter_context(intercepted(problem, kind, **ours))
                if id(problem) in self._imitated:
                    over = {name: partial(ours[name], getattr(problem, name)) for name in SOLVES}
                    stack.enter_context(replaced(problem, **over))
            yield

    def _answer(self, problem: Any, name: str, usual: Any, *arguments: Any, **named: Any) -> Any:
        # After a failure the usual method runs, since its caller may expect its own errors.
        with suppress(np.linalg.LinAlgError):
            if not named:
                method = (self._forward, self._adjoint, self._gradient_of)[SOLVES.index(name)]
                return method(problem, *arguments)
        return usual(*arguments, **named)

    def _forward(self, problem: Any, state: Any, x: list[Any]) -> None:
        adapter, solver = self._adapter, self._solvers[id(problem)]
        states = solver.forward(adapter.values(x[PARAMETER]), adapter.start_of(problem, x))
        adapter.put_levels(state, states)

    def _adjoint(self, problem: Any, adj: Any, x: list[Any], adj_rhs: Any) -> None:
        loads = self._adapter.levels(adj_rhs)
        self._adapter.put_levels(adj, self._placed(problem, x).adjoints(loads))

    def _gradient_of(self, problem: Any, x: list[Any], out: Any) -> None:
        adjoints = self._adapter.levels(x[ADJOINT])
        self._adapter.fill(out, self._placed(problem, x).gradient_by_adjoints(adjoints))

    def _placed(self, problem: Any, x: list[Any]) -> Solver:
        solver = self._solvers[id(problem)]
        solver.place(self._adapter.values(x[PARAMETER]), self._adapter.levels(x[STATE]))
        return solver
