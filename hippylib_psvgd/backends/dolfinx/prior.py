"""Any hIPPYlibX prior, applied to rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ...common import Array, InputError
from ...model.prior import IMPROPER, Stretch
from ..pde.accelerated.prior import EllipticOperators
from ..pde.factors import factor_fits, multiply_rows
from ..pde.prior import MeshPrior, OwnOperators, agree, check_gaussian
from . import stock
from .accelerated.forms import assembled_matrix
from .space import DolfinxSpace

_PRIOR_METHODS = ("sample", "generate_parameter")
_ROUNDING = 1e-14
"""Of a matrix's norm: what its rows add up to where constants are in its kernel."""
_MASS_QUADRATURE = 4
"""The degree to which the stock prior integrates its mass matrix, whatever its element."""


class HippylibxPrior(MeshPrior):
    def __init__(self, prior: Any, space: DolfinxSpace, accelerate: bool) -> None:
        check_gaussian(
            prior, ("R", "Rsolver", "mean", *_PRIOR_METHODS), "hippylibX.BiLaplacianPrior"
        )
        if not space.holds(prior.mean):
            raise InputError(
                f"the prior's mean must be a dolfinx.la.Vector of {space.dimension:,} entries. "
                "For a vector field, hIPPYlibX's default is too short: give mean=Function(Vh).x."
            )
        is_stock = stock.is_stock(prior, stock.PRIOR, _PRIOR_METHODS)
        own = (_StockOperators if is_stock else _OwnOperators)(prior, space)
        super().__init__(prior, space, own, own.noise_range, own.root)
        if accelerate and is_stock and factor_fits(prior.Vh.mesh.topology.dim, space.dimension):
            self._try_accelerating(lambda: EllipticOperators(prior.A, prior.M, own.root, True))

    def stretch(self) -> Stretch:
        prior = self._stated
        if type(prior) is not stock.stock_class(stock.PRIOR):
            raise InputError(
                "an unknown correlation length needs hIPPYlibX's BiLaplacianPrior, not a "
                f"{type(prior).__name__}."
            )
        return self._stretch(prior.Vh.mesh.topology.dim, prior.A, prior.M, squared=True)

    def _gaussian(self, mean: Any, curvatures: Array, basis: Array) -> Any:
        if (gaussian := stock.stock_class(stock.LAPLACE)) is stock.Absent:
            return None
        vectors = stock.stock_class(stock.MULTI_VECTOR)(mean.petsc_vec, len(basis))
        for i, row in enumerate(basis):
            vectors[i].array = row
        return gaussian(self._stated, curvatures, vectors, mean)


class _OwnOperators(OwnOperators):
    def __init__(self, prior: Any, space: DolfinxSpace) -> None:
        super().__init__(prior, space, prior.generate_parameter("noise"))
        root = getattr(prior, "sqrtM", None)
        self.root: Any = root if isinstance(root, PETSc.Mat) else None
        self.noise_range = range(*self._noise.petsc_vec.getOwnershipRange())

    def _solve(self, given: Any, out: Any) -> None:
        self._prior.Rsolver.solve(given.petsc_vec, out.petsc_vec)

    def _multiply(self, given: Any, out: Any) -> None:
        self._prior.R.mult(given.petsc_vec, out.petsc_vec)


class _StockOperators(_OwnOperators):
    """The stock prior, with draws that have the covariance R⁻¹ that its cost states.

    Its own have that only where `sqrtM` is a root of `M`: not for a vector field.
    """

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
        self.noise_range = range(*self.root.getOwnershipRangeColumn())

    def draw_rows(self, noise: Iterable[Array]) -> Array:
        solve = self._prior.Asolver.solve
        loads = np.vstack([multiply_rows(self.root, row[None]) for row in noise])
        return self._each(loads, self._in, lambda given, out: solve(given.petsc_vec, out.petsc_vec))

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
