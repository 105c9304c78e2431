"""hIPPYlib's elliptic priors at other correlation lengths, as linear maps L of their draws.

The priors' operator is A = γK + δM + βB, with stiffness K, mass M and the Robin boundary's mass B.
At ρ times the length it is γK + δM/ρ² + βB/ρ, as hIPPYlib would build it. The draws are also
divided by ρ^ν, with the Matérn smoothness ν, which keeps their variance away from the boundary.
"""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from numpy.polynomial import chebyshev
from petsc4py import PETSc

from ...common import Array, InputError
from .accelerated.prior import TunedPrior
from .factors import Cholesky, PetscFactor, petsc_matrix, scipy_matrix
from .vectors import multiply_rows

FIT = 1e-7
"""How closely constant δ and β must explain the operator's row sums, which carry K's rounding."""
DIGITS = 23.0
"""Chebyshev series are cut where their terms have fallen by e²³ = 10¹⁰."""
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


def length_family(prior: Any) -> BiLaplacianFamily | LaplacianFamily:
    """Return the maps L, which act on rows in dolfin's local order."""
    accelerated = isinstance(prior, TunedPrior)
    stock = next(
        (k for k in (hp.SqrtPrecisionPDE_Prior, hp.LaplacianPrior) if type(prior) is k), None
    )
    if stock is hp.SqrtPrecisionPDE_Prior or (accelerated and prior._squared):
        return BiLaplacianFamily(_Operator(prior.Vh, prior.A, prior.M))
    if stock or accelerated:
        return LaplacianFamily(_Operator(prior.Vh, prior.A if accelerated else prior.R, prior.M))
    raise InputError(
        "an unknown correlation length needs a LaplacianPrior or a BiLaplacianPrior, not a "
        f"{type(prior).__name__}."
    )


class BiLaplacianFamily:
    """The covariance is A⁻¹MA⁻¹, so L = A(ρ)⁻¹ A / ρ^ν: one factorisation for each ρ."""

    def __init__(self, operator: _Operator) -> None:
        self._operator, self._smoothness = operator, 2 - operator.dimension / 2

    def apply(self, log_length: float, rows: Array) -> Array:
        solved = self._operator.solve(log_length, _times(self._operator.stated, rows))
        return solved * np.exp(-self._smoothness * log_length)

    def transposed(self, log_length: float, rows: Array) -> Array:
        product = _times(self._operator.stated, self._operator.solve(log_length, rows))
        return product * np.exp(-self._smoothness * log_length)

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        operator = self._operator
        solved = operator.solve(0.0, rows)
        product = rows + np.expm1(-2 * log_length) * _times(operator.reaction, solved)
        product += np.expm1(-log_length) * _times(operator.robin, solved)
        return product * np.exp(self._smoothness * log_length)

    def derivative(self, log_length: float, rows: Array) -> Array:
        operator, image = self._operator, self.apply(log_length, rows)
        load = 2 * np.exp(-2 * log_length) * _times(operator.reaction, image)
        load += np.exp(-log_length) * _times(operator.robin, image)
        return operator.solve(log_length, load) - self._smoothness * image


class LaplacianFamily:
    """The covariance is A⁻¹, so L = (I - S + S/ρ²)^(-1/2) / ρ^ν, with S = A⁻¹δM.

    S has its spectrum in [0, 1] on every mesh, so the degree of a Chebyshev series in it depends on
    ρ alone. In two and three dimensions the variance is infinite, and γ is kept instead.
    """

    def __init__(self, operator: _Operator) -> None:
        self._operator, self._smoothness = operator, max(1 - operator.dimension / 2, 0.0)

    def apply(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[0], self._smooth, rows)

    def transposed(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[0], self._smooth_transposed, rows)

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[2], self._smooth_transposed, rows)

    def derivative(self, log_length: float, rows: Array) -> Array:
        return _series(self._coefficients(log_length)[1], self._smooth, rows)

    def _smooth(self, rows: Array) -> Array:
        return self._operator.solve(0.0, _times(self._operator.reaction, rows))

    def _smooth_transposed(self, rows: Array) -> Array:
        return _times(self._operator.reaction, self._operator.solve(0.0, rows))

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


class _Operator:
    """A(ρ), taken apart from the assembled A: a prior does not keep its coefficients."""

    def __init__(self, space: Any, stated: Any, mass: Any) -> None:
        self.dimension, self.stated = space.mesh().topology().dim(), stated
        boundary = dl.assemble(dl.inner(dl.TrialFunction(space), dl.TestFunction(space)) * dl.ds)
        delta, beta = _constant_coefficients(stated, mass, boundary)
        self.reaction, self.robin = mass * delta, boundary * beta
        self._matrix, self._log_length = stated.copy(), np.nan
        self._cholesky, self._factor = Cholesky.analyse(stated), PetscFactor(self._matrix)

    def solve(self, log_length: float, rows: Array) -> Array:
        if log_length != self._log_length:
            self._factorise(log_length)
        if self._cholesky is not None:
            return self._cholesky.solve(rows)
        # Row by row: only a solve for one vector makes PETSc take up new values.
        return np.array([self._factor.solve(row) for row in rows])

    def _factorise(self, log_length: float) -> None:
        self._log_length = np.nan
        self._matrix.zero()
        shares = (1.0, np.expm1(-2 * log_length), np.expm1(-log_length))
        for share, term in zip(shares, (self.stated, self.reaction, self.robin), strict=True):
            petsc_matrix(self._matrix).axpy(share, petsc_matrix(term), _SUBSET)
        if self._cholesky is None:
            self._factor.update()
        elif not self._cholesky.update(scipy_matrix(self._matrix).data):
            raise np.linalg.LinAlgError("the prior's operator is singular at this length")
        self._log_length = log_length


def _constant_coefficients(stated: Any, mass: Any, boundary: Any) -> tuple[float, float]:
    """Return δ and β. K has constants in its kernel, so the row sums of A are those of δM + βB."""
    comm, ones = stated.mpi_comm(), np.ones((1, np.ptp(stated.local_range(0))))
    sums = np.vstack([_times(each, ones) for each in (mass, boundary, stated)])
    gram = comm.allreduce(sums @ sums.T)
    delta, beta = np.linalg.solve(gram[:2, :2], gram[:2, 2])
    left = comm.allreduce(np.sum((sums[2] - delta * sums[0] - beta * sums[1]) ** 2))
    if not (delta > 0 and left <= FIT**2 * gram[2, 2]):
        raise InputError(
            "the prior has no one correlation length to scale: its delta, or its Robin "
            "coefficient, is not the same everywhere and in every component."
        )
    return float(delta), float(beta)


def _times(matrix: Any, rows: Array) -> Array:
    return multiply_rows(petsc_matrix(matrix), rows)
