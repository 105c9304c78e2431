"""Accelerated solves beside the model's own: at start-up, at posterior draws, and on a failure."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ...common import Array
from ...model.acceleration import Acceleration
from .accelerated.solver import Solver
from .adapter import PARAMETER, STATE, Adapter
from .failures import is_failed_solve
from .own import OwnSolves, Solves
from .prior import AGREEMENT

_DIFFERENCE_STEP = 1e-3
"""Along a tenth of a prior draw: well above the solvers' noise, and still in the linear range."""
_STATE_AGREEMENT = 1e-6
"""Far from the prior's mean, two sound solvers lose digits to the matrix's condition."""
_COST_AGREEMENT = 0.01
"""In nats, beyond that relative error: sharp data magnify a small difference in the states."""
_ROUGH_AGREEMENT = 1e-4
"""Where rounding is out of reach: beside a solver that stops at a tolerance of its own, for
gradients far from the prior's mean, and beside differences of a cost with another quadrature."""
_FIRST_COMPARED, _THEN_EVERY = 4, 32
"""Of a quantity's solves: a changed form shows at once, and the rest adds about a third."""

_Answer = TypeVar("_Answer")
_Shown = tuple[float, list[Array]]
"""A cost, and the states or the gradient."""


@dataclass(frozen=True)
class Route:
    """One way to accelerate a model, and what must be compared to trust it."""

    solves: Solves
    solvers: Sequence[Solver]
    description: str
    """With {verdict} for how the start-up check went, and {method} for the solvers' methods."""
    by_states: bool = True
    by_gradient: bool = False
    """For an adjoint of ours beside a `solveFwd` of the user's, which may solve other equations."""
    replaces_solver: bool = False
    """Whether our solver stands in for one that the user wrote or chose."""
    is_stock: bool = False


