"""Accelerated solves for a model: whether it can have them, and the check that they agree."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Any, Protocol

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import PARAMETER, STATE

from ...common import Array, InputError
from ...targets.acceleration import Acceleration
from .accelerated.problem import TunedProblem, solver_of
from .accelerated.solver import Solver
from .guard import SOLVER_ATTRIBUTES, forget_failure, is_failed_solve, replaced
from .hessian import MODEL_HESSIAN_METHODS
from .misfit import get_levels, misfit_on_arrays, put_levels
from .own import MODEL_METHODS, OwnSolves
from .prior import AGREEMENT, agree, overrides
from .vectors import fill

_ACCELERATED = "tuned solves"
_OWN = "the model's own solves"
_SOLVES = ("solveFwd", "solveAdj", "evalGradientParameter", "_createLUSolver")
_HESSIAN = ("setLinearizationPoint", "solveIncremental", "apply_ij")
_TIME_HESSIAN = ("_solveIncrementalFwd", "_solveIncrementalAdj", "applyC", "applyCt")
_DIRECT_SOLVERS = (dl.PETScLUSolver, dl.LUSolver)
_KRYLOV_SOLVERS = (dl.PETScKrylovSolver, dl.KrylovSolver)
_MULTIGRID_WINS_FROM = {1: np.inf, 2: 2_000_000, 3: 150_000}
"""Unknowns, by dimension, past which a factor takes gigabytes: the user's Krylov solver stays."""
_REFINEMENTS = 3
"""Passes of the user's Krylov solver in the check; a tolerance of 1e-4 then gives 1e-12."""
_DIFFERENCE_STEP = 1e-3
"""Along a tenth of a prior draw: well above the solvers' noise, and still in the linear range."""
_DIFFERENCE_AGREEMENT = 1e-4
"""A gradient's form has another quadrature than the cost's, so differences agree no better."""
_PROBE_SIZE = 0.1
"""Gradients are compared this share of a prior draw from its mean, where any model should solve."""
_STATE_AGREEMENT = 1e-6
"""Far from the prior's mean, two sound solvers lose digits to the matrix's condition."""
_COST_AGREEMENT = 0.01
"""In nats, beyond that relative error: sharp data magnify a small difference in the states."""
_GRADIENT_AGREEMENT = 1e-4
_FAILURES_KEPT = 8
_PLAUSIBLE_COST = 10.0
"""Nats above a posterior draw's. A failure where the model fits worse cuts off no mass."""
_FIRST_COMPARED, _THEN_EVERY = 4, 32
"""Of the solves for a quantity of interest."""
_LONGEST_DETAIL = 200
"""Characters of an error's message that fit in the one line about the solves."""


class Solves(Protocol):
    """Parameters, directions and gradients are local arrays in dolfin's order."""

    def solve(self, parameter: Array) -> list[Any]: ...

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]: ...

    def curvature(self, parameter: Array, directions: Array) -> Array: ...

    def pull_back(self, parameter: Array, slopes: Any) -> Array: ...


