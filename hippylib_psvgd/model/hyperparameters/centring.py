"""The informed coefficients' Gaussian law given the hyperparameters, under a linearised likelihood.

A field is m = τ L(ρ) y, with y a draw of the stated prior. y has standard normal coefficients c in
a fixed basis, on which the data, with s times the stated noise, bear as exp(-|G c - e|²/2). Given
h = (log τ, log ρ, log s), c then has the precision P = I + GᵀG = R Rᵀ, with R lower triangular, and
the mean μ = P⁻¹ Gᵀ e.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import cho_solve, solve_triangular

from ...common import Array
from ..prior import Stretch
from ..problem import Problem
from ..space import Space
from .linearised import Linearised

LENGTH_OFFSETS = 0.3 * np.arange(-8, 9)
"""G is tabulated at these log ρ about the reference, and taken as constant beyond."""
SPLINE_DEGREE = 5
"""Sharp data need G to three or four digits. Stored checkpoints rest on this degree."""
LEAST_SENSITIVITY = 0.1
"""A direction in which no tabulated G is larger stays out of the basis."""
DEPENDENT = 1e-12
"""A direction whose square is this small beside the largest in a Gram matrix is rounding."""


def inner(space: Space, left: Array, right: Array) -> Array:
    return space.sum(left @ right.T)


def extend_basis(
    space: Space,
    covariance: Callable[[Array], Array],
    basis: Array,
    duals: Array,
    new: Array,
    floor: float,
) -> tuple[Array, Array]:
    """Return orthonormal directions, and their duals, for what the dual rows `new` add to a basis.

    The longest come first, and those shorter than `floor` are left out.
    """
    for again in (False, True):  # The second pass removes what rounding has left of the basis.
        if len(new) == 0:
            return new, new
        new = new - inner(space, new, basis) @ duals
        primal = covariance(new)
        squares, axes = np.linalg.eigh(inner(space, new, primal))
        least = 0.5 if again else max(floor**2, DEPENDENT * squares[-1])
        kept = np.flatnonzero(squares > least)[::-1]
        whiten = (axes[:, kept] / np.sqrt(squares[kept])).T
        if again and len(kept) == len(new):  # These axes are arbitrary, and would spoil the order.
            whiten = axes[:, kept] @ whiten
        new, primal = whiten @ new, whiten @ primal
    return primal, new


@dataclass(frozen=True)
class InformedCoefficients:
    """The basis, its duals, and G at any h."""

    basis: Array
    duals: Array
    log_lengths: Array
    sensitivities: Array
    """G at each of `log_lengths`, with τ = s = 1."""
    data: Array
    """e at s = 1."""

    @classmethod
    def of(
        cls, problem: Problem, stretch: Stretch | None, linearised: Linearised, reference: Array
    ) -> InformedCoefficients:
        """Tabulate G about the `reference` h. Without `stretch`, ρ is 1."""
        scale = np.exp(reference[0] - reference[2])
        offsets = LENGTH_OFFSETS if stretch else np.zeros(1)

        def functionals(log_length: float) -> Array:
            return (stretch or Stretch()).transposed(log_length, linearised.functionals)

        # The most informed directions come first: a triangular R then leaves them centred.
        basis = duals = np.zeros((0, len(problem.space.indices)))
        for log_length in reference[1] + sorted(offsets, key=abs):
            new, new_duals = extend_basis(
                problem.space,
                problem.prior.covariance,
                basis,
                duals,
                scale * functionals(log_length),
                LEAST_SENSITIVITY,
            )
            basis, duals = np.vstack([basis, new]), np.vstack([duals, new_duals])
        log_lengths = reference[1] + offsets
        table = np.array([inner(problem.space, functionals(t), basis) for t in log_lengths])
        return cls(basis, duals, log_lengths, table, linearised.data)

    @cached_property
    def _spline(self) -> BSpline | None:
        if len(self.log_lengths) == 1 or self.sensitivities.size == 0:
            return None
        return make_interp_spline(self.log_lengths, self.sensitivities, SPLINE_DEGREE)

    def given(self, logs: Array) -> Law:
        scale = np.exp(logs[0] - logs[2])
        log_length = np.clip(logs[1], *self.log_lengths[[0, -1]])
        sensitivity = scale * (self._spline(log_length) if self._spline else self.sensitivities[0])
        along_length = None
        if self._spline and log_length == logs[1]:
            along_length = scale * self._spline(log_length, 1)
        return Law(sensitivity, along_length, self.data / np.exp(logs[2]))


class Law:
    """The Gaussian law of c at one h, as the map c = μ + R⁻ᵀ z of white noise z."""

    def __init__(self, sensitivity: Array, along_length: Array | None, data: Array) -> None:
        self._sensitivity, self._along_length, self._data = sensitivity, along_length, data
        self._size = sensitivity.shape[1]
        self.root = np.linalg.cholesky(np.eye(self._size) + sensitivity.T @ sensitivity)
        self.log_determinant = float(np.log(np.diag(self.root)).sum())
        self._white_mean = self._solve(data @ sensitivity)

    @cached_property
    def mean(self) -> Array:
        return self._solve(self._white_mean, "T")

    @property
    def log_evidence(self) -> float:
        """The logarithm of the prior mean of exp(-|G c - e|²/2)."""
        residual: Array = self._sensitivity @ self.mean - self._data
        return -0.5 * float(residual @ residual + self.mean @ self.mean) - self.log_determinant

    @property
    def n_determined(self) -> float:
        """How many parameters the data determine, in effect: Σ λ / (1 + λ)."""
        return float(np.sum(self._solve(self._sensitivity.T) ** 2))

    def colour(self, white: Array) -> Array:
        return self._solve(self._white_mean + white, "T")

    def whiten(self, coefficients: Array) -> Array:
        return coefficients @ self.root - self._white_mean

    def pull_back(self, white: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the gradients in z and in h of f(c) - log det R, given f's `gradient` in c."""
        pulled, in_logs = self._solve(gradient), np.zeros(3)
        if self._size == 0:
            return pulled, in_logs
        # A change of G changes R by R Φ(R⁻¹ δP R⁻ᵀ), where Φ takes the lower triangle with half its
        # diagonal.
        weights = np.tril(np.outer(white, pulled), -1)
        weights += weights.T + np.diag(white * pulled + 1)
        whitened = self._solve(self._sensitivity.T)
        in_sensitivity = -self._solve(weights @ whitened, "T").T
        through_mean = cho_solve((self.root, True), gradient, check_finite=False)
        in_sensitivity += np.outer(self._data - self._sensitivity @ self.mean, through_mean)
        in_sensitivity -= np.outer(self._sensitivity @ through_mean, self.mean)
        in_logs[0] = np.vdot(in_sensitivity, self._sensitivity)
        in_logs[2] = -in_logs[0] - self._data @ self._sensitivity @ through_mean
        if self._along_length is not None:
            in_logs[1] = np.vdot(in_sensitivity, self._along_length)
        return pulled, in_logs

    def _solve(self, right: Array, trans: str = "N") -> Array:
        if right.size == 0:
            return right
        return solve_triangular(self.root, right, trans, lower=True, check_finite=False)
