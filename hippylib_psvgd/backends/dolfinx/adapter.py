"""hIPPYlibX's classes, vectors and solvers, for the shared code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...model.noise import Noise
from ..pde.adapter import (
    MISFIT_METHODS,
    MODEL_HESSIAN_METHODS,
    PROBLEM_HESSIAN_METHODS,
    Adapter,
)
from ..pde.misfits import ArrayMisfit, Part, local_columns
from ..pde.overrides import uncounted
from . import stock
from .accelerated.equations import Equations
from .accelerated.misfit import FormMisfit
from .coarse.meshes import pinned_mesh
from .coarse.move import Move
from .dofs import n_global
from .fields import basis_at
from .guard import forget_failure, repaired, stock_forward_solves
from .points import point_noise
from .vectors import fill, owned, values

_MATRICES = ("A", "At", "C", "Wuu", "Wum", "Wmu", "Wmm")
"""Where a stock problem keeps its linearisation, and assembles the next one."""


class DolfinxAdapter(Adapter):
    library, has_newton = "hippylibX", False
    values, fill = staticmethod(values), staticmethod(fill)
    forget_failure, pinned_mesh = staticmethod(forget_failure), staticmethod(pinned_mesh)
    equations, move, basis_at = Equations, Move, staticmethod(basis_at)

    def __init__(self, model: Any, comm: Any) -> None:
        self.model_class = stock.stock_class(stock.MODEL)
        self.problem_classes = (stock.stock_class(stock.PROBLEM),)
        super().__init__(model, comm)

    def parts(self, state: Any) -> list[Any] | None:
        return [state]

    def zeroed(self, state: Any) -> Any:
        return fill(state, 0.0)

    def negated(self, state: Any) -> Any:
        return fill(state, -owned(state))

    def add(self, state: Any, factor: float, other: Any) -> None:
        fill(state, owned(state) + factor * owned(other))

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

    def has_incremental_solves(self) -> bool:
        needs: list[tuple[Any, tuple[str, ...]]] = [(self.model, MODEL_HESSIAN_METHODS)]
        if self.is_stock(MODEL_HESSIAN_METHODS):
            needs += [(self.problem, PROBLEM_HESSIAN_METHODS), (self.model.misfit, MISFIT_METHODS)]
        return all(hasattr(owner, name) for owner, names in needs for name in names)

    def unlinearised(self) -> dict[str, Any]:
        is_stock = stock.is_stock(self.problem, stock.PROBLEM, ("setLinearizationPoint",))
        return dict.fromkeys(_MATRICES) if is_stock else {}

    def _set_operator(self, solver: Any, matrix: Any) -> None:
        if self.unlinearised():
            solver.setOperators(matrix)

    def _parts_of(self, misfit: Any) -> list[Part]:
        if (noise := point_noise(misfit)) is None:
            return [Part(misfit, Noise.misfit())]
        return [Part(misfit, noise, matrix=local_columns(misfit.B))]

    def copied_misfit(self, misfit: Any, equations: Any) -> ArrayMisfit | None:
        return FormMisfit.read(misfit.form, equations) if self.has_form_misfit() else None

    def sizes(self, space: Any) -> tuple[int, int, int]:
        topology = space.mesh.topology
        return n_global(space), topology.dim, topology.index_map(0).size_global

    def has_form_misfit(self) -> bool:
        return stock.is_stock(self.model.misfit, stock.FORM_MISFIT, MISFIT_METHODS)

    def _linear_solvers(self, problem: Any) -> dict[str, bool | None]:
        is_known = type(problem.solver) in (type(None), PETSc.KSP)
        return {"solver": _is_iterative(problem) if is_known else None}

    def is_exact(self, problem: Any) -> bool:
        return stock_forward_solves(problem) and not _is_iterative(problem)


def _is_iterative(problem: Any) -> bool:
    """The problem makes its solver at the first solve, from its options."""
    if isinstance(problem.solver, PETSc.KSP):
        return bool(problem.solver.getType() != "preonly")
    return bool((problem.petsc_options or {}).get("ksp_type") != "preonly")