class AcceleratedSolves:
    def __init__(self, model: Any, solver: Solver, own: OwnSolves) -> None:
        self._problem, self._solver, self._own = model.problem, solver, own
        self._x, self._misfit = model.generate_vector(), misfit_on_arrays(model)
        kind, methods = hp.PDEVariationalProblem, list(_HESSIAN)
        if isinstance(model.problem, hp.TimeDependentPDEVariationalProblem):
            kind, methods = hp.TimeDependentPDEVariationalProblem, [*_HESSIAN, *_TIME_HESSIAN]
        self._has_own_hessian = overrides(model.problem, kind, methods) or overrides(
            model, hp.Model, MODEL_HESSIAN_METHODS
        )
        self._guessed = kind is hp.PDEVariationalProblem and hasattr(model.problem, "initial_guess")

    def _forward(self, parameter: Array) -> Array:
        guess = self._problem.initial_guess.get_local() if self._guessed else None
        return self._solver.forward(parameter, guess)

    def solve(self, parameter: Array) -> list[Any]:
        put_levels(self._x[STATE], self._forward(parameter))
        fill(self._x[PARAMETER], parameter)
        return self._x

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        cost, slopes, direct = self._misfit.cost_and_slopes(self._forward(parameter), parameter)
        if not np.isfinite(cost):
            raise FloatingPointError
        return cost, self._solver.gradient(slopes) + direct

    def pull_back(self, parameter: Array, slopes: Any) -> Array:
        if not self._solver.is_solved_at(parameter):
            self._forward(parameter)
        return self._solver.gradient(get_levels(slopes))

    def curvature(self, parameter: Array, directions: Array) -> Array:
        if self._has_own_hessian:
            return self._own.curvature(parameter, directions)
        if not self._solver.is_solved_at(parameter):
            self._forward(parameter)
        weigh = self._misfit.hessian(self._solver.states, parameter)
        return self._solver.gauss_newton(directions, weigh)


class OwnForwardSolves(AcceleratedSolves):
    """The user's own `solveFwd`, then accelerated adjoints and Gauss-Newton actions."""

    def _forward(self, parameter: Array) -> Array:
        states = get_levels(self._own.solve(parameter)[STATE])
        self._solver.place(parameter, states, solved=True)
        return states


class ComparedSolves:
    """Accelerated solves that give way to the model's own, once the two are seen to differ."""

    def __init__(
        self, fast: AcceleratedSolves, own: OwnSolves, model: Any, comm: Any, record: Acceleration
    ) -> None:
        self._fast, self._own, self._model, self._comm = fast, own, model, comm
        self._record, self._calls = record, count()
        self._failures: deque[Array] = deque(maxlen=_FAILURES_KEPT)

    @property
    def _chosen(self) -> Solves:
        return self._own if self._record.differs else self._fast

    def solve(self, parameter: Array) -> list[Any]:
        return self._chosen.solve(parameter)

    def solve_with_spot_checks(self, parameter: Array) -> list[Any]:
        call = next(self._calls)
        if call < _FIRST_COMPARED or call % _THEN_EVERY == 0:
            self._compare(parameter)
        return self.solve(parameter)

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        if self._record.compares:
            self._compare(parameter)
        try:
            found = self._chosen.cost_and_gradient(parameter)
        except Exception:
            self._failures.append(parameter.copy())
            raise
        if self._record.compares:
            self._retry_failures(found[0] + _PLAUSIBLE_COST)
        return found

    def curvature(self, parameter: Array, directions: Array) -> Array:
        return self._chosen.curvature(parameter, directions)

    def pull_back(self, parameter: Array, slopes: Any) -> Array:
        return self._chosen.pull_back(parameter, slopes)

    def _compare(self, parameter: Array) -> None:
        if not self._record.differs:
            self._record.differs = not self.agree_at(parameter)

    def _retry_failures(self, plausible_cost: float) -> None:
        """No draw lies where only our solves fail, so the latest such points are tried too."""
        while self._failures and not self._record.differs:
            found = _attempt(self._model.problem, self._own.cost_and_gradient, self._failures.pop())
            self._record.differs = found is not None and found[0] < plausible_cost

    def agree_at(self, parameter: Array, failures_count: bool = True) -> bool:
        """Compare all states and the cost; or the gradient, if the forward solve is the model's."""
        problem, own_forward = self._model.problem, isinstance(self._fast, OwnForwardSolves)

        def answer(solves: Solves) -> tuple[float, Array]:
            if own_forward:
                return solves.cost_and_gradient(parameter)
            x = solves.solve(parameter)
            return self._model.misfit.cost(x), get_levels(x[STATE])

        found, expected = (_attempt(problem, answer, each) for each in (self._fast, self._own))
        if found is None or expected is None:
            return found is expected or not failures_count
        if abs(found[0] - expected[0]) > _COST_AGREEMENT + _STATE_AGREEMENT * abs(expected[0]):
            return False
        tolerance = _GRADIENT_AGREEMENT if own_forward else _STATE_AGREEMENT
        return _levels_agree(self._comm, found[1], expected[1], tolerance)


