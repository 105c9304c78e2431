"""Bring the chains to the posterior, and widen the subspace by what their gradients show."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...options import FIT, TUNING
from ..estimate.convergence import MANY_CHAINS, N_SUPERCHAINS
from ..posterior import Ensemble, Posterior
from ..state import Report, Settings, mean_misfit
from ..subspace.approximation import Approximation
from ..subspace.informed import informed_subspace
from .hamiltonian import hmc_step
from .homes import home_of
from .transition import transition
from .tuning import Tuning

FEWEST_SWEEPS, FEWEST_DRAWS = 4, 256
"""Of the warm-up, and of the sampling before its first check."""
_MOST_NEW_DIRECTIONS = 16
_IMMOBILE = 1e-3
_LEAST_CORRELATION = 0.3
"""No single sweep is trusted to forget more, so one that drifted is never the last."""


@dataclass(frozen=True)
class Adaptation:
    recent: Ensemble
    """The chains, then their earlier positions."""
    tuning: Tuning
    sweep: int
    """Counted over the whole run."""
    until: int = 0
    """It goes on at least until this sweep."""
    age: int = 0
    memory: float = 1.0
    """The slowest coefficient's correlation with where the chains were last disturbed."""

    def is_ready(self, posterior: Posterior, settings: Settings) -> bool:
        if posterior.n_evaluations > settings.max_evaluations / 2:
            return True
        long_enough = self.age >= max(FEWEST_SWEEPS, FEWEST_DRAWS / settings.n_particles)
        return long_enough and self.memory < TUNING.memory and self.sweep >= self.until

    def advanced(self, posterior: Posterior, settings: Settings) -> tuple[Adaptation, Report]:
        n, tuning, age = settings.n_particles, self.tuning, self.age + 1
        before, approximation = self.recent[:n], tuning.approximation
        random = posterior.random("warm-up", self.sweep)
        sizes, n_steps = tuning.trajectory(random)
        # Long trajectories are wasted until the approximation has had a few fits.
        n_steps = min(n_steps, 4 + 2 * self.sweep)
        # At first, chains must stay in a small mode for long enough to show its shape.
        home, n_jumps = home_of(posterior, n), n_steps if self.until else 1
        here, sweep = transition(
            home, approximation, before, hmc_step, sizes, n_steps, self.sweep, n_jumps=n_jumps
        )
        after, start = here.ensemble, approximation.subspace.project(posterior.grid, before.points)
        memory = self.memory * _slowest_correlation(start, here.coefficients)
        tuning = tuning.with_steps_tuned(sweep, gain=1.0).with_draws(sweep)
        stranded = np.zeros(n, bool)
        if len(approximation.modes) == 1:  # With more, a low chain may be in a wide mode.
            # A chain that cannot move may be in a tail; but not at first, nor with tiny steps.
            misplaced = self.sweep < FEWEST_SWEEPS or tuning.n_steps > 12
            stranded = _stragglers(after, (sweep.moves.integration_rate < _IMMOBILE) & misplaced)
        if stranded.any():
            assert tuning.pool is not None
            after.overwrite(
                stranded, after[random.choice(np.flatnonzero(~stranded), stranded.sum())]
            )
            tuning = replace(tuning, pool=tuning.pool[~stranded[tuning.pool.chains]])
        if _drifted(before, after) or tuning.n_steps > 1.3 * self.tuning.n_steps + 1:
            memory = max(memory, _LEAST_CORRELATION)

        recent = after.followed_by(self.recent[: max(8 * _MOST_NEW_DIRECTIONS - n, 0) * (age > 1)])
        if age % -(-64 // n) == 0 or tuning.is_due:
            tuning = _widened(posterior, tuning, recent, random).refitted(posterior, may_split=True)
        if len(tuning.step_sizes) > len(self.tuning.step_sizes):  # The parts may split again.
            tuning, memory = replace(tuning, next_shape=tuning.n_pooled + 384), 1.0
        return Adaptation(recent, tuning, self.sweep + 1, self.until, age, memory), {
            "phase": "warm-up",
            "misfit": mean_misfit(after),
            "acceptance": float(sweep.moves.acceptance_rate.mean()),
            "rank": tuning.approximation.subspace.rank,
            "replaced": int(stranded.sum()),
        }


def superchain_starts(posterior: Posterior, approximation: Approximation, n: int) -> Ensemble:
    """Start each superchain at a draw from a mode, moved to its centre if it falls far out."""
    grid, components = posterior.grid, approximation.components
    count = N_SUPERCHAINS * -(-len(components) // N_SUPERCHAINS) if n >= MANY_CHAINS else n
    by_mass = np.argsort([-component.log_mass for component in components], kind="stable")
    labels = by_mass[np.arange(count) % len(components)]
    noise = posterior.draw(count, "superchains", len(components))
    starts = posterior.evaluate(approximation.draws(grid, noise, labels))
    allowed = 5 + 2 * approximation.subspace.rank**0.5
    for share in (0.5, 0.2, 0.0):
        if not (far := approximation.log_weights(grid, starts) < -allowed).any():
            break
        closer = approximation.draws(grid, share * noise[far], labels[far])
        starts.overwrite(far, posterior.evaluate(closer))
    return starts[np.arange(n) % count]


def _widened(
    posterior: Posterior, tuning: Tuning, recent: Ensemble, random: np.random.Generator
) -> Tuning:
    """Add the leading gradient information from outside the subspace."""
    approximation, grid = tuning.approximation, posterior.grid
    subspace, few = approximation.subspace, recent[: 8 * _MOST_NEW_DIRECTIONS]
    most = min(_MOST_NEW_DIRECTIONS, posterior.ledger.most_directions - subspace.rank)
    with posterior.timed("subspace"):
        gradients, preconditioned = subspace.gradients_outside(grid, few)
        largest = np.linalg.norm(grid.inner(gradients, preconditioned)) / len(few)
        if most <= 0 or largest < FIT.min_information:  # No eigenvalue exceeds that norm.
            return tuning
        # The gradients come with their products by the covariance, so LAPACK needs no solve.
        missing = informed_subspace(posterior, gradients, preconditioned, FIT.min_information, most)
        approximation = approximation.extended(posterior, missing.dual, least=0.5)
    pool = tuning.pool and tuning.pool.padded(approximation.subspace.rank, random)
    return replace(tuning, approximation=approximation, pool=pool)


def _slowest_correlation(before: Array, after: Array) -> float:
    spreads = before.var(axis=0) + after.var(axis=0) + 1e-300
    jumps = np.mean((after - before) ** 2, axis=0) / spreads
    return float(np.clip(1 - jumps.min(initial=1.0), _LEAST_CORRELATION, 0.98))


def _drifted(before: Ensemble, after: Ensemble) -> bool:
    change = after.log_likelihood - before.log_likelihood
    return bool(abs(change.mean()) > 3 * change.std() / np.sqrt(len(change)) + 1e-3)


def _stragglers(ensemble: Ensemble, stuck: Array) -> Array:
    """Say which chains lie far below the rest, or are stuck while most are not."""
    median, upper = np.quantile(ensemble.log_likelihood, [0.5, 0.84])
    deep = median - ensemble.log_likelihood > TUNING.straggler_depth * max(upper - median, 1.0)
    return deep | stuck if np.mean(deep | stuck) <= 0.5 else deep
