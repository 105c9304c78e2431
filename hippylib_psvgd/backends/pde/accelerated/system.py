"""A linear system under Dirichlet conditions, whose one factor serves forward and adjoint solves.

Which solver runs depends on the present matrix alone, never on earlier ones.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ....common import Array
from ....sparse.factor import SYMMETRY, Multifrontal, is_symmetric, mirror_entries
from ....sparse.factor import library as factor_library
from ..factors import PetscFactor
from .assembly import Assembly
from .forms import Form
from .matrices import PetscMatrix, SerialMatrix

_WORTH_DROPPING = 0.3
"""The share of zeros, as between uncoupled components, that repays taking them out."""
_BACKWARD_ERROR = 1e-13
"""A solution without pivoting is kept once it solves a system this close to the true one."""
_REFINEMENTS = 3
"""Each gains as many digits as the first solve did, so more would not help."""
_KRYLOV_SOLVE = 6000.0
"""A Krylov solve takes about as long as this many flops of a factor for each matrix entry."""


class LinearSystem(Protocol):
    method: str
    """How the system is solved, in a few words."""

    def assemble(self, form: Form) -> None: ...

    def coupling(self, wall_values: Array) -> Array | float:
        """Return the matrix times a vector that has these values on the walls and none inside."""

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """Solve for one right-hand side or for each row, having set them to zero on the walls."""


def linear_system(
    form: Form, assembly: Assembly, walls: Array, n_solves: int, iterative: bool
) -> LinearSystem:
    """Choose a solver for matrices like the form's present one, each to serve `n_solves` solves.

    `walls` holds the local indices of the unknowns that Dirichlet conditions fix.
    """
    serial = assembly.comm.size == 1
    if serial and not iterative and factor_library() is not None:
        matrix = SerialMatrix(form, assembly)
        if (mirror := mirror_entries(matrix.csr)) is not None:
            return SerialSystem(form, matrix, mirror, walls, n_solves)
    return PetscSystem(form, walls, iterative)


class PetscSystem:
    def __init__(self, form: Form, walls: Array, iterative: bool) -> None:
        self._matrix, self._walls = PetscMatrix(form), walls
        self._inner = self._matrix.mat.duplicate()
        self._inner.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._global_walls = (walls + self._inner.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._factor = PetscFactor(self._inner, ("gamg", "bjacobi") if iterative else None)
        self.method = "PETSc's Krylov solver" if iterative else "PETSc's direct solver"

    def assemble(self, form: Form) -> None:
        self._matrix.assemble(form)
        self._matrix.mat.copy(self._inner, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        # A diagonal on the matrix's own scale, so that it hides no asymmetry.
        size = self._inner.norm(PETSc.NormType.FROBENIUS) / np.sqrt(self._inner.getSize()[0])
        if not 0 < size < np.inf:
            raise np.linalg.LinAlgError("the matrix is zero or not finite")
        self._inner.zeroRowsColumns(self._global_walls, size)
        self._factor.update()

    def coupling(self, wall_values: Array) -> Array | float:
        lift = np.zeros((1, self._inner.getLocalSize()[1]))
        lift[0, self._walls] = wall_values
        return self._matrix.apply(lift)[0]

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        rows[..., self._walls] = 0.0
        return self._factor.solve(rows, transpose)


class SerialSystem:
    """Cholesky's factor where the matrix has one, else LU without pivoting, else PETSc's LU.

    Where a factor would take longer, as in 3-D, single solves first try a Krylov method.
    """

    def __init__(
        self, form: Form, matrix: SerialMatrix, mirror: Array, walls: Array, n_solves: int
    ) -> None:
        self._matrix, self._mirror, self._walls = matrix, mirror, walls
        csr = self._csr = self.pattern = matrix.csr
        rows = np.repeat(np.arange(csr.shape[0], dtype=np.intc), np.diff(csr.indptr))
        on_wall = np.isin(np.arange(csr.shape[0]), walls)
        self._cut = np.flatnonzero(on_wall[rows] | on_wall[csr.indices])
        self._identity = (rows == csr.indices)[self._cut].astype(float)
        self._coupled = np.flatnonzero(~on_wall[rows] & on_wall[csr.indices])
        self._coupled_rows = rows[self._coupled]
        self._coupled_walls = np.searchsorted(walls, csr.indices[self._coupled])
        self._own_adjoint: dict[Form, bool] = {}

        self.assemble(form)
        diagonals = np.flatnonzero(rows == csr.indices).astype(np.intc)[rows]
        zero = _is_rounding(csr.data, csr.data[diagonals])
        zero &= zero[mirror] & (rows != csr.indices)
        drop = zero.mean() >= _WORTH_DROPPING or not csr.diagonal().all()
        self._kept, self._dropped = np.flatnonzero(~zero), np.flatnonzero(zero & drop)
        self._beside_dropped = diagonals[self._dropped]
        self._factor = Multifrontal.analyse(self._compact() if len(self._dropped) else csr)
        flops = np.inf if self._factor is None else self._factor.flops
        self._krylov_first = bool(
            flops > _KRYLOV_SOLVE * n_solves * csr.nnz and (csr.diagonal() > 0).all()
        )
        # A Cholesky factor fails late, so it is not tried on forms that are seen to be indefinite.
        self._may_be_definite = True
        if self._symmetric and self._factor is not None and not self._krylov_first:
            self._may_be_definite = self._factor.cholesky(self._factor_values())
        self.method = "Cholesky" if self._symmetric and self._may_be_definite else "LU"
        if self._krylov_first:
            self.method = "conjugate gradients" if self._symmetric else "GMRES"
        elif self._factor is None:
            self.method = "PETSc's direct solver"

    def assemble(self, form: Form) -> None:
        self._matrix.assemble(form)
        values = self._csr.data
        self._coupled_values = values[self._coupled]
        values[self._cut] = self._identity
        if form not in self._own_adjoint:
            self._own_adjoint[form] = form.is_own_adjoint()
        self._symmetric = self._own_adjoint[form] or is_symmetric(self._csr, self._mirror)
        self._direct: Callable[[Array, bool], Array] | None = None
        self._petsc_is_current, self._krylov_failed = False, False

    def coupling(self, wall_values: Array) -> Array | float:
        if not wall_values.any():
            return 0.0
        terms = self._coupled_values * wall_values[self._coupled_walls]
        return np.bincount(self._coupled_rows, terms, self._csr.shape[0])

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        rows[..., self._walls] = 0.0
        if self._krylov_first and (rows.ndim == 1 or self._factor is None):
            if not self._krylov_failed:
                self._update_petsc(rows)
                with suppress(np.linalg.LinAlgError):
                    return self._krylov.solve(rows, transpose)
            self._krylov_failed = True
        if self._direct is None:
            self._direct = self._factorise()
        return self._direct(rows, transpose)

    def factor_flops(self) -> float:
        """Return the work of the factor; infinite if a `LaneSystem` cannot be made of it."""
        sides = {"Cholesky": 1, "LU": 2}.get(self.method)
        return sides * self._factor.flops if sides and self._factor else np.inf

    def _compact(self) -> scipy.sparse.csr_matrix:
        csr, kept = self._csr, self._kept
        parts = (csr.data[kept], csr.indices[kept], np.searchsorted(kept, csr.indptr))
        return scipy.sparse.csr_matrix(parts, shape=csr.shape)

    def _has_further_entries(self, values: Array) -> bool:
        """Say whether a matrix, or one in any lane, has some where the analysed one had none."""
        if not (dropped := values.take(self._dropped, axis=0)).any():
            return False
        return not _is_rounding(dropped, values.take(self._beside_dropped, axis=0)).all()

    def _factor_values(self) -> Array:
        return self._csr.data[self._kept] if len(self._dropped) else self._csr.data

    @cached_property
    def _full_factor(self) -> Multifrontal | None:
        ones = (np.ones(self._csr.nnz), self._csr.indices, self._csr.indptr)
        return Multifrontal.analyse(scipy.sparse.csr_matrix(ones, shape=self._csr.shape))

    def _factorise(self) -> Callable[[Array, bool], Array]:
        factor, values = self._factor, self._factor_values()
        if self._has_further_entries(self._csr.data):
            factor, values = self._full_factor, self._csr.data
        if factor is None:
            return self._solve_with_pivoting
        if self._symmetric and self._may_be_definite and factor.cholesky(values):
            return factor.solve
        if not factor.lu(values):
            return self._solve_with_pivoting
        row_sizes = np.add.reduceat(np.abs(self._csr.data), self._csr.indptr[:-1])
        return lambda rows, transpose: self._solve_checked(factor, row_sizes, rows, transpose)

    def _solve_checked(
        self, factor: Multifrontal, row_sizes: Array, rows: Array, transpose: bool
    ) -> Array:
        def is_accurate(load: Array, solution: Array) -> bool:
            residual = load - self._matrix.apply(solution, transpose)
            sizes = row_sizes * np.abs(solution).max() + np.abs(load)
            return bool((np.abs(residual) <= _BACKWARD_ERROR * sizes).all())

        # Lost digits are the factor's fault, so one mixture of a block's rows shows them.
        mixture = np.cos(np.arange(rows.size // len(row_sizes)))
        solution, load = factor.solve(rows, transpose), mixture @ np.atleast_2d(rows)
        for _ in range(_REFINEMENTS):
            if is_accurate(load, mixture @ np.atleast_2d(solution)):
                return solution
            solution += factor.solve(rows - self._matrix.apply(solution, transpose), transpose)
        return self._solve_with_pivoting(rows, transpose)

    def _solve_with_pivoting(self, rows: Array, transpose: bool) -> Array:
        self._update_petsc(rows)
        return self._pivoting.solve(rows, transpose)

    def _update_petsc(self, rows: Array) -> None:
        if not (np.isfinite(rows).all() and np.isfinite(self._csr.data).all()):
            raise np.linalg.LinAlgError("the linear system is not finite")
        if not self._petsc_is_current:
            mat, values = self._petsc_copy
            values[:] = self._csr.data
            mat.assemble()
            self._pivoting.update(self._symmetric)
            self._krylov.update(self._symmetric)
            self._petsc_is_current = True

    @cached_property
    def _petsc_copy(self) -> tuple[Any, Array]:
        """A PETSc matrix, and the array that holds its values."""
        csr, values = self._csr, np.zeros(self._csr.nnz)
        arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), values)
        return PETSc.Mat().createAIJWithArrays(csr.shape, arrays, comm=PETSc.COMM_SELF), values

    @cached_property
    def _pivoting(self) -> PetscFactor:
        return PetscFactor(self._petsc_copy[0])

    @cached_property
    def _krylov(self) -> PetscFactor:
        return PetscFactor(self._petsc_copy[0], ("icc", "ilu"))


def _is_rounding(entries: Array, diagonals: Array) -> Array:
    """Entries that cancel, as across a right angle, do so exactly only on some meshes."""
    return np.abs(entries) <= SYMMETRY * np.abs(diagonals)


class LaneSystem:
    """The factor of a matrix in each lane, with the pattern and the analysis of `one`."""

    def __init__(self, one: SerialSystem, loop: Callable[[Form], Callable[[], Array]]) -> None:
        assert one._factor is not None
        self.method, self._one, self._factor, self._loop = one.method, one, one._factor, cache(loop)
        count = len(one._coupled_rows)
        entries = np.ones(count), (one._coupled_rows, np.arange(count))
        self._row_sums = scipy.sparse.csr_matrix(entries, (one.pattern.shape[0], count))

    def assemble(self, form: Form) -> None:
        one, values = self._one, self._loop(form)()
        self._coupled_values = values[one._coupled]
        values[one._cut] = one._identity[:, None]
        if len(one._dropped):
            if one._has_further_entries(values):
                raise np.linalg.LinAlgError(
                    "the matrix has entries where the analysed one had none"
                )
            values = values.take(one._kept, axis=0)
        self._factor.factorise_several(
            values, self.method == "LU", one._own_adjoint.get(form, False)
        )

    def coupling(self, wall_values: Array) -> Array | float:
        if not wall_values.any():
            return 0.0
        return self._row_sums @ (self._coupled_values * wall_values[self._one._coupled_walls])

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        rows[self._one._walls] = 0.0
        return self._factor.solve_several(rows, transpose)
