"""The ways in which a model may be accelerated, and the choice of the first one that agrees."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import STATE

from ...common import Array, InputError
from ...targets.acceleration import Acceleration
from ..pde.accelerated.solver import Solver
from .accelerated.equations import Equations
from .accelerated.problem import TunedProblem, solver_of
from .comparison import (
    KRYLOV_SOLVERS,
    ComparedByResidual,
    ComparedSolves,
    Route,
    attempt,
    state_arrays,
)
from .guard import SOLVER_ATTRIBUTES, STOCK_PROBLEMS, forget_failure, in_a_line, is_failed_solve
from .in_place import Calls, InPlaceSolves, has_methods_of_its_class, last_solution, noting
from .own import MODEL_METHODS, OwnSolves
from .prior import overrides
from .solves import AcceleratedSolves, OwnForwardSolves, Solves

_ACCELERATED = "tuned solves"
_OWN = "the model's own solves"
_CHECKED = "{verdict} ({method}; accelerate=False: stock)"
_LOAD = ", with the fixed load that it adds to the form"
_SOLVES = ("solveFwd", "solveAdj", "evalGradientParameter", "_createLUSolver")
_DIRECT_SOLVERS = (dl.PETScLUSolver, dl.LUSolver)
_MULTIGRID_WINS_FROM = {1: np.inf, 2: 2_000_000, 3: 150_000}
"""Unknowns, by dimension, past which a factor takes gigabytes: the user's Krylov solver stays."""
PROBE_SIZE = 0.1
"""Gradients are compared this share of a prior draw from its mean, where any model should solve."""


def choose_solves(
    model: Any,
    comm: Any,
    accelerate: bool,
    draw: Callable[[], Array],
    record: Acceleration,
    for_quantity: bool = False,
) -> tuple[Solves, str]:
    """Return the quickest solves that give the model's own results, and a line that says which.

    `draw` returns a prior draw about zero. `for_quantity` reads a `TunedProblem`'s constants anew,
    as a stock problem's always are, and keeps a `solveFwd` of the user's, since a quantity may
    read what that leaves behind.
    """
    own, problem = OwnSolves(model, comm), getattr(model, "problem", None)
    obstacle = _overridden(model)
    if isinstance(problem, TunedProblem) and obstacle is None:
        solver = solver_of(problem, reread=for_quantity)
        return AcceleratedSolves(model, solver, own), f"{_ACCELERATED} ({solver.method})"
    if not accelerate:
        return own, f"{_OWN} (accelerate=False)"
    if _is_variational(model) and (reason := _unsuitable_solver(problem)):
        return own, f"{_OWN} ({reason})"

    centre, far = model.prior.mean.get_local(), draw()
    step = PROBE_SIZE * far
    routes = _Routes(model, comm, own, obstacle or _unsuitable_newton(problem), for_quantity)
    expected = routes.probe(centre + step, centre - step)
    if expected is None:
        return own, f"{_OWN} (they fail beside the prior mean, so nothing could be checked there)"
    reasons = [routes.obstacle] if routes.obstacle else []
    for build in routes.candidates():
        try:
            route = build()
            compared = routes.comparison(route, own, problem, comm, record)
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
            forget_failure(problem)
            reason = f"accelerated ones raised {in_a_line(error)}"
        reasons[bool(routes.obstacle) :] = [reason]
    return own, f"{_OWN} ({'; '.join(reasons)})"


