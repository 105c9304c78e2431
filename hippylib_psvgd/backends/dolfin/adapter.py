"""hIPPYlib's classes, vectors and solvers, for the shared code."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import dolfin as dl
import hippylib as hp

from ...common import Array
from ..pde.accelerated.solver import Solver
from ..pde.adapter import (
    MODEL_HESSIAN_METHODS,
    PROBLEM_HESSIAN_METHODS,
    STATE,
    Adapter,
    outgrows_a_factor,
)
from ..pde.misfits import ArrayMisfit, Part
from ..pde.overrides import overrides, replaced
from ..thinning import WholeMesh
from .accelerated.equations import Equations
from .accelerated.problem import TunedProblem
from .coarse.features import pinned_mesh
from .coarse.move import Move
from .guard import SOLVER_ATTRIBUTES, STOCK_PROBLEMS, WallRepair, forget_failure, guarded
from .krylov import KRYLOV_SOLVERS, Corrected, Refined
from .misfit import parts_of, quadratic_copy
from .vectors import fill

_EVOLVING = hp.TimeDependentPDEVariationalProblem
_TIME_HESSIAN_METHODS = ("_solveIncrementalFwd", "_solveIncrementalAdj", "applyC", "applyCt")
_DIRECT_SOLVERS = (dl.PETScLUSolver, dl.LUSolver)


class DolfinAdapter(Adapter):
    library, model_class, problem_classes = "hippylib", hp.Model, STOCK_PROBLEMS

    def __init__(self, model: Any, comm: Any) -> None:
        super().__init__(model, comm)
        self._repair = WallRepair(self.problem)

    def class_of(self, problem: Any) -> type | None:
        return TunedProblem if isinstance(problem, TunedProblem) else super().class_of(problem)

    def values(self, vector: Any) -> Array:
        return vector.get_local()

    def fill(self, vector: Any, values: Array) -> Any:
        return fill(vector, values)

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

    def zeros_like(self, state: Any) -> Any:
        return self.zeroed(state.copy())

    def negated(self, state: Any) -> Any:
        state *= -1.0
        return state

    def add(self, state: Any, factor: float, other: Any) -> None:
        state.axpy(factor, other)

    def new_vectors(self) -> list[Any]:
        return self.model.generate_vector()

    def basis_at(self, space: Any, points: Array) -> dict[int, tuple[Array, Array]] | None:
        if space.ufl_element().value_shape():
            return None
        mesh, dofmap, found = space.mesh(), space.dofmap(), {}
        tree, numbers = mesh.bounding_box_tree(), dofmap.tabulate_local_to_global_dofs()
        for row, point in enumerate(points):
            if (index := tree.compute_first_entity_collision(dl.Point(*point))) < mesh.num_cells():
                corners = dl.Cell(mesh, index).get_vertex_coordinates()
                values = space.element().evaluate_basis_all(point.copy(), corners, 0)
                found[row] = numbers[dofmap.cell_dofs(index)], values
        return found

    def guarded(self) -> AbstractContextManager[None]:
        return guarded(self.model, self.comm)

    def adjoint_repaired(self) -> AbstractContextManager[None]:
        return self._repair.applied()

    def forget_failure(self, problem: Any) -> None:
        forget_failure(problem)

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

    def point_solvers_at_matrices(self) -> None:
        problem = self.problem
        if isinstance(problem, hp.PDEVariationalProblem) and problem.A is not None:
            pairs = (problem.solver_fwd_inc, problem.A), (problem.solver_adj_inc, problem.At)
            for solver, matrix in pairs:
                if solver is not None and matrix is not None:
                    solver.set_operator(matrix)

    def equations(self, problem: Any) -> Equations:
        return Equations(problem)

    def _parts_of(self, misfit: Any) -> list[Part]:
        return parts_of(misfit, self.model.generate_vector(STATE))

    def copied_misfit(self, misfit: Any, equations: Any) -> ArrayMisfit | None:
        return quadratic_copy(misfit)

    def sizes(self, space: Any) -> tuple[int, int, int]:
        return space.dim(), space.mesh().topology().dim(), space.mesh().num_entities_global(0)

    def pinned_mesh(self, equations: Any, forms: list[Any]) -> WholeMesh:
        return pinned_mesh(equations, forms)

    def move(self, space: Any, coarse: WholeMesh) -> Move:
        return Move(space.mesh(), coarse)

    def has_stock_hessian(self) -> bool:
        evolves = isinstance(self.problem, _EVOLVING)
        is_own = evolves and overrides(self.problem, _EVOLVING, _TIME_HESSIAN_METHODS)
        return not is_own and super().has_stock_hessian()

    def unsuitable_solver(self, problem: Any) -> str | None:
        for name in SOLVER_ATTRIBUTES:
            if (kind := type(getattr(problem, name, None))) in KRYLOV_SOLVERS:
                if reason := outgrows_a_factor(*self.sizes(problem.Vh[STATE])[:2]):
                    return reason
            elif kind not in (type(None), *_DIRECT_SOLVERS):
                return f"problem.{name} is a {kind.__name__}, which may do more than solve"
        return None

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

    @contextmanager
    def comparing(self, problems: Sequence[Any], solver: Solver | None = None) -> Iterator[None]:
        """Take out Krylov solvers' truncation error, and spare a linear problem its own factor."""
        with ExitStack() as stack:
            if solver and solver.equations.is_linear and solver.equations.initial_state is None:
                stack.enter_context(replaced(self.problem, solver=Corrected(solver)))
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
