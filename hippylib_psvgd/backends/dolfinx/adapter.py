"""hIPPYlibX's classes, vectors and solvers, for the shared code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from ...common import Array
from ...model.noise import Noise
from ..pde.adapter import (
    MISFIT_METHODS,
    MODEL_HESSIAN_METHODS,
    PROBLEM_HESSIAN_METHODS,
    STATE,
    Adapter,
    outgrows_a_factor,
)
from ..pde.misfits import ArrayMisfit, Part, local_columns
from ..pde.overrides import uncounted
from ..thinning import WholeMesh
from . import stock
from .accelerated.equations import Equations
from .accelerated.misfit import FormMisfit
from .coarse.features import pinned_mesh
from .coarse.move import Move
from .dofs import n_global
from .fields import basis_at
from .guard import forget_failure, repaired, stock_forward_solves
from .points import point_noise
from .vectors import fill, owned

_MATRICES = ("A", "At", "C", "Wuu", "Wum", "Wmu", "Wmm")
"""Where a stock problem keeps its linearisation, and assembles the next one."""


class DolfinxAdapter(Adapter):
    library, has_newton = "hippylibX", False

    def __init__(self, model: Any, comm: Any) -> None:
        self.model_class = stock.stock_class(stock.MODEL)
        self.problem_classes = (stock.stock_class(stock.PROBLEM),)
        super().__init__(model, comm)

    def values(self, vector: Any) -> Array:
        return owned(vector).copy()

    def fill(self, vector: Any, values: Array) -> Any:
        return fill(vector, values)

    def parts(self, state: Any) -> list[Any] | None:
        return [state]

    def zeroed(self, state: Any) -> Any:
        return fill(state, 0.0)

    def zeros_like(self, state: Any) -> Any:
        return la.vector(state.index_map, state.block_size)

    def negated(self, state: Any) -> Any:
        return fill(state, -owned(state))

    def add(self, state: Any, factor: float, other: Any) -> None:
        fill(state, owned(state) + factor * owned(other))

    def basis_at(self, space: Any, points: Array) -> dict[int, tuple[Array, Array]] | None:
        return basis_at(space, points)

    def solved(self, state: Any) -> Any:
        """A failed solve raises nothing, and leaves the ghosts stale as any solve does."""
        if not all(self.comm.allgather(np.isfinite(owned(state)).all())):
            raise FloatingPointError("a solution is not finite")
        state.scatter_forward()
        return state

    @contextmanager
    def guarded(self) -> Iterator[None]:
        with uncounted(self.model), repaired(), np.errstate(all="ignore"):
            yield
        if self.comm.size > 1:  # petsc4py frees a shared object only here, with all processes.
            PETSc.garbage_cleanup(self.comm)

    def forget_failure(self, problem: Any) -> None:
        forget_failure(problem)

    def has_incremental_solves(self) -> bool:
        needs: list[tuple[Any, tuple[str, ...]]] = [(self.model, MODEL_HESSIAN_METHODS)]
        if self.is_stock(MODEL_HESSIAN_METHODS):
            needs += [(self.problem, PROBLEM_HESSIAN_METHODS), (self.model.misfit, MISFIT_METHODS)]
        return all(hasattr(owner, name) for owner, names in needs for name in names)

    def unlinearised(self) -> dict[str, Any]:
        return dict.fromkeys(_MATRICES) if self._linearises_as_stock() else {}

    def point_solvers_at_matrices(self) -> None:
        if self._linearises_as_stock():
            problem = self.problem
            pairs = (problem.solver_fwd_inc, problem.A), (problem.solver_adj_inc, problem.At)
            for solver, matrix in pairs:
                if solver is not None and matrix is not None:
                    solver.setOperators(matrix)

    def _linearises_as_stock(self) -> bool:
        return stock.is_stock(self.problem, stock.PROBLEM, ("setLinearizationPoint",))

    def equations(self, problem: Any) -> Equations:
        return Equations(problem)

    def _parts_of(self, misfit: Any) -> list[Part]:
        if (noise := point_noise(misfit)) is None:
            return [Part(misfit, Noise.misfit())]
        return [Part(misfit, noise, matrix=local_columns(misfit.B))]

    def copied_misfit(self, misfit: Any, equations: Any) -> ArrayMisfit | None:
        return FormMisfit.read(misfit.form, equations) if self.has_form_misfit() else None

    def sizes(self, space: Any) -> tuple[int, int, int]:
        topology = space.mesh.topology
        return n_global(space), topology.dim, topology.index_map(0).size_global

    def pinned_mesh(self, equations: Any, forms: list[Any]) -> WholeMesh:
        return pinned_mesh(equations, forms)

    def move(self, space: Any, coarse: WholeMesh) -> Move:
        return Move(space.mesh, coarse)

    def has_form_misfit(self) -> bool:
        return stock.is_stock(self.model.misfit, stock.FORM_MISFIT, MISFIT_METHODS)

    def unsuitable_solver(self, problem: Any) -> str | None:
        if (kind := type(problem.solver)) not in (type(None), PETSc.KSP):
            return f"problem.solver is a {kind.__name__}, which may do more than solve"
        space, is_iterative = problem.Vh[STATE], _is_iterative(problem)
        return outgrows_a_factor(n_global(space), space.mesh.topology.dim) if is_iterative else None

    def is_exact(self, problem: Any) -> bool:
        return stock_forward_solves(problem) and not _is_iterative(problem)


def _is_iterative(problem: Any) -> bool:
    """The problem makes its solver at the first solve, from its options."""
    if isinstance(problem.solver, PETSc.KSP):
        return bool(problem.solver.getType() != "preonly")
    return bool((problem.petsc_options or {}).get("ksp_type") != "preonly")
