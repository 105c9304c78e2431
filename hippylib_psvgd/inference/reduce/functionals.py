"""The few hundred linear functionals of the field through which a surrogate sees it.

They are the coarse field's values, and what else the correction reads. Under the prior they are
jointly Gaussian, so chains can run on them alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...common import Array, Columns, random_stream
from ...model.surrogate import Coarse
from ..posterior import Posterior

_MOST_FUNCTIONALS = 2000
"""Each takes two fine vectors, and their prior is a dense matrix."""
_UNSEEN = 1e-4
"""A prior deviation that changes the residuals by less than this is left out."""
_INDEPENDENT = 1e-11
"""A variance below this share of the largest has too few digits."""
_SMALL = 1e-3
"""The scale of the further functionals, so that the coarse field alone counts in the errors."""


@dataclass(frozen=True)
class Functionals:
    """Their values are z `root` at the field z `basis`, where z has a standard normal prior."""

    basis: Columns
    dual: Columns
    root: Array

    @classmethod
    def of_coarse_field(cls, posterior: Posterior, level: Coarse) -> Functionals | None:
        """Return None if they are too many to pay, or not independent."""
        coarse, grid = level.problem.space, posterior.grid
        if coarse.dimension > min(_MOST_FUNCTIONALS, grid.dimension / 3):
            return None
        owners = np.arange(coarse.dimension) % grid.n_groups
        units = np.eye(coarse.dimension)[owners == grid.group][:, coarse.indices]
        rows = np.zeros((len(units), len(posterior.problem.space.indices)))
        rows[:, : len(posterior.problem.parameter_space.indices)] = level.restrict.transposed(units)
        duals = grid.to_columns(rows, owners)
        vectors = posterior.covariance(duals)
        squares, axes = grid.from_first(np.linalg.eigh(grid.inner(vectors, duals)))
        if squares[0] < _INDEPENDENT * squares[-1]:
            return None
        root, inverse = (axes * squares**power @ axes.T for power in (0.5, -0.5))
        return cls(inverse @ vectors, inverse @ duals, root)

    def with_more(self, posterior: Posterior, read: Columns) -> Functionals:
        """Add what the functionals `read` see beyond these."""
        grid = posterior.grid
        read = read - grid.inner(read, self.basis) @ self.dual
        vectors = posterior.covariance(read)
        squares, axes = grid.from_first(np.linalg.eigh(grid.inner(vectors, read)))
        kept = squares > max(_UNSEEN**2, _INDEPENDENT * squares[-1])
        # Those axes can be rounding's choice, and a seed must give one result on any processes.
        mixtures = random_stream(0, "functionals").standard_normal((len(read), kept.sum()))
        left, _, right = grid.from_first(np.linalg.svd(axes[:, kept].T @ mixtures))
        weights = (axes[:, kept] / np.sqrt(squares[kept]) @ left @ right).T
        scale = _SMALL * np.linalg.norm(self.root) / len(self.root) ** 0.5
        root = scipy.linalg.block_diag(self.root, scale * np.eye(len(weights)))
        basis, dual = np.empty((2, len(root), grid.width))
        for stack, first, more in ((basis, self.basis, vectors), (dual, self.dual, read)):
            stack[: len(first)] = first
            np.matmul(weights, more, out=stack[len(first) :])
        return Functionals(basis, dual, root)

    def with_last_entries(self, posterior: Posterior, count: int) -> Functionals:
        """Add the entries of so many hyperparameters, which are standard normal."""
        if count == 0:
            return self
        grid = posterior.grid
        units = (
            np.arange(-count, 0)[:, None] + grid.dimension
            == np.arange(grid.dimension)[grid.columns]
        )
        root = scipy.linalg.block_diag(self.root, np.eye(count))
        return Functionals(np.vstack([self.basis, units]), np.vstack([self.dual, units]), root)

    def first(self, count: int) -> Functionals:
        return Functionals(self.basis[:count], self.dual[:count], self.root[:count, :count])
