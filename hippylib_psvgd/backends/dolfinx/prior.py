"""Any hIPPYlibX prior, applied to rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ...common import Array, InputError
from ...model.prior import IMPROPER, Stretch
from ..pde.accelerated.prior import EllipticOperators
from ..pde.factors import multiply_rows
from ..pde.failures import is_failed_solve
from ..pde.lengths import EllipticOperator, EllipticStretch
from ..pde.prior import MeshPrior, agree, check_gaussian, factor_fits
from . import stock
from .accelerated.forms import assembled_matrix
from .space import DolfinxSpace
from .vectors import fill, owned

_PRIOR_METHODS = ("sample", "generate_parameter")
_ROUNDING = 1e-14
"""Of a matrix's norm: what its rows add up to where constants are in its kernel."""
_MASS_QUADRATURE = 4
"""The degree to which the stock prior integrates its mass matrix, whatever its element."""


class HippylibxPrior(MeshPrior):
    _space: DolfinxSpace

    def __init__(self, prior: Any, space: DolfinxSpace, accelerate: bool) -> None:
        check_gaussian(
            prior, ("R", "Rsolver", "mean", *_PRIOR_METHODS), "hippylibX.BiLaplacianPrior"
        )
        if not space.holds(prior.mean):
            raise InputError(
                f"the prior's mean must be a dolfinx.la.Vector of {space.dimension:,} entries. "
                "For a vector field, hIPPYlibX's default is too short: give mean=Function(Vh).x."
            )
        self._stated, is_stock = prior, stock.is_stock(prior, stock.PRIOR, _PRIOR_METHODS)
        own = (_StockOperators if is_stock else _OwnOperators)(prior, space)
        super().__init__(space, space.unwrap(prior.mean), own, own.noise_range, own.root)
        if accelerate and is_stock and factor_fits(prior.Vh.mesh.topology.dim, space.dimension):
            self._try_accelerating(lambda: EllipticOperators(prior.A, prior.M, own.root, True))

    def stretch(self) -> Stretch | None:
        prior = self._stated
        if type(prior) is not stock.stock_class(stock.PRIOR):
            raise InputError(
                "an unknown correlation length needs hIPPYlibX's BiLaplacianPrior, not a "
                f"{type(prior).__name__}."
            )
        pair = ufl.TrialFunction(prior.Vh), ufl.TestFunction(prior.Vh)
        boundary = assembled_matrix(ufl.inner(*pair) * ufl.ds)
        operator = EllipticOperator(prior.Vh.mesh.topology.dim, prior.A, prior.M, boundary)
        return EllipticStretch(self._space, operator, squared=True)

    def wrap_gaussian(self, mean: Array, curvatures: Array, basis: Array) -> Any:
        if (gaussian := stock.stock_class(stock.LAPLACE)) is stock.Absent:
            return None
        if len(basis) == 0:  # A MultiVector cannot be empty.
            curvatures, basis = np.zeros(1), np.zeros((1, len(mean)))
        centre = self._space.wrap(mean)
        vectors = stock.stock_class(stock.MULTI_VECTOR)(centre.petsc_vec, len(basis))
        for i, row in enumerate(basis):
            vectors[i].array = self._space.to_dolfin(row)
        return gaussian(self._stated, curvatures, vectors, centre)

    def unwrap_gaussian(self, gaussian: Any) -> tuple[Array, Array, Array] | None:
        if not all(hasattr(gaussian, name) for name in ("d", "U", "mean")):
            return None
        if not self._space.holds(gaussian.mean):
            raise InputError("the LaplaceApproximator is on another mesh than the model's.")
        basis = np.array([gaussian.U[i].array_r for i in range(len(gaussian.d))])
        return self._space.unwrap(gaussian.mean), gaussian.d, self._space.from_dolfin(basis)


