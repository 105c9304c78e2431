"""A sparse factor that keeps its symbolic analysis when the values change."""

from __future__ import annotations

import ctypes
import weakref
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..common import Array
from . import native
from .ordering import candidate_orders, constraints_last

SYMMETRY = 1e-13
"""Assembly leaves a symmetric form's matrix less asymmetric than this, by rounding."""
_TALLEST_FRONT = 6000
"""Such a front takes 300 MB, and its factor gigabytes: MUMPS manages that memory better."""

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_SIGNATURES: native.Signatures = {
    "factor_create": (_POINTER, [_INT, _POINTER, _POINTER, _POINTER]),
    "factor_destroy": (None, [_POINTER]),
    "factor_flops": (ctypes.c_double, [_POINTER]),
    "factor_tallest_front": (_INT, [_POINTER]),
    "factor_update": (_INT, [_POINTER, _POINTER]),
    "factor_update_lu": (_INT, [_POINTER] * 3),
    "factor_substitute": (None, [_POINTER, _INT, _INT, _INT, _POINTER, _POINTER]),
    "lane_count": (_INT, []),
    "factor_update_several": (None, [_POINTER, _INT, _POINTER, _POINTER, ctypes.c_double]),
    "factor_substitute_several": (None, [_POINTER, _INT, _POINTER, _POINTER]),
    "factor_inverse_diagonal": (None, [_POINTER, _POINTER]),
    "matrix_is_symmetric": (_INT, [_INT, _POINTER, _POINTER, _POINTER, ctypes.c_double]),
}


def mirror_entries(pattern: scipy.sparse.csr_matrix) -> Array | None:
    """Return the index of the entry across the diagonal from each; None if some have none."""
    numbered = (np.arange(pattern.nnz, dtype=np.intc), pattern.indices, pattern.indptr)
    turned = scipy.sparse.csr_matrix(numbered, shape=pattern.shape).T.tocsr()
    same = np.array_equal(turned.indptr, pattern.indptr)
    return turned.data if same and np.array_equal(turned.indices, pattern.indices) else None


def is_symmetric(matrix: scipy.sparse.csr_matrix, mirror: Array) -> bool:
    arrays = (np.asarray(matrix.indptr, np.intc), matrix.data, mirror)
    pointers = (array.ctypes.data for array in arrays)
    return bool(library().matrix_is_symmetric(matrix.shape[0], *pointers, SYMMETRY))


@cache
def library() -> Any:
    """Return the compiled factor; or None, with a warning, if that fails."""
    return native.load_or_warn(native.source(Path(__file__).with_name("cholesky.cpp")), _SIGNATURES)


def lane_count() -> int:
    """Return how many numbers one instruction of this processor works on."""
    return int(library().lane_count())


def lane_zeros(size: int) -> Array:
    """Return an array (size, lanes), none of whose rows straddles two cache lines."""
    width = lane_count()
    store = np.zeros((size + 1) * width)
    first = -store.ctypes.data // 8 % width
    return store[first : first + size * width].reshape(size, width)


class Multifrontal:
    """The serial Cholesky or LU factor of matrices that share one symmetric pattern."""

    def __init__(self, pattern: scipy.sparse.csr_matrix, order: Array) -> None:
        compiled = self._library = library()
        self._size, self._mirror = pattern.shape[0], mirror_entries(pattern)
        arrays = [
            np.ascontiguousarray(a, np.intc) for a in (pattern.indptr, pattern.indices, order)
        ]
        self._handle = compiled.factor_create(self._size, *(a.ctypes.data for a in arrays))
        weakref.finalize(self, compiled.factor_destroy, self._handle)
        self.flops = compiled.factor_flops(self._handle)
        self.tallest_front = compiled.factor_tallest_front(self._handle)

    @classmethod
    def analyse(cls, matrix: scipy.sparse.csr_matrix) -> Multifrontal | None:
        """Choose the order that takes least work; return None where PETSc is the better solver."""
        if library() is None:
            return None
        constraints, factors = matrix.diagonal() == 0, []
        for order in candidate_orders(matrix):
            if constraints.any():
                order = constraints_last(order, matrix, constraints)
            factors.append(cls(matrix, order))
        best = min(factors, key=lambda factor: factor.flops)
        return best if best.tallest_front <= _TALLEST_FRONT else None

    def cholesky(self, values: Array) -> bool:
        """Factorise a symmetric matrix; return whether it is positive definite."""
        values = np.ascontiguousarray(values, float)
        return bool(self._library.factor_update(self._handle, values.ctypes.data))

    def lu(self, values: Array) -> bool:
        """Factorise without pivoting, so check each solution; return whether no pivot was zero."""
        if self._mirror is None:
            return False
        values = np.ascontiguousarray(values, float)
        pointers = (values.ctypes.data, self._mirror.ctypes.data)
        return bool(self._library.factor_update_lu(self._handle, *pointers))

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """Solve for one right-hand side, or for each row; rows in Fortran order are quickest."""
        interleaved = not rows.flags.c_contiguous
        rows = np.asarray(rows, float, order="F" if interleaved else "C")
        out, count = np.empty_like(rows), rows.size // self._size
        self._library.factor_substitute(
            self._handle, transpose, interleaved, count, rows.ctypes.data, out.ctypes.data
        )
        return out

    def factorise_several(self, values: Array, by_lu: bool, is_symmetric: bool = False) -> None:
        """Factorise a matrix in each lane; one that has no such factor gives NaN from then on."""
        assert self._mirror is not None
        values = np.ascontiguousarray(values, float)
        mirror = None if is_symmetric and not by_lu else self._mirror.ctypes.data
        self._library.factor_update_several(
            self._handle, 1 + by_lu, values.ctypes.data, mirror, SYMMETRY
        )

    def solve_several(self, loads: Array, transpose: bool = False) -> Array:
        """Solve with each of those, for the load in its lane."""
        loads = np.ascontiguousarray(loads, float)
        out = np.empty_like(loads)
        self._library.factor_substitute_several(
            self._handle, transpose, loads.ctypes.data, out.ctypes.data
        )
        return out

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse, after `cholesky`."""
        out = np.empty(self._size)
        self._library.factor_inverse_diagonal(self._handle, out.ctypes.data)
        return out
