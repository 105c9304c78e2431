"""The exact phase: every particle becomes a Metropolis-corrected chain.

`WarmUp` learns the Gaussian and the step from the whole ensemble. `Sampling` then holds both fixed,
so the chains are independent, and their scatter is an honest measure of the error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array, Columns
from ..diagnostics import FEWEST_EFFECTIVE, chain_statistics, rhat_limit
from ..draws import Draws
from ..moments import Sums
from ..subspace import Gaussian
from ..targets.posterior import Ensemble, Posterior
from .dili import dili_moves
from .hamiltonian import Chains, hamiltonian_move
from .scouts import missed_modes
from .state import (
    MOST_GRADIENTS,
    Finished,
    Outcome,
    Report,
    Settings,
    State,
    gaussian_of,
    mean_misfit,
    project,
    snapshot,
)

_ACCEPTANCE = 0.75
_PATH_LENGTH = 1.4
"""Nearly a quarter turn, after which a Gaussian's draw would be independent of the last."""
_FORGOTTEN = 0.1
_MOST_STEPS = 48
_FEWEST_SWEEPS = 8
_TOLERATED_FAILURES = 1e-3
"""Beyond this share, failed solves wall the posterior in, and Stein's identity does not hold."""


def _sweep(
    posterior: Posterior, gaussian: Gaussian, chains: Chains, angle: float, sweep: int, most: int
) -> tuple[Chains, Array]:
    random = posterior.random("angles", sweep)
    n = len(chains.ensemble)
    # Unequal steps break resonances, and the odd short one frees a chain from a stiff spot.
    angles = angle * random.uniform(0.75, 1.25, n) * np.where(random.random(n) < 0.05, 0.3, 1)
    return hamiltonian_move(
        posterior, gaussian, chains, angles, min(_n_steps(gaussian, angle), most), sweep
    )


def _n_steps(gaussian: Gaussian, angle: float) -> int:
    """Where the posterior is wider than the Gaussian, a path must be longer to cross it."""
    length = _PATH_LENGTH * np.sqrt(np.clip(gaussian.spread, 1, 4))
    return int(np.clip(round(length / angle), 1, _MOST_STEPS))


