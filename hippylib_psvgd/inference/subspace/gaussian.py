"""A Gaussian that differs from the prior only in a subspace, and how it is fitted to points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns, symmetric_power
from ...parallel import Grid
from ..posterior import Ensemble, Posterior
from .informed import Subspace

MOST_TRACED = 256
"""Directions that are recorded for each kept draw."""


@dataclass(frozen=True)
class Located:
    """Solved points, as a Gaussian sees them."""

    gaussian: Gaussian
    ensemble: Ensemble
    coefficients: Array
    gradients: Array
    """The log-likelihood's, in the subspace."""
    residual: Columns
    """The Gaussian's covariance times the gradient of log(posterior / Gaussian)."""

    def __len__(self) -> int:
        return len(self.ensemble)

    def __getitem__(self, rows: Array | slice) -> Located:
        parts = (self.ensemble, self.coefficients, self.gradients, self.residual)
        return Located(self.gaussian, *(part[rows] for part in parts))  # type: ignore[arg-type]

    def standardised(self) -> tuple[Array, Array]:
        """Return coefficients, and log-posterior gradients, where the Gaussian is standard."""
        return self.gaussian.standardise(self.coefficients, self.gradients)

    def log_weights(self) -> Array:
        """Return log(prior x likelihood / Gaussian): the log evidence, if the Gaussian is exact."""
        return self.ensemble.log_likelihood - self.gaussian.log_density(self.coefficients)


@dataclass(frozen=True)
class Gaussian:
    """Independent normal coefficients in a subspace, and the prior outside it."""

    subspace: Subspace
    centre: Array
    variances: Array
    directions: Array
    """Orthonormal columns of standardised coefficients, the least Gaussian first."""

    @classmethod
    def of(cls, subspace: Subspace, centre: Array, variances: Array) -> Gaussian:
        rank = subspace.rank
        return cls(subspace, centre, variances, np.eye(rank, min(rank, MOST_TRACED)))

    def watching(self, grid: Grid, departures: Array) -> Gaussian:
        """Return the same Gaussian, with the leading eigenvectors of a matrix as its directions."""
        directions = grid.from_first(np.linalg.eigh(departures)[1][:, ::-1])
        return replace(self, directions=directions[:, :MOST_TRACED].copy())

    def within(self, larger: Subspace) -> Gaussian:
        """Return the same Gaussian in a subspace whose basis begins with this one's."""
        added = 0, larger.rank - self.subspace.rank
        centre, variances = np.pad(self.centre, added), np.r_[self.variances, np.ones(added[1])]
        return Gaussian(larger, centre, variances, np.pad(self.directions, (added, (0, 0))))

    def mean(self) -> Columns:
        return self.subspace.lift(self.centre)

    def pointwise_variance(self, posterior: Posterior) -> Columns:
        basis = self.subspace.basis
        change = np.einsum("i,ij,ij->j", self.variances - 1, basis, basis)
        return posterior.prior_variance[0] + change

    def standardise(self, coefficients: Array, gradients: Array) -> tuple[Array, Array]:
        scale = np.sqrt(self.variances)
        return (coefficients - self.centre) / scale, (gradients - coefficients) * scale

    def log_density(self, coefficients: Array) -> Array:
        """Return the log of the density against the prior."""
        squares = coefficients**2 - (coefficients - self.centre) ** 2 / self.variances
        return 0.5 * (squares.sum(axis=1) - np.log(self.variances).sum())

    def rescale(self, grid: Grid, vectors: Columns, power: float = 0.5) -> Columns:
        """Turn prior draws into this Gaussian's, less its mean; `power` -0.5 turns them back."""
        coefficients = self.subspace.project(grid, vectors)
        return vectors + self.subspace.lift(coefficients * (self.variances**power - 1))

    def locate(self, grid: Grid, ensemble: Ensemble) -> Located:
        gradients = self.subspace.project_gradients(grid, ensemble.gradients)
        return self.located(ensemble, self.subspace.project(grid, ensemble.points), gradients)

    def located(self, ensemble: Ensemble, coefficients: Array, gradients: Array) -> Located:
        residual = self.subspace.lift(
            (self.variances - 1) * (gradients - coefficients) - self.centre
        )
        residual += ensemble.preconditioned
        return Located(self, ensemble, coefficients, gradients, residual)


def laplace_gaussian(posterior: Posterior, subspace: Subspace, mode: Columns) -> Gaussian:
    """Return the Gaussian at `mode` whose precision has the subspace's eigenvalues."""
    variances = 1 / (1 + subspace.eigenvalues[: subspace.rank])
    subspace = subspace.extended(posterior, posterior.precision(mode[None]), least=1e-4)
    variances = np.pad(variances, (0, subspace.rank - len(variances)), constant_values=1.0)
    return Gaussian.of(subspace, subspace.project(posterior.grid, mode[None])[0], variances)


def fit_gaussian(grid: Grid, subspace: Subspace, points: Columns, gradients: Columns) -> Gaussian:
    """Match the points' scores as well as a Gaussian can; exact if the posterior is one."""
    coefficients = subspace.project(grid, points)
    scores = subspace.project_gradients(grid, gradients) - coefficients
    if subspace.rank == 0:
        return Gaussian.of(subspace, np.zeros(0), np.ones(0))
    root = matched_root(covariance(coefficients), covariance(scores), scores.mean(axis=0))
    axes, scales, _ = grid.from_first(np.linalg.svd(root))
    coefficients, scores = coefficients @ axes, scores @ axes
    centre = coefficients.mean(axis=0) + scales**2 * scores.mean(axis=0)
    departures = covariance((coefficients - centre) / scales + scores * scales)
    return Gaussian.of(subspace.combined(axes.T), centre, scales**2).watching(grid, departures)


def covariance(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred / len(rows)


def matched_root(width: Array, stiffness: Array, pull: Array) -> Array:
    """Return a square root of the S that solves S `stiffness` S = `width`.

    Those are the covariances of scores and of their points, and `pull` is the scores' mean.
    """
    # A little of the Gaussian that the scores alone suggest keeps degenerate points harmless.
    guess = 1 + np.diag(stiffness) + pull**2
    root = symmetric_power(width + 1e-6 * np.diag(1 / guess), 0.5)
    values, vectors = np.linalg.eigh(root @ (stiffness + 1e-6 * np.diag(guess)) @ root)
    return root @ vectors * np.maximum(values, 1e-14 * values.max(initial=0)) ** -0.25
