"""Elliptic priors, applied with a direct solver to many vectors at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ....common import Array
from ....sparse.factor import Multifrontal
from ..factors import PetscFactor, analysed, multiply_rows, scipy_matrix

_POWER_ITERATIONS = 20
"""Enough for the size of the smallest eigenvalue, which is all that is needed of it."""
_RELATIVE_SHIFT = 1e-3
"""A central difference over this share of the smallest eigenvalue is right to 1e-6."""


class EllipticOperators:
    """The precision is A or, if `squared`, A M⁻¹ A. A draw is A⁻¹ `root` times white noise."""

    def __init__(self, operator: Any, mass: Any, root: Any, squared: bool) -> None:
        self._operator, self._mass, self._root, self._squared = operator, mass, root, squared
        self._factor = _factor_of(operator)
        self._solve = self._factor.solve

    @cached_property
    def _solve_mass(self) -> Callable[[Array], Array]:
        return _factor_of(self._mass).solve

    def draw_rows(self, noise: Iterable[Array]) -> Array:
        """Turn rows of white noise into draws about zero."""
        return self._solve(np.vstack([multiply_rows(self._root, row[None]) for row in noise]))

    def covariance_rows(self, rows: Array) -> Array:
        rows = self._solve(rows)
        return self._solve(multiply_rows(self._mass, rows)) if self._squared else rows

    def precision_rows(self, rows: Array) -> Array:
        rows = multiply_rows(self._operator, rows)
        return multiply_rows(self._operator, self._solve_mass(rows)) if self._squared else rows

    def exact_variance(self) -> Array | None:
        """Return the pointwise variance by selected inversion; None if the factor is PETSc's."""
        if not isinstance(factor := self._factor, Multifrontal):
            return None
        if not self._squared:
            return factor.inverse_diagonal()
        a, mass = scipy_matrix(self._operator), scipy_matrix(self._mass)
        rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        mass_values = np.asarray(mass[rows, a.indices]).ravel()

        def diagonal(shift: float) -> Array:
            definite = factor.cholesky(a.data + shift * mass_values)
            return factor.inverse_diagonal() if definite else np.full(a.shape[0], np.nan)

        # A⁻¹ M A⁻¹ is minus the derivative of (A + tM)⁻¹; t is small beside A's spectrum.
        mode = 1.0 + np.cos(np.arange(a.shape[0]))
        for _ in range(_POWER_ITERATIONS):
            mode = factor.solve(mass @ (mode / np.linalg.norm(mode)))
        shift = _RELATIVE_SHIFT / float(np.linalg.norm(mode))
        try:
            variance = (diagonal(-shift) - diagonal(shift)) / (2 * shift)
        finally:
            factor.cholesky(a.data)
        return variance if np.isfinite(variance).all() else None


def _factor_of(matrix: Any) -> Multifrontal | PetscFactor:
    factor = analysed(matrix)
    if factor is not None and factor.cholesky(scipy_matrix(matrix).data):
        return factor
    general = PetscFactor(matrix)
    general.update()
    return general