@dataclass(frozen=True)
class WarmUp:
    recent: Ensemble
    """The latest sweeps, newest first; pooling them lets a few particles learn a large subspace."""
    gaussian: Gaussian
    angle: float = 0.5
    sweep: int = 0
    memory: float = 1.0
    """The slowest coefficient's correlation with where the chains were last disturbed."""
    pool: int = MOST_GRADIENTS

    @classmethod
    def start(cls, posterior: Posterior, settings: Settings, ensemble: Ensemble) -> WarmUp:
        return cls(ensemble, gaussian_of(posterior, ensemble, settings.rank_tolerance))

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        n, gaussian = settings.n_particles, self.gaussian
        ensemble = self.recent[:n]
        before = Chains(ensemble, *project(posterior, gaussian, ensemble))
        after, odds = _sweep(
            posterior, gaussian, before, self.angle, self.sweep, 2 + 2 * self.sweep
        )
        acceptance = float(odds.mean())
        gain = 2.0 if self.sweep < 4 else 1.0
        angle = min(self.angle * np.exp(gain * (acceptance - _ACCEPTANCE)), _PATH_LENGTH)
        memory = self.memory * _slowest_correlation(before.coefficients, after.coefficients)
        ensemble = after.ensemble
        n_replaced = _replace_stragglers(ensemble, odds, posterior.random("stragglers", self.sweep))
        untuned = abs(acceptance - _ACCEPTANCE) > 0.15 and angle < _PATH_LENGTH
        if untuned or _drifted(before.ensemble, ensemble):
            memory = max(memory, 0.3)
        pool, subspace = self.pool, gaussian.subspace
        if len(self.recent) >= pool and subspace.capped and subspace.discarded > 1:
            pool = min(2 * pool, int(np.clip(4 * n, 2 * MOST_GRADIENTS, 4 * MOST_GRADIENTS)))
        recent = ensemble.followed_by(self.recent[: max(pool - n, 0)])
        del before, after, ensemble

        sweep = self.sweep + 1
        pooled = sweep * n >= pool and len(recent) >= pool
        ready = (pooled and sweep >= 3 and memory < _FORGOTTEN) or (
            posterior.n_evaluations > 0.5 * settings.max_evaluations
        )
        # A new fit is worth its cost once a quarter of the pool is new.
        if ready or sweep % max(len(recent) // (4 * n), 1) == 0:
            gaussian = gaussian_of(posterior, recent, settings.rank_tolerance, pool)
        state = WarmUp(recent, gaussian, float(angle), sweep, memory, pool)
        report = {
            "phase": "warm-up",
            "misfit": mean_misfit(recent[:n]),
            "acceptance": acceptance,
            "rank": gaussian.subspace.rank,
            "replaced": n_replaced,
            "remaining": 3000 * _n_steps(gaussian, angle),
        }
        return Sampling.start(posterior, settings, state) if ready else state, report

    def particles(self) -> Columns:
        return self.recent.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = snapshot(posterior, settings, self.recent[: settings.n_particles])
        outcome.problems.append("The run ended during its warm-up, before any exact draw.")
        return outcome


def _slowest_correlation(before: Array, after: Array) -> float:
    jumps = np.mean((after - before) ** 2, axis=0) / (
        before.var(axis=0) + after.var(axis=0) + 1e-300
    )
    return float(np.clip(1 - jumps.min(initial=1.0), 0.3, 1.0))


def _drifted(before: Ensemble, after: Ensemble) -> bool:
    change = after.log_likelihood - before.log_likelihood
    return bool(abs(change.mean()) > 3 * change.std() / np.sqrt(len(change)))


def _replace_stragglers(ensemble: Ensemble, odds: Array, random: np.random.Generator) -> int:
    """Restart the chains that lie far below the rest from others; return how many."""
    values = ensemble.log_likelihood
    median, upper = np.quantile(values, [0.5, 0.84])
    scale = max(upper - median, 1.0)
    stranded = (values < median - 8 * scale) | ((values < median - 4 * scale) & (odds < 1e-3))
    donors = random.choice(np.flatnonzero(~stranded), stranded.sum())
    ensemble.overwrite(stranded, ensemble[donors])
    return int(stranded.sum())


@dataclass(frozen=True)
class Sampling:
    chains: Chains
    gaussian: Gaussian
    angle: float
    sweep: int
    sums: Sums
    draws: Draws
    problems: list[str]
    counts_at_start: list[int]
    """The evaluations and the failures before this phase."""
    next_check: int = _FEWEST_SWEEPS
    goal: float = 40.0
    """The number of sweeps that the last check expected to need."""

    @classmethod
    def start(cls, posterior: Posterior, settings: Settings, warm: WarmUp) -> Sampling:
        gaussian, n = warm.gaussian, settings.n_chains
        ensemble = warm.recent[np.arange(n) % len(warm.recent)]
        # DILI's few chains visit only the modes that they start in.
        visited = ensemble if settings.method == "dili" else warm.recent
        problems = missed_modes(posterior, gaussian, visited)
        rank = gaussian.subspace.rank
        return cls(
            Chains(ensemble, *project(posterior, gaussian, ensemble)),
            gaussian,
            warm.angle,
            warm.sweep,
            Sums.empty(posterior, n, rank),
            Draws.empty(posterior.grid, n, rank),
            problems,
            [posterior.n_evaluations, posterior.n_failures],
        )

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        gaussian, angle, cost = self.gaussian, self.angle, settings.n_chains
        if settings.method == "dili":
            adapt = self.sums.n_sweeps * settings.n_chains < 512
            moves = dili_moves(posterior, gaussian, self.chains, angle, self.sweep, adapt)
            visited, acceptance, angle = moves
        else:
            chains, odds = _sweep(posterior, gaussian, self.chains, angle, self.sweep, _MOST_STEPS)
            visited, acceptance = [chains], float(odds.mean())
            cost *= _n_steps(gaussian, angle)
        with posterior.timed("moments"):
            for chains in visited:
                draw = (gaussian, chains.ensemble, chains.coefficients, chains.gradients)
                self.sums.add(posterior, *draw)
                self.draws.add(*draw)
        state = replace(self, chains=visited[-1], angle=angle, sweep=self.sweep + len(visited))
        report: Report = {
            "phase": "sampling",
            "misfit": mean_misfit(visited[-1].ensemble),
            "acceptance": acceptance,
            "rank": gaussian.subspace.rank,
        }
        n_sweeps = self.sums.n_sweeps
        done = posterior.n_evaluations + cost * len(visited) > settings.max_evaluations
        if n_sweeps >= self.next_check and not done:
            with posterior.timed("moments"):
                moments = self.sums.moments(posterior, gaussian, self._controlled(posterior))
                error = report["error"] = max(moments.relative_errors(posterior.grid))
                report["rhat"], effective = chain_statistics(self.draws)
            shortfall = max(
                (error / settings.tolerance) ** 2,
                (report["rhat"] - 1) / (rhat_limit(settings.n_chains) - 1),
                FEWEST_EFFECTIVE / max(effective, 1.0),
            )
            done = shortfall <= 1
            goal = n_sweeps * min(shortfall, 1e6)
            next_check = np.clip((n_sweeps + goal) / 2, 1.05 * n_sweeps + 1, 2 * n_sweeps)
            state = replace(state, next_check=int(next_check), goal=float(goal))
        report["remaining"] = int(max(state.goal - n_sweeps, 1) * cost)
        return Finished(state, []) if done else state, report

    def _controlled(self, posterior: Posterior) -> bool:
        evaluations, failures = self.counts_at_start
        evaluations, failures = (
            posterior.n_evaluations - evaluations,
            posterior.n_failures - failures,
        )
        return posterior.gradient_holds and failures <= _TOLERATED_FAILURES * evaluations

    def particles(self) -> Columns:
        return self.chains.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        if self.sums.n_sweeps == 0:
            return WarmUp(self.chains.ensemble, self.gaussian).conclude(posterior, settings)
        controlled, particles = self._controlled(posterior), self.particles()
        if len(particles) != settings.n_particles:
            kept = np.concatenate(self.draws.kept_points())
            chosen = np.linspace(0, len(kept) - 1, settings.n_particles).astype(int)
            particles = kept[chosen] + self.gaussian.subspace.lift(self.gaussian.centre)
        moments = self.sums.moments(posterior, self.gaussian, controlled)
        problems = list(self.problems)
        return Outcome(particles, self.gaussian, moments, self.draws, True, controlled, problems)
