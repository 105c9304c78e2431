"""What the shared code asks of hIPPYlib or hIPPYlibX: its classes, vectors and solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from ...common import Array
from ...model.noise import GAUSSIAN, WHITE, Noise
from ..thinning import WholeMesh
from .accelerated.equations import Equations
from .accelerated.solver import Solver
from .factors import factor_fits
from .misfits import ArrayMisfit, Part
from .move import Move
from .overrides import overrides

STATE, PARAMETER, ADJOINT = range(3)
"""The places in hIPPYlib's lists of vectors and of spaces, and in hIPPYlibX's."""
MODEL_METHODS = ("solveFwd", "solveAdj", "cost", "evalGradientParameter")
MODEL_HESSIAN_METHODS = (
    "setPointForHessianEvaluations",
    "applyC",
    "solveFwdIncremental",
    "applyWuu",
    "solveAdjIncremental",
    "applyCt",
)
PROBLEM_HESSIAN_METHODS = ("setLinearizationPoint", "solveIncremental", "apply_ij")
MISFIT_METHODS = ("cost", "grad", "apply_ij", "setLinearizationPoint")


class Adapter(ABC):
    """One model in its library's ways. Arrays hold owned entries. Methods are collective."""

    library: str
    model_class: type
    problem_classes: tuple[type, ...]
    """The stock variational problems."""
    has_newton = True
    """Whether those solve a nonlinear form by dolfin's iteration."""
    values: Callable[[Any], Array]
    """Copies a vector's."""
    fill: Callable[[Any, Array], Any]
    forget_failure: Callable[[Any], None]
    """Clears a failure from a problem's solvers, since PETSc keeps it for all later solves."""
    equations: Callable[[Any], Equations]
    """Reads a problem's."""
    pinned_mesh: Callable[[Equations, list[Any], list[Any]], WholeMesh]
    """Gathers a mesh with the features that forms and markers need, or raises `CannotCoarsen`."""
    move: Callable[[Any, WholeMesh], Move]
    """Makes the move from a space's mesh to a thinned one."""
    basis_at: Callable[[Any, Array], dict[int, tuple[Array, Array]] | None]
    """Gives a space's global dofs and their basis's values at each point in this process's cells;
    None unless the space is scalar, with values at points as its unknowns."""

    def __init__(self, model: Any, comm: Any) -> None:
        self.model, self.comm = model, comm
        self.problem: Any = getattr(model, "problem", None)
        parts = self._parts_of(model.misfit) if self.is_stock(("cost",)) else []
        self.misfit_parts = sorted(parts, key=lambda part: part.matrix is None)
        """Those at points come first. There are none if the model's cost is taken as a whole."""
        self.noise = Noise.joined([part.noise for part in self.misfit_parts] or [Noise.misfit()])

    def take_cost_as_a_whole(self) -> None:
        noise, self.misfit_parts = self.noise, []
        count = noise.n_observations if noise.is_gaussian else None
        kind = WHITE if WHITE in noise.kinds else GAUSSIAN
        self.noise = Noise.misfit(count or 0, noise.log_normaliser, kind)

    @abstractmethod
    def _parts_of(self, misfit: Any) -> list[Part]: ...

    def is_stock(self, methods: Sequence[str]) -> bool:
        """Say whether these methods of the model are those of the library's `Model`."""
        return not overrides(self.model, self.model_class, methods)

    def class_of(self, problem: Any) -> type | None:
        """Return the class whose solves the problem has, unless it overrides them."""
        return next((each for each in self.problem_classes if isinstance(problem, each)), None)

    # Vectors. A state may be one for each time, or of a class of the user's.

    @abstractmethod
    def parts(self, state: Any) -> list[Any] | None:
        """Return the plain vectors of a state, if they can be told."""

    @abstractmethod
    def zeroed(self, state: Any) -> Any: ...

    @abstractmethod
    def negated(self, state: Any) -> Any: ...

    @abstractmethod
    def add(self, state: Any, factor: float, other: Any) -> None: ...

    def solved(self, state: Any) -> Any:
        """Make what a solve has written ready for use; raise if the solve failed in silence."""
        return state

    def new_vectors(self) -> list[Any]:
        return [*map(self.model.generate_vector, (STATE, PARAMETER, ADJOINT))]

    def levels(self, state: Any) -> Array:
        """Return a stock state as (levels, local unknowns)."""
        return np.array([*map(self.values, self.parts(state) or [])])

    def put_levels(self, state: Any, levels: Array) -> None:
        for vector, values in zip(self.parts(state) or [], levels, strict=True):
            self.fill(vector, values)

    # The model's own solves.

    @abstractmethod
    def guarded(self) -> AbstractContextManager[None]:
        """Return the context in which the model may be called, and which leaves no trace."""

    def adjoint_repaired(self) -> AbstractContextManager[None]:
        return nullcontext()

    def first_guess(self) -> Any:
        """Return the state from which the problem wants each forward solve to start, if any."""
        return None

    def start_of(self, problem: Any, x: list[Any]) -> Array | None:
        """Return the state from which a stock `solveFwd` would start, given these vectors."""
        return None if problem.is_fwd_linear else self.values(x[STATE])

    @abstractmethod
    def has_incremental_solves(self) -> bool:
        """Say whether everything that a Gauss-Newton action calls is written."""

    def unlinearised(self) -> dict[str, Any]:
        """Return the attributes with which the problem linearises into new matrices."""
        return {}

    def point_solvers_at_matrices(self) -> None:
        """Give the incremental solvers, which may be the user's, the matrices now in place."""
        if self.class_of(self.problem):
            for names in (("solver_fwd_inc", "A"), ("solver_adj_inc", "At")):
                solver, matrix = (getattr(self.problem, name, None) for name in names)
                if solver is not None and matrix is not None:
                    self._set_operator(solver, matrix)

    @abstractmethod
    def _set_operator(self, solver: Any, matrix: Any) -> None: ...

    # Accelerated solves.

    @abstractmethod
    def copied_misfit(self, misfit: Any, equations: Equations) -> ArrayMisfit | None:
        """Return a quicker copy of a stock misfit that is not at points, if there is one."""

    def has_form_misfit(self) -> bool:
        """Say whether that copy is read from a form, so that equal states do not vouch for it."""
        return False

    def has_stock_hessian(self) -> bool:
        kind = self.class_of(self.problem) or type(None)
        is_own = overrides(self.problem, kind, PROBLEM_HESSIAN_METHODS)
        return not is_own and self.is_stock(MODEL_HESSIAN_METHODS)

    def unsuitable_solver(self, problem: Any) -> str | None:
        """Say why a factor of ours may not replace the problem's linear solvers."""
        n_unknowns, dimension, _ = self.sizes(problem.Vh[STATE])
        for name, is_iterative in self._linear_solvers(problem).items():
            if is_iterative is None:
                kind = type(getattr(problem, name)).__name__
                return f"problem.{name} is a {kind}, which may do more than solve"
            if is_iterative and not factor_fits(dimension, n_unknowns):
                return f"its Krylov solver suits {n_unknowns:,} unknowns better than a factor does"
        return None

    @abstractmethod
    def _linear_solvers(self, problem: Any) -> dict[str, bool | None]:
        """Say of each, by its attribute, whether it is iterative; None for an unknown class."""

    def unsuitable_newton(self, problem: Any) -> str | None:
        return None

    def is_exact(self, problem: Any) -> bool:
        """Say whether the stock solves reach rounding, while `comparing`."""
        return True

    def corrected_states(self, solver: Solver, parameter: Any) -> Array | None:
        """Return the solver's last states, after a Newton step on a stock problem's residuals."""
        return None

    def comparing(self, problems: Sequence[Any]) -> AbstractContextManager[object]:
        """Return the context of a comparison."""
        return nullcontext()

    @abstractmethod
    def sizes(self, space: Any) -> tuple[int, int, int]:
        """Return a space's unknowns, and its mesh's dimension and vertices, over all processes."""
