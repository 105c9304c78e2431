"""The data-informed subspace: the leading solutions of H ψ = λ C⁻¹ ψ, with ψᵀ C⁻¹ ψ = 1.

C is the prior covariance. Here H is the gradient information matrix, the mean of g gᵀ over the
particles' gradients. It is held as Gᵀ G with a few rows G, and never formed. For the misfit's
Hessian, see `hessian`.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ...parallel import Grid
from ..posterior import Ensemble, Posterior

Eigensolver = Callable[[Posterior, Columns, Columns, int], tuple[Array, Array]]
"""Maps (posterior, G, G C, count) to that many leading λ, descending, and unit rows G ψ / √λ."""

ROUNDING = 1e-13
"""Below this share of the largest eigenvalue, an eigenvector is rounding error."""
_SAME_EIGENVALUE = 1e-8
_FIRST_TRY = 40
"""Eigenpairs asked of an iterative solver, whose time grows with their number."""


@dataclass(frozen=True)
class Subspace:
    basis: Columns
    """(r, d), orthonormal in the prior precision: coefficients have a standard normal prior."""
    dual: Columns
    """The basis times the prior precision."""
    eigenvalues: Array
    """All that were computed, the discarded ones too."""
    discarded: float
    """The sum of the eigenvalues that were left out."""
    capped: bool
    """Whether a limit, and not the tolerance, set the dimension."""

    @property
    def rank(self) -> int:
        return len(self.basis)

    def project(self, grid: Grid, points: Columns) -> Array:
        return grid.inner(points, self.dual)

    def project_gradients(self, grid: Grid, gradients: Columns) -> Array:
        return grid.inner(gradients, self.basis)

    def lift(self, coefficients: Array) -> Columns:
        return coefficients @ self.basis

    def gradients_outside(self, grid: Grid, ensemble: Ensemble) -> tuple[Columns, Columns]:
        """Return what the subspace lacks of the gradients, and that times the prior covariance."""
        inside = self.project_gradients(grid, ensemble.gradients)
        return ensemble.gradients - inside @ self.dual, ensemble.preconditioned - self.lift(inside)

    def combined(self, weights: Array) -> Subspace:
        """Return the subspace whose basis has these coefficients, one row a vector."""
        return replace(self, basis=weights @ self.basis, dual=weights @ self.dual)

    def extended(self, posterior: Posterior, duals: Columns, least: float) -> Subspace:
        """Add whatever part of C `duals` lies outside, and is longer than `least`."""
        basis, dual = orthonormal_remainder(posterior, self.basis, self.dual, duals, least)
        if len(basis) == 0:
            return self
        return replace(
            self, basis=np.vstack([self.basis, basis]), dual=np.vstack([self.dual, dual])
        )


def orthonormal_remainder(
    posterior: Posterior, basis: Columns, dual: Columns, duals: Columns, least: float
) -> tuple[Columns, Columns]:
    """Return a basis, and its dual, of what C `duals` adds to `basis`; less the short parts."""
    grid = posterior.grid
    for _ in range(2):  # Once is not enough where nearly all cancels.
        duals = duals - grid.inner(duals, basis) @ dual
    vectors = posterior.covariance(duals)
    for shortest in (least, 0.5):
        gram = grid.inner(vectors, duals)
        squares, axes = grid.from_first(np.linalg.eigh((gram + gram.T) / 2))
        kept = squares > max(shortest**2, ROUNDING * squares.max(initial=0.0))
        weights = (axes[:, kept] / np.sqrt(squares[kept])).T
        if kept.all():  # These axes can be rounding's choice, so turn back from them.
            weights = axes @ weights
        vectors, duals = weights @ vectors, weights @ duals
        overlap = grid.inner(duals, basis)
        vectors, duals = vectors - overlap @ basis, duals - overlap @ dual
    return vectors, duals


def dense_eigenpairs(
    posterior: Posterior, factor: Columns, preconditioned: Columns, count: int
) -> tuple[Array, Array]:
    """Solve by LAPACK: G C Gᵀ has the same eigenvalues, and G ψ as its eigenvectors."""
    gram = posterior.grid.inner(factor, preconditioned)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return values[::-1][:count], vectors.T[::-1][:count]


def slepc_eigenpairs(
    posterior: Posterior, factor: Columns, preconditioned: Columns, count: int
) -> tuple[Array, Array]:
    """Solve the generalized problem in the parameter space, matrix-free, by SLEPc.

    One Krylov space can miss copies of a repeated eigenvalue. So the pairs found are deflated, and
    the rest is searched from a new vector, until it holds nothing larger than the last one kept.
    """
    from .slepc import generalized_eigenpairs

    grid, values, weights = posterior.grid, np.zeros(0), np.zeros((0, len(factor)))
    rest, wanted, least = factor, count, 0.0
    for attempt in range(count + 1):
        start = posterior.draw(1, "eigensolver", attempt)[0]
        new, vectors = generalized_eigenpairs(posterior, rest, wanted, start)
        new = grid.from_first(new)  # Every process must take the same branches.
        if attempt and new[0] <= least:
            break
        images = grid.inner(vectors, rest)
        images /= np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-300)
        values, weights = np.append(values, new), np.vstack([weights, images])
        order = np.argsort(-values, kind="stable")[:count]
        values, weights = values[order], weights[order]
        rounding = ROUNDING * values[0]
        found = np.linalg.qr(weights[values > rounding].T)[0]
        rest, smooth = (rows - found @ (found.T @ rows) for rows in (factor, preconditioned))
        least = max(values[-1] + _SAME_EIGENVALUE * (1 + values[-1]), rounding)
        if grid.dots(rest, smooth).sum() <= least:  # No eigenvalue exceeds the trace.
            break
        wanted = min(2 * wanted, count) if attempt else 1
    return values, weights


def eigensolver_for(posterior: Posterior) -> Eigensolver:
    """Return SLEPc's solver for a model on PETSc vectors; array models need no more than LAPACK."""
    on_petsc = posterior.problem.space.mesh_comm is not None and importlib.util.find_spec(
        "slepc4py"
    )
    return slepc_eigenpairs if on_petsc else dense_eigenpairs