class Comparison:
    """Accelerated solves that give way to the model's own, where they fail or once they differ."""

    def __init__(
        self, adapter: Adapter, route: Route, own: OwnSolves, record: Acceleration
    ) -> None:
        self._adapter, self.route, self._own, self._comm = adapter, route, own, adapter.comm
        self.record, self._calls = record, itertools.count()
        self._problems = [adapter.problem, *own.inner_problems]

    def _attempt(
        self, solve: Callable[[Solves], tuple[float, _Answer]], solves: Solves
    ) -> tuple[float, _Answer] | None:
        with self._adapter.comparing(self._problems):
            found = attempted(solve, solves)
        if found is None:
            self._forget_failure()
        return found

    def _forget_failure(self) -> None:
        for problem in self._problems:
            self._adapter.forget_failure(problem)

    def answer(self, ask: Callable[[Solves], _Answer]) -> _Answer:
        if not self.record.differs:
            try:
                return ask(self.route.solves)
            except Exception as error:
                if not is_failed_solve(error):
                    raise
            self._forget_failure()
        return ask(self._own)

    def spot_check(self, parameter: Array) -> None:
        call = next(self._calls)
        if call < _FIRST_COMPARED or call % _THEN_EVERY == 0:
            self.compare(parameter)

    def solve_with_spot_checks(self, parameter: Array) -> list[Any]:
        self.spot_check(parameter)
        return self.answer(lambda solves: solves.solve(parameter))

    def compare(self, parameter: Array) -> None:
        if not self.record.differs:
            self.record.differs = not self._agree_at(parameter)

    def _agree_at(self, parameter: Array, at_start_up: bool = False) -> bool:
        route, adapter = self.route, self._adapter
        # Stock residuals are much cheaper than a stock solve, but cannot tell which of several
        # solutions that would reach. At start-up a miss costs only time, since the audit follows.
        by_residuals = route.is_stock and (at_start_up or route.solvers[0].equations.is_linear)

        def shown(x: list[Any]) -> _Shown:
            return self._own.cost(x), [*map(adapter.values, adapter.parts(x[STATE]) or [])]

        def states(solves: Solves) -> _Shown:
            return shown(solves.solve(parameter))

        def corrected(solves: Solves) -> _Shown:
            x = solves.solve(parameter)
            if (found := adapter.corrected_states(route.solvers[0], x[PARAMETER])) is None:
                return np.nan, []
            adapter.put_levels(x[STATE], found)
            return shown(x)

        def gradient(solves: Solves) -> _Shown:
            cost, values = solves.cost_and_gradient(parameter)
            return cost, [values]

        close = _ROUGH_AGREEMENT if route.replaces_solver else _STATE_AGREEMENT
        checks = [(states, close)] * route.by_states
        for answer, tolerance in checks + [(gradient, _ROUGH_AGREEMENT)] * route.by_gradient:
            if (found := self._attempt(answer, route.solves)) is None:
                return True  # The model's own solves answer here.
            if by_residuals and answer is states:
                close_by = self._attempt(corrected, route.solves)
                if close_by and self._agree(found, close_by, tolerance):
                    continue
            if (expected := self._attempt(answer, self._own)) is None:
                # That dolfin's whole steps miss a solution is no property of the model.
                return at_start_up or any(each.was_rescued for each in route.solvers)
            if not self._agree(found, expected, tolerance):
                return False
        return True

    def _agree(self, found: _Shown, expected: _Shown, tolerance: float) -> bool:
        costs = abs(found[0] - expected[0]) <= _COST_AGREEMENT + _STATE_AGREEMENT * abs(expected[0])
        return costs and _levels_agree(self._comm, found[1], expected[1], tolerance)

    def verdict(
        self, expected: tuple[float, Array], centre: Array, step: Array, far: Array
    ) -> str | None:
        """Say how the solves were found right at start-up, or return None if they were not.

        `expected` is the model's own cost and gradient at `centre + step`.
        """
        verdict = self._verdict_nearby(expected, centre, step)
        # The cost sees no state past the last observation, and a small step crosses no threshold.
        points = centre + np.array([step, far, -far]) if self.route.by_states else []
        if verdict and all(self._agree_at(each, at_start_up=True) for each in points):
            return verdict
        return None

    def _verdict_nearby(
        self, expected: tuple[float, Array], centre: Array, step: Array
    ) -> str | None:
        route, comm = self.route, self._comm
        # The first solve is elsewhere, so that anything wrongly kept from it shows.
        ahead = route.solves.cost_and_gradient(centre + (1 + _DIFFERENCE_STEP) * step)[0]
        cost, gradient = route.solves.cost_and_gradient(centre + step)
        tolerance = _ROUGH_AGREEMENT if route.replaces_solver else AGREEMENT
        if not abs(cost - expected[0]) <= tolerance * abs(expected[0]):
            return None
        if _levels_agree(comm, [gradient], [expected[1]], tolerance):
            return f"equal to stock to {tolerance:.0e}"
        if route.by_gradient:
            return None
        # hIPPYlib's gradient is wrong for two misfits at one time, or if the form function changes
        # a coefficient of the matrix in place. Finite differences decide.
        behind = route.solves.cost_and_gradient(centre + (1 - _DIFFERENCE_STEP) * step)[0]
        slope = (ahead - behind) / (2 * _DIFFERENCE_STEP)
        ours, theirs = (
            abs(comm.allreduce(float(each @ step)) - slope) for each in (gradient, expected[1])
        )
        if ours <= max(_ROUGH_AGREEMENT * abs(slope), 0.1 * theirs):
            return f"with the stock cost to {tolerance:.0e} and a gradient checked by differences"
        return None


def _levels_agree(comm: Any, found: list[Array], expected: list[Array], tolerance: float) -> bool:
    """Compare each time level by its own size, unless it has decayed to rounding."""
    squares = [(np.sum((a - b) ** 2), np.sum(b**2)) for a, b in zip(found, expected, strict=True)]
    errors, sizes = np.sqrt(comm.allreduce(np.reshape(squares, (-1, 2)).T))
    finite = np.isfinite(sizes)
    floor = _STATE_AGREEMENT * sizes[finite].max(initial=0.0)
    return bool(np.all(errors[finite] <= tolerance * np.maximum(sizes[finite], floor)))


def attempted(
    solve: Callable[[Any], tuple[float, _Answer]], argument: Any
) -> tuple[float, _Answer] | None:
    """Return a cost and more, or None for a failed solve."""
    try:
        if np.isfinite((found := solve(argument))[0]):
            return found
    except Exception as error:
        if not is_failed_solve(error):
            raise
    return None