def _levels_agree(comm: Any, found: Array, expected: Array, tolerance: float) -> bool:
    """Compare each time level by its own size, unless it has decayed to rounding."""
    squares = np.sum(np.array([np.atleast_2d(found - expected), np.atleast_2d(expected)]) ** 2, -1)
    errors, sizes = np.sqrt(comm.allreduce(squares))
    finite = np.isfinite(sizes)
    floor = _STATE_AGREEMENT * sizes[finite].max(initial=0.0)
    return bool(np.all(errors[finite] <= tolerance * np.maximum(sizes[finite], floor)))


def choose_solves(
    model: Any,
    comm: Any,
    accelerate: bool,
    draw: Callable[[], Array],
    record: Acceleration,
    reread: bool = False,
) -> tuple[Solves, str]:
    """Return the quickest solves that give the model's own results, and a line that says which.

    `draw` returns a prior draw about zero. With `reread`, a `TunedProblem`'s constants are
    read anew, as a stock problem's always are.
    """
    own, problem = OwnSolves(model, comm), getattr(model, "problem", None)
    obstacle = _overridden(model)
    if isinstance(problem, TunedProblem) and obstacle is None:
        solver = solver_of(problem, reread)
        return AcceleratedSolves(model, solver, own), f"{_ACCELERATED} ({solver.method})"
    if not accelerate:
        return own, f"{_OWN} (accelerate=False)"
    if reason := _overridden(model, but="solveFwd") or _unsuitable_solver(problem):
        return own, f"{_OWN} ({reason})"
    obstacle = obstacle or _unsuitable_newton(problem)

    centre, far = model.prior.mean.get_local(), draw()
    step = _PROBE_SIZE * far
    expected = _attempt(problem, own.cost_and_gradient, centre + step)
    if expected is None:
        return own, f"{_OWN} (they fail beside the prior mean, so nothing could be checked there)"
    try:
        if obstacle is not None:
            # What the user's solve leaves in the form's coefficients must not be from the probe.
            own.solve(centre - step)
        solver = Solver(problem)
        fast = (AcceleratedSolves if obstacle is None else OwnForwardSolves)(model, solver, own)
        verdict = _compare(fast, expected, comm, centre, step, by_differences=obstacle is None)
        compared = ComparedSolves(fast, own, model, comm, record)
        # The cost sees no state past the last observation, and a small step crosses no threshold.
        points = centre + np.array([step, far, -far]) if obstacle is None else []
        if verdict and not all(compared.agree_at(each, failures_count=False) for each in points):
            verdict = None
    except InputError as error:
        return own, f"{_OWN} ({str(error).rstrip('.')})"
    except Exception as error:  # A form that only the stock code can take.
        forget_failure(problem)
        detail = " ".join(str(error).replace("*", " ").split())[:_LONGEST_DETAIL]
        return own, f"{_OWN} (accelerated ones raised {type(error).__name__}: {detail})"
    if verdict is None:
        reason = obstacle or (
            "accelerated ones gave another result; they need a form function that builds its "
            "form from its arguments without reading their values, and changes no markers"
        )
        return own, f"{_OWN} ({reason})"
    if obstacle is not None:
        return compared, f"the model's own forward solves ({obstacle}), and accelerated adjoints"
    return compared, f"{_ACCELERATED}, {verdict} ({solver.method}; accelerate=False: stock)"


