"""Tell a solve that failed at some parameter from a fault in the model."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common import InputError

_SOLVER_COMPLAINTS = ("converge", "diverge", "unable to solve", "singular", "zero pivot")
_CONVERGENCE_ERRORS = {"ModelConvergenceError", "SNESConvergenceError"}
"""By name, since not every version of hIPPYlib has them."""
_PETSC_BREAKDOWNS = {71, 72, 76, 77, 81, 82, 91}
"""Zero pivots, overflow, no convergence, and what MUMPS (76) and multigrid (77) make of those."""
_THREADS_CHANGED = -58
"""An error code of MUMPS, from version 5.7."""


def is_failed_solve(error: Exception) -> bool:
    """Say whether an error comes from the parameter's values, and not from a fault in the model."""
    if isinstance(error, (ArithmeticError, np.linalg.LinAlgError)):
        return True
    if _CONVERGENCE_ERRORS & {kind.__name__ for kind in type(error).__mro__}:
        return True
    if isinstance(error, PETSc.Error) and error.ierr in _PETSC_BREAKDOWNS:
        return True
    if not isinstance(error, (RuntimeError, PETSc.Error)):
        return False
    text = str(error).lower()
    code = re.search(r"petsc function '(?:ksp|pc|snes).*?error code is: (\d+)", text, re.DOTALL)
    if code is not None and int(code[1]) in _PETSC_BREAKDOWNS:
        return True
    return any(word in text for word in _SOLVER_COMPLAINTS)


def check_threads(preconditioner: Any) -> None:
    """Refuse a preconditioner whose failure no other parameter would cure."""
    with suppress(PETSc.Error):  # It may have no factor yet.
        is_mumps = preconditioner.getFactorSolverType() == "mumps"
        if is_mumps and preconditioner.getFactorMatrix().getMumpsInfog(1) == _THREADS_CHANGED:
            raise InputError(
                "the model holds a MUMPS factor that was made with several threads, and MUMPS "
                "refuses it now that `sample` has limited them. Set OMP_NUM_THREADS=1 before "
                "Python starts."
            )
