"""hIPPYlib's classes, vectors and solvers, for the shared code."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import dolfin as dl
import hippylib as hp

from ...common import Array
from ..pde.accelerated.solver import Solver
from ..pde.adapter import MODEL_HESSIAN_METHODS, PROBLEM_HESSIAN_METHODS, STATE, Adapter
from ..pde.misfits import ArrayMisfit, Part
from ..pde.overrides import overrides, replaced
from .accelerated.equations import Equations
from .accelerated.problem import TunedProblem
from .coarse.meshes import pinned_mesh
from .coarse.move import Move
from .fields import basis_at
from .guard import SOLVER_ATTRIBUTES, STOCK_PROBLEMS, WallRepair, forget_failure, guarded
from .krylov import KRYLOV_SOLVERS, Refined
from .misfit import parts_of, quadratic_copy
from .residuals import corrected_states
from .vectors import fill, values

_EVOLVING = hp.TimeDependentPDEVariationalProblem
_TIME_HESSIAN_METHODS = ("_solveIncrementalFwd", "_solveIncrementalAdj", "applyC", "applyCt")
_IS_ITERATIVE = dict.fromkeys((type(None), dl.PETScLUSolver, dl.LUSolver), False)
_IS_ITERATIVE |= dict.fromkeys(KRYLOV_SOLVERS, True)


class DolfinAdapter(Adapter):
    library, model_class, problem_classes = "hippylib", hp.Model, STOCK_PROBLEMS
    values, fill = staticmethod(values), staticmethod(fill)
    forget_failure, pinned_mesh = staticmethod(forget_failure), staticmethod(pinned_mesh)
    equations, move, basis_at = Equations, Move, staticmethod(basis_at)

    def __init__(self, model: Any, comm: Any) -> None:
        super().__init__(model, comm)
        self._repair = WallRepair(self.problem)

    def class_of(self, problem: Any) -> type | None:
        return TunedProblem if isinstance(problem, TunedProblem) else super().class_of(problem)

    def parts(self, state: Any) -> list[Any] | None:
        if isinstance(state, dl.GenericVector):
            return [state]
        inner = state if isinstance(state, (list, tuple)) else getattr(state, "data", None)
        if not isinstance(inner, (list, tuple)) or None in (found := [*map(self.parts, inner)]):
            return None
        return [vector for each in found for vector in each or []]

    def zeroed(self, state: Any) -> Any:
        state.zero()
        return state

    def negated(self, state: Any) -> Any:
        state *= -1.0
        return state

    def add(self, state: Any, factor: float, other: Any) -> None:
        state.axpy(factor, other)

    def new_vectors(self) -> list[Any]:
        return self.model.generate_vector()

    def guarded(self) -> AbstractContextManager[None]:
        return guarded(self.model, self.comm)

    def adjoint_repaired(self) -> AbstractContextManager[None]:
        return self._repair.applied()

    def first_guess(self) -> Any:
        return getattr(self.problem, "initial_guess", None)

    def start_of(self, problem: Any, x: list[Any]) -> Array | None:
        evolves = isinstance(problem, _EVOLVING)
        return problem.init_cond.vector().get_local() if evolves else super().start_of(problem, x)

    def has_incremental_solves(self) -> bool:
        if not all(hasattr(self.model, name) for name in MODEL_HESSIAN_METHODS):
            return False
        return not self.is_stock(MODEL_HESSIAN_METHODS) or (
            _implements(self.problem, hp.PDEProblem, PROBLEM_HESSIAN_METHODS)
            and _has_hessian(self.model.misfit)
        )

    def _set_operator(self, solver: Any, matrix: Any) -> None:
        solver.set_operator(matrix)

    def _parts_of(self, misfit: Any) -> list[Part]:
        return parts_of(misfit, self.model.generate_vector(STATE))

    def copied_misfit(self, misfit: Any, equations: Any) -> ArrayMisfit | None:
        return quadratic_copy(misfit)

    def sizes(self, space: Any) -> tuple[int, int, int]:
        return space.dim(), space.mesh().topology().dim(), space.mesh().num_entities_global(0)

    def has_stock_hessian(self) -> bool:
        evolves = isinstance(self.problem, _EVOLVING)
        is_own = evolves and overrides(self.problem, _EVOLVING, _TIME_HESSIAN_METHODS)
        return not is_own and super().has_stock_hessian()

    def _linear_solvers(self, problem: Any) -> dict[str, bool | None]:
        return {n: _IS_ITERATIVE.get(type(getattr(problem, n, None))) for n in SOLVER_ATTRIBUTES}

    def unsuitable_newton(self, problem: Any) -> str | None:
        if isinstance(problem, _EVOLVING) and not problem.is_fwd_linear:
            newton = problem.parameters["newton_solver"]
            if (
                problem.parameters["nonlinear_solver"] != "newton"
                or newton["convergence_criterion"] != "residual"
                or not newton["error_on_nonconvergence"]
            ):
                return "problem.parameters chooses another nonlinear solver than the default"
        return None

    def corrected_states(self, solver: Solver, parameter: Any) -> Array:
        return corrected_states(self.problem, solver, parameter)

    @contextmanager
    def comparing(self, problems: Sequence[Any]) -> Iterator[None]:
        """Take out Krylov solvers' truncation error."""
        with ExitStack() as stack:
            for problem in problems:
                for name in SOLVER_ATTRIBUTES:
                    if isinstance(own := getattr(problem, name, None), KRYLOV_SOLVERS):
                        stack.enter_context(replaced(problem, **{name: Refined(own)}))
            yield


def _has_hessian(misfit: Any) -> bool:
    parts = misfit.misfits if isinstance(misfit, (hp.MisfitTD, hp.MultiStateMisfit)) else []
    is_written = _implements(misfit, hp.Misfit, ("setLinearizationPoint", "apply_ij"))
    return is_written and all(map(_has_hessian, parts))


def _implements(instance: Any, abstract: type, methods: tuple[str, ...]) -> bool:
    return all(
        hasattr(instance, name) and overrides(instance, abstract, (name,)) for name in methods
    )
