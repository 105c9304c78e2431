"""The ways in which a model may be accelerated, and the choice of the first one that agrees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ...common import Array, InputError
from ...model.acceleration import Acceleration
from ...model.failures import in_a_line
from .accelerated.solver import Solver
from .adapter import MODEL_METHODS, STATE, Adapter
from .comparison import Comparison, Route, attempted
from .in_place import SOLVES, InPlaceSolves, last_solution, noting
from .overrides import instances, overrides
from .own import OwnSolves, Solves
from .solves import OwnForwardSolves, SolverSolves

ACCELERATED = "tuned solves"
_OWN = "the model's own solves"
_CHECKED = "{verdict} ({method}; accelerate=False: stock)"
_LOAD = ", with the fixed load that it adds to the form"
PROBE_SIZE = 0.1
"""Gradients are compared this share of a prior draw from its mean, where any model should solve."""


def choose_solves(
    adapter: Adapter,
    accelerate: bool,
    draw: Callable[[], Array],
    record: Acceleration,
    for_quantity: bool = False,
) -> tuple[Solves | Comparison, str]:
    """Return the quickest solves that give the model's own results, and a line that says which.

    `draw` returns a prior draw about zero. `for_quantity` keeps a `solveFwd` of the user's, since
    a quantity may read what that leaves behind.
    """
    own, problem = OwnSolves(adapter), adapter.problem
    if not accelerate:
        return own, f"{_OWN} (accelerate=False)"
    if _is_variational(adapter) and (reason := adapter.unsuitable_solver(problem)):
        return own, f"{_OWN} ({reason})"

    centre, far = adapter.values(adapter.model.prior.mean), draw()
    step = PROBE_SIZE * far
    routes = _Routes(adapter, own, centre - step, for_quantity)
    if (expected := routes.probe(centre + step)) is None:
        for each in (problem, *own.inner_problems):
            adapter.forget_failure(each)
        return own, f"{_OWN} (they fail beside the prior mean, so nothing could be checked there)"
    reasons = [routes.obstacle] if routes.obstacle else []
    for build in routes.candidates():
        try:
            compared = Comparison(adapter, route := build(), own, record)
            if verdict := compared.verdict(expected, centre, step, far):
                method = ", ".join(dict.fromkeys(each.method for each in route.solvers))
                return compared, route.description.format(verdict=verdict, method=method)
            reason = "accelerated ones gave another result"
            if routes.obstacle is None:
                reason += (
                    "; they need a form function that builds its form from its arguments without "
                    "reading their values, and changes no markers"
                )
        except InputError as error:
            reason = str(error).rstrip(".")
        except Exception as error:  # A form that only the stock code can take.
            adapter.forget_failure(problem)
            reason = f"accelerated ones raised {in_a_line(error)}"
        reasons[bool(routes.obstacle) :] = [reason]
    return own, f"{_OWN} ({'; '.join(reasons)})"


class _Routes:
    """What a model's own solves were seen to do, and the routes that this leaves open.

    `reference` is a parameter near the prior's mean.
    """

    def __init__(
        self, adapter: Adapter, own: OwnSolves, reference: Array, for_quantity: bool
    ) -> None:
        self._adapter, self._problem, self._own = adapter, adapter.problem, own
        self._reference, self._for_quantity = reference, for_quantity
        self.obstacle = overridden(adapter) or adapter.unsuitable_newton(adapter.problem)
        """Why the model is not stock throughout."""
        self._calls_stock: set[int] = set()
        """The problems whose stock `solveFwd` is called, in a way that `InPlaceSolves` reaches."""
        self._holds_stock = False
        """Whether a function set on the problem calls a stock `solveFwd` that it has kept."""
        self._solvers: dict[int, Solver] = {}

    def probe(self, point: Array) -> tuple[float, Array] | None:
        """Return the model's own cost and gradient at `point`, and watch which problems it uses."""
        adapter, own, problem = self._adapter, self._own, self._problem
        if self.obstacle is None:
            with adapter.comparing([problem]):
                return attempted(own.cost_and_gradient, point)
        # A first solve, since a model may make its problems and their solvers only then.
        if not self._solves_at_reference():
            return None
        problems = instances(adapter.problem_classes)
        with adapter.comparing([problem, *problems]):
            try:
                with noting(adapter, problems) as calls:
                    expected = attempted(own.cost_and_gradient, point)
            except RecursionError:  # A class that calls super(type(self), self) bears no subclass.
                calls, expected = {}, attempted(own.cost_and_gradient, point)
        own.inner_problems = [each for each, _ in calls.values()]
        self._calls_stock = {key for key, (_, names) in calls.items() if "solveFwd" in names}
        # What the user's solve leaves in the form's coefficients must not be from `point`.
        counted = _forward_count(problem)
        if expected is None or not self._solves_at_reference():
            return None
        if _is_variational(adapter):
            self._holds_stock = "solveFwd" in vars(problem) and _forward_count(problem) > counted
        return expected

    def _solves_at_reference(self) -> bool:
        return attempted(lambda at: (0.0, self._own.solve(at)), self._reference) is not None

    def candidates(self) -> list[Callable[[], Route]]:
        """Return the routes to try, the quickest first. Code around a stock solve always runs."""
        if self.obstacle is None:
            return [self._stock]
        adapter, problem, loads = self._adapter, self._problem, (False, True)
        variational = _is_variational(adapter)
        stock_adjoint = variational and overridden(adapter, but="solveFwd") is None
        # A quantity may read states that the cost does not, so those must be open to comparison.
        in_place = bool(self._inner_problems()) and (self._states_show() or not self._for_quantity)
        around_stock = in_place and bool(self._calls_stock)
        imitates = variational and self._may_imitate(problem) and not self._holds_stock
        imitates_inside = not variational and bool(self._imitable_inner_problems())
        routes: list[tuple[bool, Callable[[], Route]]] = [
            *((imitates, partial(self._imitation, each)) for each in loads),
            *((imitates_inside, partial(self._imitation_in_place, each)) for each in loads),
            (around_stock and stock_adjoint, self._own_forward_in_place),
            (around_stock, self._in_place),
            (stock_adjoint, self._own_forward),
            (in_place and not around_stock, self._in_place),
        ]
        return [build for is_open, build in routes if is_open]

    def _may_imitate(self, problem: Any) -> bool:
        """Say whether the problem's forward solves are by another solver than the stock one."""
        adapter = self._adapter
        if self._for_quantity or adapter.unsuitable_solver(problem):
            return False
        is_stock = not overrides(problem, adapter.class_of(problem) or type(None), ("solveFwd",))
        return id(problem) not in self._calls_stock or (
            is_stock and adapter.unsuitable_newton(problem) is not None
        )

    def _imitable_inner_problems(self) -> list[Any]:
        problems = self._own.inner_problems
        return [p for p in problems if self._may_imitate(p) and not vars(p).keys() & SOLVES]

    def _states_show(self) -> bool:
        return self._adapter.parts(self._adapter.model.generate_vector(STATE)) is not None

    def _inner_problems(self) -> list[Any]:
        """Return the problems whose stock methods may be accelerated in place."""
        objections = self._adapter.unsuitable_solver, self._adapter.unsuitable_newton
        return [p for p in self._own.inner_problems if not any(each(p) for each in objections)]

    def _solver(self, problem: Any) -> Solver:
        if id(problem) not in self._solvers:
            self._solvers[id(problem)] = Solver(self._adapter.equations(problem))
        return self._solvers[id(problem)]

    def _imitating_solver(self, problem: Any, with_load: bool) -> Solver:
        solution = last_solution(self._adapter, problem, lambda: self._own.solve(self._reference))
        if solution is None:
            raise InputError(f"it solves its {type(problem).__name__} by another way than solveFwd")
        solver = Solver(self._adapter.equations(problem))
        solver.imitate(*solution, with_load)
        return solver

    def _whole(self, solver: Solver, description: str, **kind: bool) -> Route:
        solves = SolverSolves(self._adapter, solver, self._own)
        return Route(solves, [solver], description, True, self._adapter.has_form_misfit(), **kind)

    def _stock(self) -> Route:
        adapter, problem = self._adapter, self._problem
        is_as_dolfin = problem.is_fwd_linear or adapter.has_newton
        solver = self._solver(problem) if is_as_dolfin else self._imitating_solver(problem, False)
        description, is_rough = f"{ACCELERATED}, {_CHECKED}", not adapter.is_exact(problem)
        return self._whole(solver, description, replaces_solver=is_rough, is_stock=True)

    def _imitation(self, with_load: bool) -> Route:
        """Our solver for the form's equations, in place of the user's."""
        return self._whole(
            self._imitating_solver(self._problem, with_load),
            f"{ACCELERATED} in place of the problem's own solver{_LOAD * with_load}, {_CHECKED}",
            replaces_solver=True,
        )

    def _imitation_in_place(self, with_load: bool) -> Route:
        """The same for each such problem inside the model's own code."""
        imitated = self._imitable_inner_problems()
        solvers = {id(each): self._imitating_solver(each, with_load) for each in imitated}
        for each in self._inner_problems():
            solvers[id(each)] = solvers.get(id(each)) or self._solver(each)
        return Route(
            InPlaceSolves(self._adapter, self._own.inner_problems, solvers, imitated),
            list(solvers.values()),
            f"{ACCELERATED} in place of the solver of {_counted(len(imitated), 'problem')} inside "
            f"the model's own code{_LOAD * with_load}, {_CHECKED}",
            by_gradient=not self._states_show(),
            replaces_solver=True,
        )

    def _in_place(self) -> Route:
        """The model's own code, around accelerated stock problems."""
        solvers = {id(each): self._solver(each) for each in self._inner_problems()}
        what = "solves" if self._calls_stock else "adjoints"
        problems = _counted(len(solvers), "stock problem")
        return Route(
            InPlaceSolves(self._adapter, self._own.inner_problems, solvers),
            list(solvers.values()),
            f"tuned {what} of {problems} inside the model's own code, {_CHECKED}",
            # States that cannot be read show in the gradient, and so does an adjoint alone.
            by_gradient=not (self._calls_stock and self._states_show()),
            replaces_solver=not all(map(self._adapter.is_exact, self._inner_problems())),
        )

    def _own_forward_in_place(self) -> Route:
        """The user's `solveFwd` around accelerated stock ones; all the rest is accelerated."""
        inner = self._in_place()
        assert isinstance(inner.solves, InPlaceSolves)
        solves = OwnForwardSolves(self._adapter, self._solver(self._problem), inner.solves)
        return replace(inner, solves=solves, by_gradient=True)

    def _own_forward(self) -> Route:
        """The user's `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""
        solver = self._solver(self._problem)
        obstacle = str(self.obstacle).replace("{", "{{").replace("}", "}}")
        return Route(
            OwnForwardSolves(self._adapter, solver, self._own),
            [solver],
            f"the model's own forward solves ({obstacle}), and accelerated adjoints",
            by_states=False,
            by_gradient=True,
            replaces_solver=not self._adapter.is_exact(self._problem),
        )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _forward_count(problem: Any) -> int:
    calls = getattr(problem, "n_calls", None)
    return calls.get("forward", 0) if isinstance(calls, dict) else 0


def _is_variational(adapter: Adapter) -> bool:
    """Say whether a stock `Model` holds one variational problem, whatever that overrides."""
    is_stock = adapter.class_of(adapter.problem) in adapter.problem_classes
    return is_stock and adapter.is_stock(MODEL_METHODS)


def overridden(adapter: Adapter, but: str | None = None) -> str | None:
    """Say which of the user's own methods, `but` one of the problem's, are not stock."""
    model, problem = adapter.model, adapter.problem
    if not adapter.is_stock(()):
        return f"this {type(model).__name__} is no {adapter.library}.Model"
    if (kind := adapter.class_of(problem)) is None:
        return f"this {type(problem).__name__} is none of {adapter.library}'s variational problems"
    solves = [name for name in (*SOLVES, "_createLUSolver") if name != but]
    for owner, stock, methods in (
        (model, adapter.model_class, MODEL_METHODS),
        (problem, kind, solves),
    ):
        if names := [name for name in methods if overrides(owner, stock, (name,))]:
            return f"this {type(owner).__name__} overrides {', '.join(names)}"
    return None
