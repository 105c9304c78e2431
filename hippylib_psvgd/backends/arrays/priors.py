"""Priors for array models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtr

from ...common import Array, InputError, real_array

RowMap = Callable[[Array], Array]
_ASYMMETRY = 1e-6
"""What rounding may leave in a correlation, as after an inversion or in single precision."""


class GaussianPrior:
    """A Gaussian with the given `mean` (d,), and either a covariance or a precision.

    Each may be a (d, d) matrix, dense or sparse, a diagonal (d,), or one number for all entries.
    """

    def __init__(self, mean: Any, covariance: Any = None, *, precision: Any = None) -> None:
        self.mean = _finite(mean, "mean")
        if self.mean.ndim != 1 or self.mean.size == 0:
            raise InputError(f"the prior's mean must be a vector; its shape is {self.mean.shape}.")
        if (covariance is None) == (precision is None):
            raise InputError("give the prior either a covariance or a precision.")
        name, matrix = ("covariance", covariance) if precision is None else ("precision", precision)
        multiply, solve, root, diagonal = _factorise(matrix, self.mean.size, name)
        self._variance: Array | None = None
        if precision is None:
            self._covariance, self._precision, self._colour = multiply, solve, root
            self._variance = diagonal
        else:
            self._covariance, self._precision = solve, multiply
            self._colour = lambda noise: solve(root(noise))
            if not scipy.sparse.issparse(matrix) and np.ndim(matrix) < 2:
                self._variance = 1 / diagonal


class IndependentPrior:
    """Independent entries, each with a continuous distribution of `scipy.stats`.

    Give a list with one frozen distribution an entry, or one distribution for all. That one may
    have arrays as parameters; if not, give `size`. The methods work on standard normal variables
    that map to these, but the likelihood and the results are in the user's own.
    """

    def __init__(self, distributions: Any, size: int | None = None) -> None:
        self._listed = isinstance(distributions, (list, tuple))
        self._distributions = distributions
        for each in distributions if self._listed else [distributions]:
            if not all(hasattr(each, name) for name in ("ppf", "isf", "logpdf")):
                raise InputError(f"{each!r} is not a continuous distribution of scipy.stats.")
            for parameter in (*getattr(each, "args", ()), *getattr(each, "kwds", {}).values()):
                real_array(parameter, "a parameter of the prior's distribution")
        medians = (
            [each.ppf(0.5) for each in distributions] if self._listed else distributions.ppf(0.5)
        )
        self.size = _size_of(_finite(medians, "median"), size)

    def _map(self, normal: Array, indices: Array) -> tuple[Array, Array]:
        """Return the values that standard normal ones stand for, and their slopes."""
        # Each tail goes through its own small probability, which keeps its digits.
        tail = ndtr(-np.minimum(np.abs(normal), 37.0))
        low, high = self._call("ppf", tail, indices), self._call("isf", tail, indices)
        values = np.where(normal < 0, low, high)
        with np.errstate(all="ignore"):
            logs = -0.5 * normal**2 - self._call("logpdf", values, indices)
            return values, np.exp(logs) / np.sqrt(2 * np.pi)

    def _support(self) -> Array:
        return self._call("ppf", np.outer([0.0, 1.0], np.ones(self.size)), np.arange(self.size))

    def _call(self, name: str, values: Array, indices: Array) -> Array:
        if self._listed:
            out = np.empty_like(values)
            for column, index in enumerate(indices):
                out[:, column] = getattr(self._distributions[index], name)(values[:, column])
            return out
        frozen = self._distributions

        def chosen(parameter: Any) -> Any:
            return np.asarray(parameter)[indices] if np.size(parameter) > 1 else parameter

        keywords = {key: chosen(value) for key, value in frozen.kwds.items()}
        return getattr(frozen.dist, name)(values, *map(chosen, frozen.args), **keywords)


class UniformPrior(IndependentPrior):
    """Independent entries between `low` and `high`: vectors, or numbers with a `size`."""

    def __init__(self, low: Any, high: Any, size: int | None = None) -> None:
        low, high = _finite(low, "lower bound"), _finite(high, "upper bound")
        if low.size > 1 and high.size > 1 and low.shape != high.shape:
            raise InputError(f"the prior has {low.size} lower bounds and {high.size} upper ones.")
        if np.any(high <= low):
            raise InputError("the prior's upper bounds must exceed its lower bounds.")
        self.size = _size_of(high - low, size)
        self._low = np.broadcast_to(low, self.size)
        self._width = np.broadcast_to(high - low, self.size)

    def _map(self, normal: Array, indices: Array) -> tuple[Array, Array]:
        low, width = self._low[indices], self._width[indices]
        return low + width * ndtr(normal), width / np.sqrt(2 * np.pi) * np.exp(-0.5 * normal**2)

    def _support(self) -> Array:
        return np.array([self._low, self._low + self._width])


def check_prior(prior: Any) -> None:
    if not isinstance(prior, (GaussianPrior, IndependentPrior)):
        raise InputError("the prior must be a GaussianPrior, UniformPrior or IndependentPrior.")


def _finite(values: Any, name: str) -> Array:
    if not np.isfinite(array := real_array(values, f"the prior's {name}")).all():
        raise InputError(f"the prior's {name} is not finite.")
    return array


def _size_of(parameters: Array, size: int | None) -> int:
    if parameters.ndim > 1 or (size is None and parameters.ndim == 0):
        raise InputError("give the prior vectors as its parameters, or numbers and a `size`.")
    size = parameters.size if size is None else size
    if size < 1 or parameters.size not in (1, size):
        raise InputError(
            f"the prior has size {size}, but parameters for {parameters.size} entries."
        )
    return size


def _factorise(matrix: Any, size: int, name: str) -> tuple[RowMap, RowMap, RowMap, Array]:
    """Return the product with a matrix, with its inverse and with a square root; its diagonal."""
    if sparse := scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csc_matrix(matrix, copy=True)
        matrix.data = _finite(matrix.data, name)
    else:
        matrix = _finite(matrix, name)
    if matrix.shape not in ((), (size,), (size, size)):
        raise InputError(f"the prior's {name} has shape {matrix.shape}, but its mean has {size}.")
    indefinite = InputError(f"the prior's {name} is not positive definite.")
    if matrix.ndim < 2:
        scale = np.broadcast_to(matrix, size)
        if np.any(scale <= 0):
            raise indefinite
        return lambda x: x * scale, lambda x: x / scale, lambda x: x * np.sqrt(scale), scale
    if np.any(matrix.diagonal() <= 0):
        raise indefinite
    # As correlations, the entries have no units, so a large one cannot hide a small one's fault.
    units = scipy.sparse.diags(matrix.diagonal() ** -0.5)
    if (gaps := abs(units @ (matrix - matrix.T) @ units)).max() > _ASYMMETRY:
        i, j = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        raise InputError(
            f"the prior's {name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g}, and entry "
            f"({j}, {i}) is {matrix[j, i]:g}."
        )
    try:
        solve, root = _sparse_factor(matrix) if sparse else _dense_factor(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        raise indefinite from None
    return lambda x: (matrix @ x.T).T, solve, lambda x: (root @ x.T).T, matrix.diagonal()


def _dense_factor(matrix: Array) -> tuple[RowMap, Any]:
    root = np.linalg.cholesky(matrix)
    return lambda x: scipy.linalg.cho_solve((root, True), x.T, check_finite=False).T, root


def _sparse_factor(matrix: Any) -> tuple[RowMap, Any]:
    # Without pivoting, SuperLU's factors of a symmetric matrix are L and D Lᵀ.
    lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    pivots = lu.U.diagonal()
    if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
        raise np.linalg.LinAlgError
    root = (lu.L @ scipy.sparse.diags(np.sqrt(pivots))).tocsr()[lu.perm_c]
    return lambda x: lu.solve(x.T).T if len(x) else x, root