class _OwnOperators:
    def __init__(self, prior: Any, space: DolfinxSpace) -> None:
        self._prior, self._space = prior, space
        self._in, self._out = space.new_vector(), space.new_vector()
        root = getattr(prior, "sqrtM", None)
        self.root = root if isinstance(root, PETSc.Mat) else None
        self._noise = prior.generate_parameter("noise")

    @property
    def noise_range(self) -> range:
        return range(*self._noise.petsc_vec.getOwnershipRange())

    def draw_rows(self, noise: Array) -> Array:
        return self._each(noise, self._noise, self._prior.sample) - owned(self._prior.mean)

    def covariance_rows(self, rows: Array) -> Array:
        return self._by_petsc(rows, self._prior.Rsolver.solve)

    def precision_rows(self, rows: Array) -> Array:
        return self._by_petsc(rows, self._prior.R.mult)

    def _by_petsc(self, rows: Array, apply: Callable[[Any, Any], Any]) -> Array:
        return self._each(rows, self._in, lambda given, out: apply(given.petsc_vec, out.petsc_vec))

    def _each(self, rows: Array, source: Any, apply: Callable[[Any, Any], Any]) -> Array:
        found = np.empty((len(rows), len(owned(self._out))))
        for row, place in zip(rows, found, strict=True):
            try:
                apply(fill(source, row), fill(self._out, 0.0))
            except PETSc.Error as error:
                cause = error.__cause__  # A matrix that is written in Python wraps its errors.
                if not is_failed_solve(cause if isinstance(cause, Exception) else error):
                    raise
                raise InputError(f"the prior's solver does not converge. {IMPROPER}") from error
            place[:] = owned(self._out)
        return found


class _StockOperators(_OwnOperators):
    """The stock prior, with draws that have the covariance R⁻¹ that its cost states.

    Its own have that only where `sqrtM` is a root of `M`: not for a vector field.
    """

    root: Any

    def __init__(self, prior: Any, space: DolfinxSpace) -> None:
        super().__init__(prior, space)
        if prior.Vh.ufl_element().degree > _MASS_QUADRATURE // 2:
            raise InputError(
                f"the prior's elements have degree {prior.Vh.ufl_element().degree}, but hIPPYlibX "
                "integrates its mass matrix exactly only up to degree 2, and beyond that the "
                "matrix can be singular. Give the parameter linear or quadratic elements."
            )
        sums = multiply_rows(prior.A, np.ones((1, len(space.indices))))
        if space.sum(np.sum(sums**2)) <= (_ROUNDING * prior.A.norm()) ** 2:
            raise InputError(f"the prior's operator is singular. {IMPROPER}")
        if not self._has_root_of_mass():
            self.root = _mass_root(prior.Vh)
        if not self._has_root_of_mass():
            raise InputError(
                "the prior's draws do not have the covariance that its precision R states, as "
                "sqrtM times its transpose is not M."
            )

    @property
    def noise_range(self) -> range:
        return range(*self.root.getOwnershipRangeColumn())

    def draw_rows(self, noise: Array) -> Array:
        return self._by_petsc(multiply_rows(self.root, noise), self._prior.Asolver.solve)

    def _has_root_of_mass(self) -> bool:
        probe = np.cos(self._space.canonical**2.0)[None]
        found = multiply_rows(self.root, multiply_rows(self.root, probe, transpose=True))
        return agree(self._space.mesh_comm, found, multiply_rows(self._prior.M, probe))


def _mass_root(space: Any) -> Any:
    """Return the basis functions at the quadrature points, times the roots of the weights."""
    element = basix.ufl.quadrature_element(
        space.mesh.topology.cell_name(), space.value_shape, degree=_MASS_QUADRATURE
    )
    points, dx = fem.functionspace(space.mesh, element), ufl.dx(degree=_MASS_QUADRATURE)
    root, weights = (
        assembled_matrix(ufl.inner(ufl.TrialFunction(points), ufl.TestFunction(each)) * dx)
        for each in (space, points)
    )
    scales = weights.getDiagonal()
    scales.array = scales.array_r**-0.5
    root.diagonalScale(R=scales)
    return root
