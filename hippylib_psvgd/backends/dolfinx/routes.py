"""The ways in which a model may be accelerated, and the choice of the first one that agrees."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from petsc4py import PETSc

from ...common import Array, InputError
from ...targets.acceleration import Acceleration
from ..pde.accelerated.solver import Solver
from ..pde.comparison import Route, attempted
from ..pde.failures import in_a_line
from ..pde.solves import STATE, Solves
from . import stock
from .accelerated.equations import Equations
from .accelerated.misfit import FormMisfit
from .dofs import n_global
from .guard import forget_failure, repaired, stock_forward_solves
from .own import OwnSolves
from .solves import AcceleratedSolves, ComparedSolves, OwnForwardSolves
from .vectors import owned

_OWN = "the model's own solves"
_CHECKED = "{verdict} ({method}; accelerate=False: stock)"
_ADJOINT_METHODS = ("solveAdj", "evalGradientParameter", "_createLUSolver")
_MULTIGRID_WINS_FROM = {2: 2_000_000, 3: 150_000}
"""Unknowns, by dimension, past which a factor takes gigabytes: the user's Krylov solver stays."""
_PROBE_SIZE = 0.1
"""Gradients are compared this share of a prior draw from its mean, where any model should solve."""


def choose_solves(
    model: Any, comm: Any, accelerate: bool, far: Array, record: Acceleration
) -> tuple[Solves, str]:
    """Return the quickest solves that give the model's own results, and a line that says which.

    `far` is a prior draw about zero.
    """
    own = OwnSolves(model, comm)
    problem: Any = getattr(model, "problem", None)
    centre, step = owned(model.prior.mean).copy(), _PROBE_SIZE * far
    is_nonlinear = stock.is_stock(problem, stock.PROBLEM) and not problem.is_fwd_linear
    obstacle = _obstacle(model) if accelerate else "accelerate=False"
    if obstacle and not is_nonlinear:
        return own, f"{_OWN} ({obstacle})"
    with repaired() as solved_by_stock:
        reference = attempted(lambda at: (0.0, owned(own.solve(at)[STATE]).copy()), centre - step)
    if is_nonlinear and reference and not solved_by_stock:
        _check_solved(reference[1], comm)
    if obstacle or (obstacle := _unsuitable_solver(problem)):
        return own, f"{_OWN} ({obstacle})"
    expected = reference and attempted(own.cost_and_gradient, centre + step)
    if not (reference and expected):
        forget_failure(problem)
        return own, f"{_OWN} (they fail beside the prior mean, so nothing could be checked there)"

    routes, reason = _Routes(model, own, centre - step, reference[1]), ""
    for build in routes.candidates(bool(solved_by_stock)):
        try:
            compared = ComparedSolves(route := build(), own, problem, comm, record)
            if verdict := compared.verdict(expected, centre, step, far):
                method = route.solvers[0].method
                return compared, route.description.format(verdict=verdict, method=method)
            reason = "accelerated ones gave another result"
        except Exception as error:  # A form that only the stock code can take.
            forget_failure(problem)
            reason = f"accelerated ones raised {in_a_line(error)}"
    return own, f"{_OWN} ({reason or 'it overrides its adjoint, and wraps the stock solveFwd'})"


class _Routes:
    """`state` is the model's own at `parameter`, near the prior's mean."""

    def __init__(self, model: Any, own: OwnSolves, parameter: Array, state: Array) -> None:
        self._model, self._problem, self._own = model, model.problem, own
        self._reference = parameter, state[None]

    def candidates(self, calls_stock: bool) -> list[Callable[[], Route]]:
        """Return the routes to try, the quickest first. Code around a stock solve always runs."""
        stock_forward = stock.is_stock(self._problem, stock.PROBLEM, ("solveFwd",))
        stock_adjoint = stock.is_stock(self._problem, stock.PROBLEM, _ADJOINT_METHODS)
        # A function set on the object may call a stock method that it has kept.
        imitates = not (calls_stock or "solveFwd" in vars(self._problem))
        routes: list[tuple[bool, Callable[[], Route]]] = [
            (stock_forward, self._stock),
            *((imitates, partial(self._imitation, with_load)) for with_load in (False, True)),
            (stock_adjoint and not stock_forward, self._own_forward),
        ]
        return [build for is_open, build in routes if is_open]

    def _stock(self) -> Route:
        solver = Solver(Equations(self._problem))
        if not self._problem.is_fwd_linear:
            solver.imitate(*self._reference, with_load=False)
        is_direct = stock_forward_solves(self._problem) and not _is_iterative(self._problem)
        return self._route(solver, f"tuned solves, {_CHECKED}", replaces_solver=not is_direct)

    def _imitation(self, with_load: bool) -> Route:
        """Our solver for the form's equations, in place of the user's."""
        solver = Solver(Equations(self._problem))
        solver.imitate(*self._reference, with_load)
        load = ", with the fixed load that it adds to the form" * with_load
        description = f"tuned solves in place of the problem's own solver{load}, {_CHECKED}"
        return self._route(solver, description, replaces_solver=True)

    def _route(self, solver: Solver, description: str, replaces_solver: bool) -> Route:
        solves = AcceleratedSolves(self._model, solver, self._own)
        # Equal states say nothing of a misfit that is a copy too.
        by_gradient = isinstance(solves.misfit, FormMisfit)
        return Route(solves, [solver], description, True, by_gradient, replaces_solver)

    def _own_forward(self) -> Route:
        solver = Solver(Equations(self._problem))
        return Route(
            OwnForwardSolves(self._model, solver, self._own),
            [solver],
            "the model's own forward solves, and accelerated adjoints",
            by_states=False,
            by_gradient=True,
            replaces_solver=_is_iterative(self._problem),
        )


def _check_solved(state: Array, comm: Any) -> None:
    if not any(comm.allgather(state.any())):
        raise InputError(
            "the problem's solveFwd leaves the state at zero. With is_fwd_linear=False, "
            "hIPPYlibX's own does nothing, and one that is kept and called from another function "
            "cannot be repaired: call it by super() in a subclass, or solve the equations there."
        )


def _obstacle(model: Any) -> str | None:
    """Say why the model is not a stock one that holds one variational problem."""
    if not stock.is_stock(model, stock.MODEL):
        return f"this {type(model).__name__} is no hippylibX.Model"
    overridden = [n for n in stock.MODEL_METHODS if not stock.is_stock(model, stock.MODEL, (n,))]
    if overridden:
        return f"this {type(model).__name__} overrides {', '.join(overridden)}"
    if not stock.is_stock(model.problem, stock.PROBLEM):
        return f"this {type(model.problem).__name__} is no PDEVariationalProblem"
    return None


def _is_iterative(problem: Any) -> bool:
    return isinstance(problem.solver, PETSc.KSP) and problem.solver.getType() != "preonly"


def _unsuitable_solver(problem: Any) -> str | None:
    if type(problem.solver) not in (type(None), PETSc.KSP):
        return f"problem.solver is a {type(problem.solver).__name__}, which may do more than solve"
    size, dimension = n_global(problem.Vh[STATE]), problem.Vh[STATE].mesh.topology.dim
    if _is_iterative(problem) and size > _MULTIGRID_WINS_FROM.get(dimension, size):
        return f"its Krylov solver suits {size:,} unknowns better than a factor does"
    return None