def _overridden(model: Any, but: str | None = None) -> str | None:
    """Say which of the user's own methods, `but` one of the problem's, stand in the way."""
    if not isinstance(model, hp.Model):
        return "accelerated ones need a hippylib.Model"
    problem = model.problem
    kinds = (TunedProblem, hp.PDEVariationalProblem, hp.TimeDependentPDEVariationalProblem)
    kind = next((each for each in kinds if isinstance(problem, each)), None)
    if kind is None:
        return (
            f"accelerated ones need a PDEVariationalProblem or a "
            f"TimeDependentPDEVariationalProblem, not a {type(problem).__name__}"
        )
    solves = [name for name in _SOLVES if name != but or kind is TunedProblem]
    for owner, stock, methods in ((model, hp.Model, MODEL_METHODS), (problem, kind, solves)):
        if names := [name for name in methods if overrides(owner, stock, (name,))]:
            return (
                f"this {type(owner).__name__} overrides {', '.join(names)}; "
                f"{stock.__name__}'s own would be accelerated"
            )
    return None


def _unsuitable_solver(problem: Any) -> str | None:
    space = problem.Vh[STATE]
    for name in SOLVER_ATTRIBUTES:
        kind = type(getattr(problem, name, None))
        if kind in _KRYLOV_SOLVERS:
            if space.dim() > _MULTIGRID_WINS_FROM[space.mesh().topology().dim()]:
                return f"its Krylov solver suits {space.dim():,} unknowns better than a factor does"
        elif kind not in (type(None), *_DIRECT_SOLVERS):
            return (
                f"problem.{name} is a {kind.__name__}; with one of dolfin's solvers, or None, they "
                "would be accelerated"
            )
    return None


def _unsuitable_newton(problem: Any) -> str | None:
    if isinstance(problem, hp.TimeDependentPDEVariationalProblem) and not problem.is_fwd_linear:
        newton = problem.parameters["newton_solver"]
        if (
            problem.parameters["nonlinear_solver"] != "newton"
            or newton["convergence_criterion"] != "residual"
            or not newton["error_on_nonconvergence"]
        ):
            return (
                "accelerated ones need problem.parameters to keep the default nonlinear_solver, "
                "convergence_criterion and error_on_nonconvergence"
            )
    return None


def _attempt(
    problem: Any, solve: Callable[[Any], tuple[float, Array]], argument: Any
) -> tuple[float, Array] | None:
    """Return a cost and an array, without the truncation error of the model's Krylov solvers.

    None stands for a failed solve.
    """
    refined = {
        name: _Refined(solver)
        for name in SOLVER_ATTRIBUTES
        if isinstance(solver := getattr(problem, name, None), _KRYLOV_SOLVERS)
    }
    with replaced(problem, **refined):
        try:
            if np.isfinite((found := solve(argument))[0]):
                return found
        except Exception as error:
            if not is_failed_solve(error):
                raise
    forget_failure(problem)
    return None


def _compare(
    fast: Solves,
    expected: tuple[float, Array],
    comm: Any,
    centre: Array,
    step: Array,
    by_differences: bool,
) -> str | None:
    """Say how the accelerated solves were found right, or return None if they were not."""
    # The first solve is elsewhere, so that anything wrongly kept from it shows.
    ahead = fast.cost_and_gradient(centre + (1 + _DIFFERENCE_STEP) * step)[0]
    cost, gradient = fast.cost_and_gradient(centre + step)
    if not agree(comm, np.array(cost), np.array(expected[0])):
        return None
    if agree(comm, gradient, expected[1]):
        return f"equal to stock to {AGREEMENT:g}"
    if not by_differences:
        return None
    # hIPPYlib's gradient is wrong for two misfits at one time, or if the form function changes
    # a coefficient of the matrix in place. Finite differences decide.
    behind = fast.cost_and_gradient(centre + (1 - _DIFFERENCE_STEP) * step)[0]
    slope = (ahead - behind) / (2 * _DIFFERENCE_STEP)
    ours, theirs = (abs(dl.MPI.sum(comm, float(g @ step)) - slope) for g in (gradient, expected[1]))
    if ours <= max(_DIFFERENCE_AGREEMENT * abs(slope), 0.1 * theirs):
        return f"with the stock cost to {AGREEMENT:g} and a gradient checked by differences"
    return None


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