class _Routes:
    """What a model's own solves were seen to do, and the routes that this leaves open."""

    def __init__(
        self, model: Any, comm: Any, own: OwnSolves, obstacle: str | None, for_quantity: bool
    ) -> None:
        self._model, self._comm, self._own, self._for_quantity = model, comm, own, for_quantity
        self._problem: Any = getattr(model, "problem", None)
        self.obstacle = obstacle
        """Why the model is not stock throughout."""
        self._reference = np.zeros(0)
        """A parameter near the prior's mean, at which the model solves."""
        self._calls_stock: set[int] = set()
        """The problems whose stock `solveFwd` is called, in a way that `InPlaceSolves` reaches."""
        self._holds_stock = False
        """Whether a function set on the problem calls a stock `solveFwd` that it has kept."""
        self._solvers: dict[int, Solver] = {}

    def probe(self, point: Array, other: Array) -> tuple[float, Array] | None:
        """Return the model's own cost and gradient at `point`, and watch which problems it uses."""
        own, problem = self._own, self._problem
        if self.obstacle is None:
            return attempt([problem], own.cost_and_gradient, point)
        first: Calls = {}
        with noting(first):
            if attempt([problem], own.cost_and_gradient, other) is None:
                return None
        second: Calls = {}
        with noting(second):
            problems = [problem, *(each for each, _ in first.values())]
            expected = attempt(problems, own.cost_and_gradient, point)
        # A problem that is made anew for each solve would have to be read anew too.
        own.inner_problems = [each for key, (each, _) in first.items() if key in second]
        self._calls_stock = {key for key, (_, names) in first.items() if "solveFwd" in names}
        # What the user's solve leaves in the form's coefficients must not be from `point`.
        counted = _forward_count(problem)
        try:
            own.solve(other)
        except Exception as error:
            if not is_failed_solve(error):
                raise
            return None
        if _is_variational(self._model):
            self._holds_stock = "solveFwd" in vars(problem) and _forward_count(problem) > counted
        self._reference = other
        return expected

    def candidates(self) -> list[Callable[[], Route]]:
        """Return the routes to try, the quickest first. Code around a stock solve always runs."""
        if self.obstacle is None:
            return [self._stock]
        problem, loads = self._problem, (False, True)
        variational = _is_variational(self._model) and not _unsuitable_solver(problem)
        stock_adjoint = variational and _overridden(self._model, but="solveFwd") is None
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

    @property
    def comparison(self) -> type[ComparedSolves]:
        is_steady = self.obstacle is None and isinstance(self._problem, hp.PDEVariationalProblem)
        return ComparedByResidual if is_steady and self._problem.is_fwd_linear else ComparedSolves

    def _may_imitate(self, problem: Any) -> bool:
        """Say whether the problem's forward solves are by another solver than the stock one."""
        if self._for_quantity or _unsuitable_solver(problem):
            return False
        is_stock = not overrides(problem, hp.TimeDependentPDEVariationalProblem, ("solveFwd",))
        return id(problem) not in self._calls_stock or (
            is_stock and _unsuitable_newton(problem) is not None
        )

    def _imitable_inner_problems(self) -> list[Any]:
        return [
            each
            for each in self._own.inner_problems
            if self._may_imitate(each) and has_methods_of_its_class(each)
        ]

    def _states_show(self) -> bool:
        return state_arrays(self._model.generate_vector(STATE)) is not None

    def _inner_problems(self) -> list[Any]:
        """Return the problems whose stock methods may be accelerated in place."""
        return [
            each
            for each in self._own.inner_problems
            if not (_unsuitable_solver(each) or _unsuitable_newton(each))
        ]

    def _solver(self, problem: Any) -> Solver:
        if id(problem) not in self._solvers:
            self._solvers[id(problem)] = Solver(Equations(problem))
        return self._solvers[id(problem)]

    def _stock(self) -> Route:
        solver = self._solver(self._problem)
        solves = AcceleratedSolves(self._model, solver, self._own)
        return Route(solves, [solver], f"{_ACCELERATED}, {_CHECKED}")

    def _imitating_solver(self, problem: Any, with_load: bool) -> Solver:
        solution = last_solution(problem, lambda: self._own.solve(self._reference))
        if solution is None:
            raise InputError(f"it solves its {type(problem).__name__} by another way than solveFwd")
        solver = Solver(Equations(problem))
        solver.imitate(*solution, with_load)
        return solver

    def _imitation(self, with_load: bool) -> Route:
        """Our solver for the form's equations, in place of the user's."""
        solver = self._imitating_solver(self._problem, with_load)
        return Route(
            AcceleratedSolves(self._model, solver, self._own),
            [solver],
            f"{_ACCELERATED} in place of the problem's own solver{_LOAD * with_load}, {_CHECKED}",
            replaces_solver=True,
        )

    def _imitation_in_place(self, with_load: bool) -> Route:
        """The same for each such problem inside the model's own code."""
        imitated = self._imitable_inner_problems()
        solvers = {id(each): self._imitating_solver(each, with_load) for each in imitated}
        for each in self._inner_problems():
            solvers[id(each)] = solvers.get(id(each)) or self._solver(each)
        return Route(
            self._in_place_solves(solvers, imitated),
            list(solvers.values()),
            f"{_ACCELERATED} in place of the solver of {_counted(len(imitated), 'problem')} inside "
            f"the model's own code{_LOAD * with_load}, {_CHECKED}",
            by_gradient=not self._states_show(),
            replaces_solver=True,
        )

    def _in_place_solves(self, solvers: dict[int, Solver], imitated: list[Any]) -> InPlaceSolves:
        solves = InPlaceSolves(self._model, self._comm, solvers, imitated)
        solves.inner_problems = self._own.inner_problems
        return solves

    def _in_place(self) -> Route:
        """The model's own code, around accelerated stock problems."""
        solvers = {id(each): self._solver(each) for each in self._inner_problems()}
        what = "solves" if self._calls_stock else "adjoints"
        problems = _counted(len(solvers), "stock problem")
        return Route(
            self._in_place_solves(solvers, []),
            list(solvers.values()),
            f"tuned {what} of {problems} inside the model's own code, {_CHECKED}",
            # States that cannot be read show in the gradient, and so does an adjoint alone.
            by_gradient=not (self._calls_stock and self._states_show()),
        )

    def _own_forward_in_place(self) -> Route:
        """The user's `solveFwd` around accelerated stock ones; all the rest is accelerated."""
        inner = self._in_place()
        assert isinstance(inner.solves, InPlaceSolves)
        solves = OwnForwardSolves(self._model, self._solver(self._problem), inner.solves)
        return Route(solves, inner.solvers, inner.description, by_gradient=True)

    def _own_forward(self) -> Route:
        """The user's `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""
        solver = self._solver(self._problem)
        obstacle = str(self.obstacle).replace("{", "{{").replace("}", "}}")
        return Route(
            OwnForwardSolves(self._model, solver, self._own),
            [solver],
            f"the model's own forward solves ({obstacle}), and accelerated adjoints",
            by_states=False,
            by_gradient=True,
        )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _forward_count(problem: Any) -> int:
    calls = getattr(problem, "n_calls", None)
    return calls.get("forward", 0) if isinstance(calls, dict) else 0


def _is_variational(model: Any) -> bool:
    """Say whether a stock `Model` holds one variational problem, whatever that overrides."""
    return (
        not overrides(model, hp.Model, MODEL_METHODS)
        and isinstance(model.problem, STOCK_PROBLEMS)
        and not isinstance(model.problem, TunedProblem)
    )


def _overridden(model: Any, but: str | None = None) -> str | None:
    """Say which of the user's own methods, `but` one of the problem's, are not stock."""
    if not isinstance(model, hp.Model):
        return f"this {type(model).__name__} is no hippylib.Model"
    problem = model.problem
    kind = next(
        (each for each in (TunedProblem, *STOCK_PROBLEMS) if isinstance(problem, each)), None
    )
    if kind is None:
        return f"this {type(problem).__name__} is none of hIPPYlib's variational problems"
    solves = [name for name in _SOLVES if name != but]
    for owner, stock, methods in ((model, hp.Model, MODEL_METHODS), (problem, kind, solves)):
        if names := [name for name in methods if overrides(owner, stock, (name,))]:
            return f"this {type(owner).__name__} overrides {', '.join(names)}"
    return None


def _unsuitable_solver(problem: Any) -> str | None:
    space = problem.Vh[STATE]
    for name in SOLVER_ATTRIBUTES:
        kind = type(getattr(problem, name, None))
        if kind in KRYLOV_SOLVERS:
            if space.dim() > _MULTIGRID_WINS_FROM[space.mesh().topology().dim()]:
                return f"its Krylov solver suits {space.dim():,} unknowns better than a factor does"
        elif kind not in (type(None), *_DIRECT_SOLVERS):
            return f"problem.{name} is a {kind.__name__}, which may do more than solve"
    return None


def _unsuitable_newton(problem: Any) -> str | None:
    if isinstance(problem, hp.TimeDependentPDEVariationalProblem) and not problem.is_fwd_linear:
        newton = problem.parameters["newton_solver"]
        if (
            problem.parameters["nonlinear_solver"] != "newton"
            or newton["convergence_criterion"] != "residual"
            or not newton["error_on_nonconvergence"]
        ):
            return "problem.parameters chooses another nonlinear solver than the default"
    return None
