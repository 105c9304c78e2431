"""Elliptic priors at other correlation lengths, as linear maps L of their draws.

The priors' operator is A = γK + δM + βB, with stiffness K, mass M and the Robin boundary's mass B.
At ρ times the length it is γK + δM/ρ² + βB/ρ, as hIPPYlib would build it. The draws are also
divided by ρ^ν, with the Matérn smoothness ν, which keeps their variance away from the boundary.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from petsc4py import PETSc

from ...common import Array, InputError
from ...model.prior import Stretch
from .factors import PetscFactor, analysed, multiply_rows, scipy_matrix
from .space import MeshSpace

FIT = 1e-7
"""How closely constant δ and β must explain the operator's row sums, which carry K's rounding."""
DIGITS = 23.0
"""Chebyshev series are cut where their terms have fallen by e²³ = 10¹⁰."""
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class BiLaplacianStretch(Stretch):
    """The covariance is A⁻¹MA⁻¹, so L = A(ρ)⁻¹ A / ρ^ν: one factorisation for each ρ."""

    def __init__(self, operator: EllipticOperator) -> None:
        self._operator, self._smoothness = operator, 2 - operator.dimension / 2

    def apply(self, log_length: float, rows: Array) -> Array:
        solved = self._operator.solve(log_length, self._operator.stated(rows))
        return solved * np.exp(-self._smoothness * log_length)

    def transposed(self, log_length: float, rows: Array) -> Array:
        product = self._operator.stated(self._operator.solve(log_length, rows))
        return product * np.exp(-self._smoothness * log_length)

    def inverse(self, log_length: float, rows: Array) -> Array:
        change = self._operator.solve(0.0, self._change(log_length, rows))
        return (rows + change) * np.exp(self._smoothness * log_length)

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        change = self._change(log_length, self._operator.solve(0.0, rows))
        return (rows + change) * np.exp(self._smoothness * log_length)

    def _change(self, log_length: float, rows: Array) -> Array:
        """Apply A(ρ) - A."""
        product = np.expm1(-2 * log_length) * self._operator.reaction(rows)
        return product + np.expm1(-log_length) * self._operator.robin(rows)

    def derivative(self, log_length: float, rows: Array) -> Array:
        operator, image = self._operator, self.apply(log_length, rows)
        load = 2 * np.exp(-2 * log_length) * operator.reaction(image)
        load += np.exp(-log_length) * operator.robin(image)
        return operator.solve(log_length, load) - self._smoothness * image


class LaplacianStretch(Stretch):
    """The covariance is A⁻¹, so L = (I - S + S/ρ²)^(-1/2) / ρ^ν, with S = A⁻¹δM.

    S has its spectrum in [0, 1] on every mesh, so the degree of a Chebyshev series in it depends on
    ρ alone. In two and three dimensions the variance is infinite, and γ is kept instead.
    """

    def __init__(self, operator: EllipticOperator) -> None:
        self._operator, self._smoothness = operator, max(1 - operator.dimension / 2, 0.0)

    def apply(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[0], self._smooth, rows)

    def transposed(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[0], self._smooth_transposed, rows)

    def inverse(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[2], self._smooth, rows)

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[2], self._smooth_transposed, rows)

    def derivative(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[1], self._smooth, rows)

    def _smooth(self, rows: Array) -> Array:
        return self._operator.solve(0.0, self._operator.reaction(rows))

    def _smooth_transposed(self, rows: Array) -> Array:
        return self._operator.reaction(self._operator.solve(0.0, rows))

    def _coefficients(self, log_length: float) -> Array:
        """Return the series of L, of its derivative and of its inverse, in 2S - I."""
        decay = np.tanh(max(abs(log_length), 1e-3) / 2)  # Of each term against the one before.

        def both(t: Array) -> Array:
            shrunk = (t + 1) / 2 * np.exp(-2 * log_length)
            base = (1 - t) / 2 + shrunk
            value = base**-0.5 * np.exp(-self._smoothness * log_length)
            return np.column_stack([value, value * (shrunk / base - self._smoothness), 1 / value])

        return chebyshev.chebinterpolate(both, 2 + int(DIGITS / -np.log(decay))).T


def _series(coefficients: Array, operator: Any, rows: Array) -> Array:
    """Sum a Chebyshev series in 2 `operator` - I, by Clenshaw's recurrence."""
    later, last = coefficients[-1] * rows, np.zeros(rows.shape)
    for coefficient in coefficients[-2:0:-1]:
        later, last = coefficient * rows + 4 * operator(later) - 2 * later - last, later
    return coefficients[0] * rows + 2 * operator(later) - later - last


class EllipticOperator:
    """A(ρ), taken apart from the assembled A: a prior does not keep its coefficients."""

    def __init__(self, space: MeshSpace, dimension: int, stated: Any, mass: Any) -> None:
        self.dimension, self._space, boundary = dimension, space, space.gram_matrix("ds")
        delta, beta = _constant_coefficients(stated, mass, boundary)
        self._terms = stated, mass * delta, boundary * beta
        self.stated, self.reaction, self.robin = (partial(space.times, m) for m in self._terms)
        self._matrix, self._log_length = stated.copy(), np.nan
        self._cholesky, self._factor = analysed(stated), PetscFactor(self._matrix)

    def solve(self, log_length: float, rows: Array) -> Array:
        if len(rows) == 0:
            return rows
        if log_length != self._log_length:
            self._factorise(log_length)
        factor = self._cholesky or self._factor
        return self._space.from_dolfin(factor.solve(self._space.to_dolfin(rows)))

    def _factorise(self, log_length: float) -> None:
        self._log_length = np.nan
        self._matrix.zeroEntries()
        shares = (1.0, np.expm1(-2 * log_length), np.expm1(-log_length))
        for share, term in zip(shares, self._terms, strict=True):
            self._matrix.axpy(share, term, _SUBSET)
        if self._cholesky is None:
            self._factor.update()
        elif not self._cholesky.cholesky(scipy_matrix(self._matrix).data):
            raise np.linalg.LinAlgError("the prior's operator is singular at this length")
        self._log_length = log_length


def _constant_coefficients(stated: Any, mass: Any, boundary: Any) -> tuple[float, float]:
    """Return δ and β. K has constants in its kernel, so the row sums of A are those of δM + βB."""
    comm, ones = stated.getComm().tompi4py(), np.ones((1, stated.getLocalSize()[0]))
    sums = np.vstack([multiply_rows(each, ones) for each in (mass, boundary, stated)])
    gram = comm.allreduce(sums @ sums.T)
    delta, beta = np.linalg.solve(gram[:2, :2], gram[:2, 2])
    left = comm.allreduce(np.sum((sums[2] - delta * sums[0] - beta * sums[1]) ** 2))
    if not (delta > 0 and left <= FIT**2 * gram[2, 2]):
        raise InputError(
            "the prior has no one correlation length to scale: its delta, or its Robin "
            "coefficient, is not the same everywhere and in every component."
        )
    return float(delta), float(beta)
