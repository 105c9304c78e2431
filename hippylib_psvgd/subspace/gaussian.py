"""A Gaussian that differs from the prior only in a subspace, and how it is fitted to points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array, Columns, symmetric_power
from ..parallel import Grid
from ..targets.posterior import Ensemble, Posterior
from .informed import Subspace, eigensolver_for, informed_subspace

MOST_TRACED = 256
"""Directions that are recorded for each kept draw."""
_POINTS_A_DIRECTION = 5
"""A refit changes no more directions than its points can pin down."""
_NEW_DIRECTION = 0.1
"""Gradient information that earns a place in the subspace; less hardly slows a chain."""
_MOST_NEW_DIRECTIONS = 16
_OUTLYING = 6.0
"""In upper quartiles of the scores' size: seven deviations, if they are Gaussian."""
_LARGEST_RESCALING = 30.0
"""Of a standard deviation in one refit, lest a few stray points wreck a good fit."""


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
    spread: float
    """The most by which the points that it was fitted to are wider than it, in any direction."""
    directions: Array
    """Orthonormal columns of standardised coefficients, the least Gaussian first."""

    @classmethod
    def of(cls, subspace: Subspace, centre: Array, variances: Array) -> Gaussian:
        rank = subspace.rank
        return cls(subspace, centre, variances, 1.0, np.eye(rank, min(rank, MOST_TRACED)))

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

    def locate(self, grid: Grid, ensemble: Ensemble, coefficients: Array | None = None) -> Located:
        subspace = self.subspace
        if coefficients is None:
            coefficients = subspace.project(grid, ensemble.points)
        gradients = subspace.project_gradients(grid, ensemble.gradients)
        residual = subspace.lift((self.variances - 1) * (gradients - coefficients) - self.centre)
        residual += ensemble.preconditioned
        return Located(self, ensemble, coefficients, gradients, residual)

    def extended(self, posterior: Posterior, duals: Columns, least: float) -> Gaussian:
        """Return the same distribution, in a subspace that also holds C `duals`."""
        subspace = self.subspace.extended(posterior, duals, least)
        added = (0, subspace.rank - self.subspace.rank)
        variances = np.pad(self.variances, added, constant_values=1.0)
        same = Gaussian.of(subspace, np.pad(self.centre, added), variances)
        return replace(same, spread=self.spread)


def laplace_gaussian(posterior: Posterior, subspace: Subspace, mode: Columns) -> Gaussian:
    """Return the Gaussian at `mode` whose precision has the subspace's eigenvalues."""
    rank = subspace.rank
    gaussian = Gaussian.of(subspace, np.zeros(rank), 1 / (1 + subspace.eigenvalues[:rank]))
    gaussian = gaussian.extended(posterior, posterior.precision(mode[None]), least=1e-4)
    return replace(gaussian, centre=gaussian.subspace.project(posterior.grid, mode[None])[0])


def fit_gaussian(grid: Grid, subspace: Subspace, points: Columns, gradients: Columns) -> Gaussian:
    """Match the points' scores as well as a Gaussian can; exact if the posterior is one."""
    coefficients = subspace.project(grid, points)
    scores = subspace.project_gradients(grid, gradients) - coefficients
    return _from_root(grid, subspace, _matched_root(coefficients, scores), coefficients, scores)


