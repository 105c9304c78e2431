"""Elliptic priors, applied with a direct solver to many vectors at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ....common import Array
from ..factors import PetscFactor, analysed, multiply_rows, scipy_matrix

_EXACT_VARIANCE_FLOPS = 3e9
"""With a costlier factor, the exact variance takes longer than an estimate from draws."""
_POWER_ITERATIONS = 20
"""Enough for the size of the smallest eigenvalue, which is all that is needed of it."""
_RELATIVE_SHIFT = 1e-3
"""A central difference over this share of the smallest eigenvalue is right to 1e-6."""


class EllipticOperators:
    """The precision is A or, if `squared`, A M⁻¹ A. A draw is A⁻¹ `root` times white noise."""

    def __init__(self, operator: Any, mass: Any, root: Any, squared: bool) -> None:
        self._operator, self._mass, self._root, self._squared = operator, mass, root, squared
        self._solve = _direct_solver(operator)

    @cached_property
    def _solve_mass(self) -> Callable[[Array], Array]:
        return _direct_solver(self._mass)

    def draw_rows(self, noise: Array) -> Array:
        """Turn rows of white noise into draws about zero."""
        return self._solve(multiply_rows(self._root, noise))

    def covariance_rows(self, rows: Array) -> Array:
        rows = self._solve(rows)
        return self._solve(multiply_rows(self._mass, rows)) if self._squared else rows

    def precision_rows(self, rows: Array) -> Array:
        rows = multiply_rows(self._operator, rows)
        return multiply_rows(self._operator, self._solve_mass(rows)) if self._squared else rows

    def exact_variance(self) -> Array | None:
        """Return the pointwise variance for a few factorisations' work; None if too large."""
        factor = analysed(self._operator)
        if factor is None or factor.flops > _EXACT_VARIANCE_FLOPS:
            return None
        a, mass = scipy_matrix(self._operator), scipy_matrix(self._mass)
        rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        mass_values = np.asarray(mass[rows, a.indices]).ravel()

        def diagonal(shift: float) -> Array:
            definite = factor.cholesky(a.data + shift * mass_values)
            return factor.inverse_diagonal() if definite else np.full(a.shape[0], np.nan)

        variance = diagonal(0.0)
        if self._squared and np.isfinite(variance).all():
            # A⁻¹ M A⁻¹ is minus the derivative of (A + tM)⁻¹; t is small beside A's spectrum.
            mode = 1.0 + np.cos(np.arange(a.shape[0]))
            for _ in range(_POWER_ITERATIONS):
                mode = factor.solve(mass @ (mode / np.linalg.norm(mode)))
            shift = _RELATIVE_SHIFT / float(np.linalg.norm(mode))
            variance = (diagonal(-shift) - diagonal(shift)) / (2 * shift)
        return variance if np.isfinite(variance).all() else None


def _direct_solver(matrix: Any) -> Callable[[Array], Array]:
    factor = analysed(matrix)
    if factor is not None and factor.cholesky(scipy_matrix(matrix).data):
        return factor.solve
    general = PetscFactor(matrix)
    general.update()
    return general.solve
