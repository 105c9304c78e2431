"""dolfin's matrices, as PETSc's and SciPy's."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import scipy.sparse

from ..pde import factors

MATRICES = (dl.Matrix, dl.PETScMatrix)


def petsc_matrix(matrix: Any) -> Any:
    return dl.as_backend_type(matrix).mat()


def scipy_matrix(matrix: Any) -> scipy.sparse.csr_matrix:
    """Copy a serial dolfin matrix, explicit zeros included."""
    return factors.scipy_matrix(petsc_matrix(matrix))
