"""Where the chains are, as their kernels see it, and what a kernel takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from ...common import Array, Columns
from ..posterior import Ensemble, Posterior
from ..subspace.informed import Subspace
from ..subspace.mixture import Mixture, by_label
from ..subspace.pool import Pool


@dataclass(frozen=True)
class Positions:
    """Solved points of some chains, each with the component that it moves in."""

    posterior: Posterior
    subspace: Subspace
    mixture: Mixture
    ensemble: Ensemble
    chains: Array
    labels: Array
    coefficients: Array
    gradients: Array
    """The log-likelihood's, in the subspace."""
    straightened: Array
    log_weights: Array
    """log(prior x likelihood / approximation)."""
    force: Array
    """Their gradient, in the straightened coordinates."""

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        subspace: Subspace,
        mixture: Mixture,
        ensemble: Ensemble,
        chains: Array,
        labels: Array,
        w: Array,
        straightened: Array | None = None,
        gradients: Array | None = None,
    ) -> Positions:
        with posterior.timed("update"), np.errstate(all="ignore"):
            if gradients is None:
                gradients = subspace.project_gradients(posterior.grid, ensemble.gradients)
            logs, _, slopes = mixture.with_score(w)
            log_weights = ensemble.log_likelihood - 0.5 * np.sum(w**2, axis=1) - logs
            xi = np.empty(w.shape) if straightened is None else straightened
            force = gradients - w - slopes
            for component, rows in by_label(mixture.components, labels):
                if straightened is None:
                    xi[rows] = component.straightened(w[rows])
                force[rows] = component.straightened_gradients(w[rows], force[rows])
        arrays = chains, labels, w, gradients, xi, log_weights, force
        return cls(posterior, subspace, mixture, ensemble, *arrays)

    def __len__(self) -> int:
        return len(self.chains)

    def __getitem__(self, rows: Array) -> Positions:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def coefficients_at(self, straightened: Array) -> Array:
        w = np.empty(straightened.shape)
        for component, rows in by_label(self.mixture.components, self.labels):
            w[rows] = component.coefficients(straightened[rows])
        return w

    def controls(self, ways: Array) -> tuple[Array, Array]:
        """Return `Component.controls`, each chain's from its own component."""
        found, scores = np.empty(self.force.shape), self.force - self.straightened
        products = np.empty((len(self), ways.shape[1], ways.shape[1]))
        for component, rows in by_label(self.mixture.components, self.labels):
            w = self.coefficients[rows]
            found[rows], products[rows] = component.controls(w, scores[rows], ways)
        return found, products

    def moved_to(self, points: Columns, w: Array, xi: Array) -> Positions:
        """Solve at new points, whose coefficients are `w`, and straightened `xi`."""
        arrays = self.posterior.evaluate(points, self.chains), self.chains, self.labels, w, xi
        return self.of(self.posterior, self.subspace, self.mixture, *arrays)

    def with_rows(self, rows: Array, others: Positions) -> Positions:
        changed = self[np.arange(len(self))]
        changed.ensemble.overwrite(rows, others.ensemble)
        for name in _BY_ROW[1:]:
            getattr(changed, name)[rows] = getattr(others, name)
        return changed

    def pool(self) -> Pool:
        return Pool.of(self.coefficients, self.gradients, self.ensemble.log_likelihood, self.chains)

    def pool_with(self, rows: Array, others: Pool) -> Pool:
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        return self.pool().followed_by(others)[order]


_BY_ROW = [field.name for field in fields(Positions)[3:]]


@dataclass(frozen=True)
class Ends:
    """What is kept of the chains' positions from one sweep to the next."""

    ensemble: Ensemble
    coefficients: Array
    gradients: Array


@dataclass(frozen=True)
class Move:
    """What is drawn for each chain before it moves."""

    step_sizes: Array
    n_steps: int
    noise: Columns
    """Prior draws, which become the velocities."""
    thresholds: Array
    """Uniform numbers, for the Metropolis rule."""


@dataclass(frozen=True)
class MoveInfo:
    acceptance_rate: Array
    integration_rate: Array
    """The acceptance rate without walls and jumps in the density, which no step size cures."""
    diverged: Array
    blocked: Array
    """Whether the chain met a failed solve, or a wall that the gradient does not show."""
    passed: list[Pool]
    """For each step, where the chains would be had the trajectory ended there."""


Visit = Callable[[Positions, Array], None]
"""Is told of points and their weights. Each chain's weights add up to one a sweep."""
Kernel = Callable[[Positions, Move, Visit], tuple[Positions, MoveInfo]]


def acceptance(energy_error: Array) -> Array:
    return np.exp(-np.maximum(energy_error, 0.0))