def refit_gaussian(posterior: Posterior, gaussian: Gaussian, pool: Ensemble) -> Gaussian:
    """Improve a Gaussian by the curvature that draws from the posterior show, on average.

    Only the directions in which their scores depart most from it are changed. So a few hundred
    draws can improve a Gaussian of any dimension, and add no noise where it is right already.
    """
    grid = posterior.grid
    gaussian = _with_missing_directions(posterior, gaussian, pool)
    subspace, scale = gaussian.subspace, np.sqrt(gaussian.variances)
    coefficients = subspace.project(grid, pool.points)
    gradients = subspace.project_gradients(grid, pool.gradients)
    x, scores = gaussian.standardise(coefficients, gradients)
    scores = _tamed(scores)
    changed = _least_gaussian(grid, x, scores)[:, : len(pool) // _POINTS_A_DIRECTION]
    root = _matched_root(x @ changed, scores @ changed)
    axes, widths, _ = np.linalg.svd(root)
    widths = np.clip(widths, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
    axes = changed @ axes
    root = scale[:, None] * (np.eye(len(scale)) + axes * (widths - 1) @ axes.T)
    return _from_root(grid, subspace, root, coefficients, scores / scale)


def seen_from(grid: Grid, gaussian: Gaussian, draws: Ensemble) -> Gaussian:
    """Return the same Gaussian, with its directions ordered by how these draws depart from it."""
    directions = _least_gaussian(grid, *gaussian.locate(grid, draws).standardised())
    return replace(gaussian, directions=directions[:, :MOST_TRACED].copy())


def covariance(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred / len(rows)


def _with_missing_directions(posterior: Posterior, gaussian: Gaussian, pool: Ensemble) -> Gaussian:
    """Add the leading gradient information from outside the subspace."""
    subspace, grid = gaussian.subspace, posterior.grid
    most = min(_MOST_NEW_DIRECTIONS, posterior.most_directions - subspace.rank)
    few = pool[: 8 * _MOST_NEW_DIRECTIONS]
    inside = subspace.project_gradients(grid, few.gradients)
    gradients: Columns = few.gradients - inside @ subspace.dual
    preconditioned = few.preconditioned - subspace.lift(inside)
    # No eigenvalue exceeds this norm.
    if most <= 0 or np.linalg.norm(grid.inner(gradients, preconditioned)) < _NEW_DIRECTION * len(
        few
    ):
        return gaussian
    solver = eigensolver_for(posterior)
    missing = informed_subspace(posterior, gradients, preconditioned, _NEW_DIRECTION, most, solver)
    return gaussian.extended(posterior, missing.dual, least=0.5)


def _tamed(scores: Array) -> Array:
    """Clip the few scores that are far beyond the rest, such as those on a steep wall."""
    middle = np.median(scores, axis=0)
    reach = _OUTLYING * np.maximum(np.quantile(np.abs(scores - middle), 0.75, axis=0), 1.0)
    return np.clip(scores, middle - reach, middle + reach)


def _least_gaussian(grid: Grid, x: Array, scores: Array) -> Array:
    """Return directions, as columns, by how much the scores vary about a standard Gaussian's."""
    return grid.from_first(np.linalg.eigh(covariance(x + scores))[1][:, ::-1])


def _matched_root(points: Array, scores: Array) -> Array:
    """Return a square root of the S that solves S cov(scores) S = cov(points)."""
    if points.shape[1] == 0:
        return np.zeros((0, 0))
    # A little of the Gaussian that the scores alone suggest keeps degenerate points harmless.
    guess = 1 + np.mean(scores**2, axis=0)
    width = covariance(points) + 1e-6 * np.diag(1 / guess)
    stiffness = covariance(scores) + 1e-6 * np.diag(guess)
    root = symmetric_power(width, 0.5)
    values, vectors = np.linalg.eigh(root @ stiffness @ root)
    return root @ vectors * np.maximum(values, 1e-14 * values[-1]) ** -0.25


def _from_root(
    grid: Grid, subspace: Subspace, root: Array, coefficients: Array, scores: Array
) -> Gaussian:
    """Return the Gaussian with covariance root rootᵀ whose mean score at the points is theirs."""
    if subspace.rank == 0:
        return Gaussian.of(subspace, np.zeros(0), np.ones(0))
    axes, scales, _ = grid.from_first(np.linalg.svd(root))
    coefficients, scores = coefficients @ axes, scores @ axes
    centre = coefficients.mean(axis=0) + scales**2 * scores.mean(axis=0)
    x = (coefficients - centre) / scales
    directions = _least_gaussian(grid, x, scores * scales)[:, :MOST_TRACED].copy()
    # In more directions than these, the widest would be so by chance.
    few = directions[:, : max(len(x) // 32, 1)]
    spread = np.sqrt(np.linalg.eigvalsh(covariance(x @ few))[-1])
    return Gaussian(subspace.combined(axes.T), centre, scales**2, float(spread), directions)
