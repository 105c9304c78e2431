"""A misfit that a few wild observations cannot pull far."""

from __future__ import annotations

import numbers
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np

from ...common import Array, InputError
from .vectors import fill


class StudentMisfit(hp.Misfit):
    """Observations `B u` with Student-t noise: a robust `hippylib.DiscreteStateObservation`.

    With r = (B u - d) / √noise_variance and ν degrees of freedom, the cost is
    (ν + 1) / 2 · Σ log(1 + r² / ν).

    Parameters
    ----------
    B
        The observation operator, as from `hippylib.assemblePointwiseObservation`.
    data
        The observations, kept as `d`. Zero if left out.
    noise_variance
        The square of the noise's scale. It may be set later, as an attribute.
    degrees_of_freedom
        The fewer, the less a wild observation counts. Many give the Gaussian misfit.

    Examples
    --------
    An observation that is off by 30 deviations costs 13.6, where a Gaussian charges 450:

    >>> import dolfin as dl, hippylib as hp, numpy as np
    >>> from hippylib_psvgd.fem import StudentMisfit
    >>> Vh = dl.FunctionSpace(dl.UnitSquareMesh(4, 4), "Lagrange", 1)
    >>> B = hp.assemblePointwiseObservation(Vh, np.array([[0.3, 0.6]]))
    >>> misfit = StudentMisfit(B, noise_variance=0.1**2)
    >>> misfit.d[:] = 3.0
    >>> round(misfit.cost([dl.Function(Vh).vector(), None, None]), 1)
    13.6
    """

    def __init__(
        self,
        B: Any,
        data: Any = None,
        noise_variance: float | None = None,
        degrees_of_freedom: float = 4.0,
    ) -> None:
        _check_positive("degrees_of_freedom", degrees_of_freedom)
        if noise_variance is not None:
            _check_positive("noise_variance", noise_variance)
        self._observed = dl.Vector(B.mpi_comm())
        B.init_vector(self._observed, 0)
        size = self._observed.size()
        if data is not None and not (hasattr(data, "get_local") and data.size() == size):
            raise InputError(f"data must be a dolfin vector of {size} entries, one a row of B.")
        self.B, self.d = B, self._observed.copy() if data is None else data
        self.noise_variance, self.degrees_of_freedom = noise_variance, degrees_of_freedom
        self._second_derivatives: Array | None = None

    def residuals(self, x: list[Any]) -> Array:
        """Return this process's part of r, at the state in `x`. Outliers are its large entries."""
        _check_positive("noise_variance", self.noise_variance)
        self.B.mult(x[hp.STATE], self._observed)
        return (self._observed.get_local() - self.d.get_local()) / self._scale

    def cost(self, x: list[Any]) -> float:
        freedom = self.degrees_of_freedom
        local = (freedom + 1) / 2 * np.log1p(self.residuals(x) ** 2 / freedom).sum()
        return dl.MPI.sum(self.B.mpi_comm(), float(local))

    def grad(self, i: int, x: list[Any], out: Any) -> None:
        out.zero()
        if i == hp.STATE:
            residuals = self.residuals(x)
            slopes = self._weights(residuals) * residuals / self._scale
            self.B.transpmult(fill(self._observed, slopes), out)

    def setLinearizationPoint(self, x: list[Any], gauss_newton_approx: bool = False) -> None:
        # The true second derivative is negative beyond r² = ν. Gauss-Newton takes the weights of
        # reweighted least squares, whose parabola is positive and lies above the cost.
        residuals, freedom = self.residuals(x), self.degrees_of_freedom
        self._second_derivatives = self._weights(residuals) / self._scale**2
        if not gauss_newton_approx:
            self._second_derivatives *= (freedom - residuals**2) / (freedom + residuals**2)

    def apply_ij(self, i: int, j: int, dir: Any, out: Any) -> None:
        out.zero()
        if i == j == hp.STATE:
            if self._second_derivatives is None:
                raise InputError("call setLinearizationPoint before applying the Hessian.")
            self.B.mult(dir, self._observed)
            weighted = self._second_derivatives * self._observed.get_local()
            self.B.transpmult(fill(self._observed, weighted), out)

    @property
    def _scale(self) -> float:
        return float(np.sqrt(self.noise_variance or np.nan))

    def _weights(self, residuals: Array) -> Array:
        return (self.degrees_of_freedom + 1) / (self.degrees_of_freedom + residuals**2)


def _check_positive(name: str, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise InputError(f"the misfit's {name} must be a positive number, not {value!r}.")