def leading_subspace(
    posterior: Posterior,
    factor: Columns,
    preconditioned: Columns,
    tolerance: float,
    max_rank: int,
    eigensolver: Eigensolver,
    first_try: int | None = None,
    n_pairs: int | None = None,
) -> Subspace:
    """Keep the eigenvectors of H = Gᵀ G with λ ≥ `tolerance`, at most `max_rank` of them.

    With `first_try`, that many are computed, then twice as many, until one is below `tolerance`.
    No more than `n_pairs` are; by default, as many beyond `max_rank` as within it.
    """
    grid, n = posterior.grid, len(factor)
    trace = float(grid.dots(factor, preconditioned).sum())
    if trace <= 0:
        return Subspace(factor[:0], factor[:0], np.zeros(1), 0.0, False)
    count = min(n, grid.dimension, n_pairs or 2 * max_rank + 1)
    tried = min(count, first_try or count)
    while True:
        values, weights = grid.from_first(eigensolver(posterior, factor, preconditioned, tried))
        if tried == count or values[-1] < tolerance:
            break
        tried = min(2 * tried, count)
    values = np.maximum(values, 0.0)
    wanted = int(np.sum(values >= max(tolerance, ROUNDING * values[0])))
    rank = min(wanted, max_rank)
    # ψ = C H ψ / λ, which also gives C⁻¹ ψ with no solve.
    weights = weights[:rank] / np.sqrt(values[:rank, None])
    weights[weights @ np.sqrt(np.arange(n) + 2) < 0] *= -1  # Signs must not be rounding's choice.
    capped = rank < grid.dimension and (wanted > max_rank or rank == n)
    discarded = max(trace - float(values[:rank].sum()), 0.0)
    subspace = Subspace(weights @ preconditioned, weights @ factor, values, discarded, capped)
    if rank == 0:
        return subspace
    # That product magnifies the leading directions' share in the weak ones; take it out again.
    gram = grid.inner(subspace.basis, subspace.dual)
    return subspace.combined(grid.from_first(np.linalg.inv(np.linalg.cholesky(gram))))


def informed_subspace(
    posterior: Posterior,
    gradients: Columns,
    preconditioned: Columns,
    tolerance: float,
    max_rank: int,
    eigensolver: Eigensolver = dense_eigenpairs,
    n_pairs: int | None = None,
) -> Subspace:
    """Return the leading subspace of the gradient information matrix."""
    scale = len(gradients) ** -0.5
    first_try = None if eigensolver is dense_eigenpairs else _FIRST_TRY
    return leading_subspace(
        posterior,
        scale * gradients,
        scale * preconditioned,
        tolerance,
        max_rank,
        eigensolver,
        first_try,
        n_pairs,
    )
