"""The misfit's Hessian, compressed by block Lanczos, so that its actions are shared in blocks.

In the prior's inner product the Hessian of an inverse problem is close to a matrix of low rank, and
a Krylov space little larger than that rank holds it. SLEPc's subspace iteration takes several times
the actions, and its Krylov-Schur takes them one by one; `benchmarks/eigensolvers.py` counts both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ..posterior import Ensemble, Posterior
from .informed import ROUNDING, Subspace, orthonormal_remainder

Action = Callable[[Columns], Columns]
"""Applies a Hessian to rows of unit length in the prior's norm."""

_DIFFERENCE_STEP = 1e-5
"""In prior standard deviations: far inside a sharp posterior, and far above rounding."""
_EXHAUSTED = 1e-6
"""A Krylov vector shorter than this carries no curvature that matters beside the prior's 1."""


def difference_action(posterior: Posterior, here: Ensemble) -> Action:
    """Return the Hessian at a solved point by differences of gradients, one evaluation each."""

    def action(directions: Columns) -> Columns:
        actions, waiting = np.zeros_like(directions), np.arange(len(directions))
        for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):  # The point may lie against a wall.
            there = posterior.evaluate(here.points + step * directions[waiting], precondition=False)
            actions[waiting[~there.failed]] = (here.gradients - there.gradients)[
                ~there.failed
            ] / step
            if len(waiting := waiting[there.failed]) == 0:
                break
        return actions

    return action


@dataclass(frozen=True)
class Sketch:
    """H ≈ dualᵀ core dual, exact within the span of `basis`."""

    basis: Columns
    dual: Columns
    core: Array
    pending: Columns
    """The latest actions, from which the next block is made."""
    remainder: float = np.inf
    """About the largest eigenvalue that is still missing."""

    @classmethod
    def seeded(cls, duals: Columns) -> Sketch:
        return cls(duals[:0], duals[:0], np.zeros((0, 0)), duals)

    def grown(self, posterior: Posterior, action: Action, block_size: int) -> Sketch:
        """Return the sketch after one more block of actions."""
        grid, size = posterior.grid, len(self.basis)
        block_size = min(block_size, grid.dimension - size)
        block, duals = orthonormal_remainder(
            posterior, self.basis, self.dual, self.pending[:block_size], _EXHAUSTED
        )
        basis, dual = np.vstack([self.basis, block]), np.vstack([self.dual, duals])
        if n_random := block_size - len(block):  # These start it, and find repeated eigenvalues.
            draws = posterior.precision(posterior.draw(n_random, "Lanczos", size))
            block, duals = orthonormal_remainder(posterior, basis, dual, draws, _EXHAUSTED)
            basis, dual = np.vstack([basis, block]), np.vstack([dual, duals])
        if len(basis) == size:
            return replace(self, remainder=0.0)

        actions = action(basis[size:])
        products = grid.inner(actions, basis)
        if not np.isfinite(products).all():
            return replace(self, remainder=np.nan)
        corner = products[:, size:]
        core = np.block([[self.core, products[:, :size].T], [products]])
        core[size:, size:] = (corner + corner.T) / 2
        pending = actions - products @ dual
        coupling = np.sqrt(max(grid.dots(pending, posterior.covariance(pending)).max(), 0.0))
        if n_random == block_size or size == 0:  # A random vector meets an eigenvector by 1 / √d.
            coupling *= np.sqrt(grid.dimension - size)
        remainder = float(max(np.linalg.norm(corner, 2), coupling))
        only_noise = np.linalg.norm(corner - corner.T) > np.linalg.norm(corner) > coupling / 10
        complete = len(basis) == grid.dimension or (only_noise and size > 0)
        return Sketch(basis, dual, core, pending, 0.0 if complete else remainder)

    def newton_step(self, slopes: Array) -> Array:
        """Solve with the posterior's Hessian; negative curvature counts by its size."""
        values, axes = np.linalg.eigh(self.core)
        return axes @ (slopes @ axes / np.maximum(np.abs(1 + values), 0.5))

    def subspace(self, posterior: Posterior, tolerance: float) -> Subspace:
        """Return the Ritz vectors with λ ≥ `tolerance`."""
        values, axes = posterior.grid.from_first(np.linalg.eigh(self.core))
        values, axes = values[::-1], axes.T[::-1]
        kept = values >= max(tolerance, ROUNDING * values.max(initial=0.0))
        resolved = values[values > 0.1 * tolerance]
        return Subspace(
            axes[kept] @ self.basis,
            axes[kept] @ self.dual,
            resolved if len(resolved) else np.zeros(1),
            float(resolved[kept.sum() :].sum()),
            capped=bool(self.remainder > tolerance),
        )
