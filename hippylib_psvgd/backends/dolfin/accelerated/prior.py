"""hIPPYlib's elliptic priors, applied with a direct solver to many vectors at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import hippylib as hp
import numpy as np
from hippylib.modeling.prior import _Prior

from ....common import Array, InputError
from ..factors import Cholesky, PetscFactor, petsc_matrix, scipy_matrix
from ..vectors import fill, multiply_rows

_EXACT_VARIANCE_FLOPS = 3e9
"""With a costlier factor, the exact variance takes longer than an estimate from draws."""
_POWER_ITERATIONS = 20
"""Enough for the size of the smallest eigenvalue, which is all that is needed of it."""
_RELATIVE_SHIFT = 1e-3
"""A central difference over this share of the smallest eigenvalue is right to 1e-6."""


class TunedPrior(_Prior):
    """The same distribution as a stock Laplacian or bi-Laplacian `prior`, which is left as it is.

    Its precision is A, or A M⁻¹ A with the mass matrix M. `sample` does not need it: it is for
    hIPPYlib's own algorithms.

    Parameters
    ----------
    prior
        A `hippylib.LaplacianPrior` or any `hippylib.SqrtPrecisionPDE_Prior`.

    Examples
    --------
    >>> import dolfin as dl
    >>> import hippylib as hp
    >>> space = dl.FunctionSpace(dl.UnitIntervalMesh(6), "Lagrange", 1)
    >>> TunedPrior(hp.LaplacianPrior(space, 1.0, 1.0)).exact_variance().shape
    (7,)
    """

    def __init__(self, prior: Any) -> None:
        if not isinstance(prior, (hp.SqrtPrecisionPDE_Prior, hp.LaplacianPrior)):
            raise InputError(f"a {type(prior).__name__} is not a Laplacian or bi-Laplacian prior.")
        self._squared = isinstance(prior, hp.SqrtPrecisionPDE_Prior)
        self.Vh, self.M, self.mean = prior.Vh, prior.M, prior.mean
        self.A = prior.A if self._squared else prior.R
        self.noise_matrix = prior.sqrtM if self._squared else prior.sqrtR
        self._solve = _direct_solver(self.A)
        self.R = _Operator(self.precision_rows, self.M)
        self.Rsolver = _Operator(self.covariance_rows, self.M)
        self.Msolver = _Operator(lambda rows: self._solve_mass(rows), self.M)

    @cached_property
    def _solve_mass(self) -> Callable[[Array], Array]:
        return _direct_solver(self.M)

    def init_vector(self, x: Any, dim: int | str) -> None:
        if dim == "noise":
            self.noise_matrix.init_vector(x, 1)
        else:
            self.A.init_vector(x, dim)

    def sample(self, noise: Any, s: Any, add_mean: bool = True) -> None:
        fill(s, self.draw_rows(noise.get_local()[None])[0])
        if add_mean:
            s.axpy(1.0, self.mean)

    def draw_rows(self, noise: Array) -> Array:
        """Turn rows of white noise into draws about zero."""
        return self._solve(multiply_rows(petsc_matrix(self.noise_matrix), noise))

    def covariance_rows(self, rows: Array) -> Array:
        rows = self._solve(rows)
        return self._solve(multiply_rows(petsc_matrix(self.M), rows)) if self._squared else rows

    def precision_rows(self, rows: Array) -> Array:
        rows = multiply_rows(petsc_matrix(self.A), rows)
        return (
            multiply_rows(petsc_matrix(self.A), self._solve_mass(rows)) if self._squared else rows
        )

    def exact_variance(self) -> Array | None:
        """Return the pointwise variance for a few factorisations' work; None if too large."""
        factor = Cholesky.analyse(self.A)
        if factor is None or factor.flops > _EXACT_VARIANCE_FLOPS:
            return None
        a, mass = scipy_matrix(self.A), scipy_matrix(self.M)
        rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        mass_values = np.asarray(mass[rows, a.indices]).ravel()

        def diagonal(shift: float) -> Array:
            definite = factor.update(a.data + shift * mass_values)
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


class _Operator:
    """A map of rows, dressed as a hIPPYlib operator (`mult`) or solver (`solve`)."""

    def __init__(self, apply: Callable[[Array], Array], like: Any) -> None:
        self._apply, self.init_vector, self.mpi_comm = apply, like.init_vector, like.mpi_comm

    def mult(self, x: Any, y: Any) -> None:
        fill(y, self._apply(x.get_local()[None])[0])

    def solve(self, x: Any, b: Any) -> int:
        self.mult(b, x)
        return 1


def _direct_solver(matrix: Any) -> Callable[[Array], Array]:
    factor = Cholesky.analyse(matrix)
    if factor is not None and factor.update(scipy_matrix(matrix).data):
        return factor.solve
    general = PetscFactor(matrix)
    general.update()
    return general.solve
