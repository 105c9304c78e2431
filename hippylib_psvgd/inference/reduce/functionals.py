"""The few hundred linear functionals of the field through which a surrogate sees it.

They are the coarse field's values, and what else the correction reads. Under the prior they are
jointly Gaussian, so chains can run on them alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...common import Array, Columns, random_stream
from ...model.forward import blocks
from ...model.transfer import Restriction
from ...parallel import Grid
from ..posterior import Posterior

MOST_FUNCTIONALS = 2000
"""Each takes a fine vector, and their prior is a dense matrix."""
_UNSEEN = 1e-4
"""A prior deviation that changes the residuals by less than this is left out."""
_INDEPENDENT = 1e-11
"""A variance below this share of the largest has too few digits."""
_SMALL = 1e-3
"""The scale of the further functionals, so that the coarse field alone counts in the errors."""
_BLOCK = 64
"""Fine vectors at a time, for each group of processes."""


@dataclass(frozen=True)
class Functionals:
    """Their values are z `root` at the field z `basis`, where z has a standard normal prior.

    A field's z is `mixture` of its coarse `nodes` and its products with `read`. So the dual basis
    takes no memory.
    """

    grid: Grid
    nodes: Restriction
    read: Sequence[Columns]
    mixture: Array
    basis: Columns
    root: Array
    products: Array
    """Of each of those that are read with the basis."""

    @classmethod
    def of_coarse_field(
        cls, posterior: Posterior, restrict: Restriction, size: int
    ) -> Functionals | None:
        """Return None if they are not independent."""
        grid, nodes, units = posterior.grid, restrict.on_columns(posterior.grid), np.eye(size)
        vectors = np.empty((size, grid.width))
        for rows in blocks(size, _BLOCK * grid.n_groups):
            vectors[rows] = posterior.covariance(nodes.transposed(units[rows]))
        squares, axes = grid.from_first(np.linalg.eigh(nodes(vectors)))
        if squares[0] < _INDEPENDENT * squares[-1]:
            return None
        root, inverse = (axes * squares**power @ axes.T for power in (0.5, -0.5))
        return cls(grid, nodes, [], inverse, inverse @ vectors, root, root[:0])

    def coefficients(self, points: Columns) -> Array:
        """Return the z of each point."""
        products = (self.grid.inner(points, each) for each in self.read)
        return np.hstack([self.nodes(points), *products]) @ self.mixture

    def duals(self, coefficients: Array) -> Columns:
        """Return the prior's precision times the fields with these z."""
        weights = coefficients @ self.mixture.T
        first = len(self.mixture) - sum(map(len, self.read))
        found = self.nodes.transposed(weights[:, :first])
        for each in self.read:
            found += weights[:, first : (first := first + len(each))] @ each
        return found

    def with_more(self, posterior: Posterior, read: list[Columns], n_last: int) -> Functionals:
        """Add what `read` see beyond these, and the standard normal entries of hyperparameters."""
        grid, size = self.grid, len(self.root)
        known = np.vstack([grid.inner(each, self.basis) for each in read])
        basis = np.empty((size + len(known) + n_last, grid.width))
        basis[:size], vectors, first = self.basis, basis[size : size + len(known)], 0
        for each in read:
            for rows in blocks(len(each), _BLOCK * grid.n_groups):
                places = slice(first, first := first + len(each[rows]))
                vectors[places] = posterior.covariance(each[rows] - self.duals(known[places]))
        gram = np.hstack([grid.inner(vectors, each) for each in read])
        weights = _whitening(grid, gram - self.coefficients(vectors) @ known.T)
        products = np.hstack([known, (weights @ gram).T, np.zeros((len(known), n_last))])
        for columns in blocks(grid.width, 16 * _BLOCK):
            vectors[: len(weights), columns] = weights @ vectors[:, columns]
        basis = basis[: size + len(weights) + n_last]
        last = np.arange(grid.dimension - n_last, grid.dimension)[:, None]
        units = basis[size + len(weights) :]
        units[:] = last == np.arange(grid.dimension)[grid.columns]
        mixture = scipy.linalg.block_diag(self.mixture, weights.T, np.eye(n_last))
        mixture[: len(self.mixture), size : size + len(weights)] = (
            -self.mixture @ (weights @ known).T
        )
        scale = _SMALL * np.linalg.norm(self.root) / size**0.5
        root = scipy.linalg.block_diag(self.root, scale * np.eye(len(weights)), np.eye(n_last))
        return Functionals(grid, self.nodes, [*read, units], mixture, basis, root, products)

    def in_memory_of(self, more: Functionals) -> Functionals:
        return replace(self, basis=more.basis[: len(self.basis)])


def _whitening(grid: Grid, gram: Array) -> Array:
    """Return the combinations that have unit variance, of functionals with this covariance."""
    squares, axes = grid.from_first(np.linalg.eigh((gram + gram.T) / 2))
    kept = squares > max(_UNSEEN**2, _INDEPENDENT * squares[-1])
    # Those axes can be rounding's choice, and a seed must give one result on any processes.
    mixtures = random_stream(0, "functionals").standard_normal((len(gram), kept.sum()))
    left, _, right = grid.from_first(np.linalg.svd(axes[:, kept].T @ mixtures))
    return (axes[:, kept] / np.sqrt(squares[kept]) @ left @ right).T
