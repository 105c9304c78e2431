"""The sampling: chains that run until their estimated error is small enough.

Given the tuning, the chains are independent, so their scatter is an honest measure of the error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns, remark
from ...options import STOPPING
from ..estimate.convergence import MANY_CHAINS, chain_statistics
from ..estimate.draws import Draws
from ..estimate.moments import Moments, controls_contradicted, estimate_moments
from ..estimate.sums import Sums, Tally
from ..evidence import Bridge
from ..ledger import OutOfEvaluations
from ..posterior import Ensemble, Posterior
from ..state import Outcome, Report, Settings, harmless_share, mean_misfit, snapshot
from ..subspace.fitting import refit_gaussian
from ..subspace.gaussian import Gaussian
from ..subspace.mixture import weights_of
from ..subspace.pool import SharedPool
from .dili import dili_step
from .hamiltonian import hmc_step
from .homes import Together, home_of
from .positions import Ends, Positions
from .quantities import TrackedQuantities
from .stopping import Assessment, draws_for_predictions
from .transition import Sweep, jump_chances, transition
from .tuning import Tuning

_DILI_DRAWS_A_STEP, _DILI_REJECTIONS = 64, 0.5
_NO_CHANCE = 3
"""Fewer stopped moves may be due to a region of next to no mass."""


@dataclass(frozen=True)
class Counts:
    moves: int = 0
    diverged: int = 0
    blocked: int = 0
    failed: int = 0
    """Of the blocked, those that met a failed solve and not an edge of the support."""

    @property
    def divergent_share(self) -> float:
        return self.diverged / max(self.moves, 1)

    def plus(self, sweep: Sweep, n_failures: int) -> Counts:
        blocked = int(sweep.moves.blocked.sum())
        return Counts(
            self.moves + len(sweep.labels),
            self.diverged + int(sweep.moves.diverged.sum()),
            self.blocked + blocked,
            self.failed + min(blocked, n_failures),
        )


@dataclass(frozen=True)
class Chains:
    """The chains, and all that they have gathered."""

    ensemble: Ensemble
    tuning: Tuning
    sweep: int
    """Counted over the whole run."""
    frame: Gaussian
    """What the sums and the draws are measured from. It has the approximation's subspace."""
    sums: Sums
    draws: Draws
    tracked: TrackedQuantities
    counts: Counts
    roughness: str | None
    """Why control variates cannot be used, as the warm-up found."""

    @classmethod
    def start(
        cls,
        posterior: Posterior,
        settings: Settings,
        ensemble: Ensemble,
        tuning: Tuning,
        sweep: int,
    ) -> Chains:
        n, (frame, tuning) = settings.n_chains, _framed(posterior, tuning)
        tracked = TrackedQuantities.start(posterior, settings, ensemble.points)
        sums = Sums.empty(posterior, n, frame, tracked.width(frame.directions.shape[1]))
        draws = Draws.empty(posterior, n, frame, len(tracked.shift))
        ensemble = ensemble[np.arange(n) % len(ensemble)]
        return cls(ensemble, tuning, sweep, frame, sums, draws, tracked, Counts(), None)

    def advanced(self, posterior: Posterior, settings: Settings) -> tuple[Chains, Report]:
        """Move every chain along one trajectory; for "dili", by a block of single steps."""
        n, dili = len(self.ensemble), settings.method == "dili"
        n_sweeps = max(_DILI_DRAWS_A_STEP // n, 1) if dili else 1
        if posterior.n_evaluations + n_sweeps * self.sweep_cost(settings) > posterior.budget:
            raise OutOfEvaluations
        chains, gathered, rates, home = self, [], [], home_of(posterior, n)
        blank = Tally(home.posterior, home.seeing(self.frame), self.sums, n)
        for number in range(self.draws.n_sweeps, self.draws.n_sweeps + n_sweeps):
            tally = blank.blank()
            chains, end, sweep = chains._swept(posterior, home, dili, tally)
            tally.sums = home.total(tally.sums)
            here = self.frame.located(end.ensemble, end.coefficients, end.gradients)
            values, figures = self.tracked.observe(posterior, settings, here, number)
            tally.track(figures)
            gathered.append((tally, here, values))
            rates.append(sweep.moves.acceptance_rate.mean())

        sums = self.sums
        with posterior.timed("moments"):  # Only now, after the last solve, is anything changed.
            posterior.ledger.state_is_whole = False
            for tally, here, values in gathered:
                sums = sums.plus(tally, self._fading(settings, sums.n_sweeps))
                self.draws.add(here, values)
        return replace(chains, sums=sums), {
            "phase": "sampling",
            "misfit": mean_misfit(chains.ensemble),
            "acceptance": float(np.mean(rates)),
            "divergences": chains.counts.diverged,
            "rank": self.frame.subspace.rank,
        }

    def _fading(self, settings: Settings, n_sweeps: int) -> float:
        """Return the share of their weight that so many sweeps keep when another is added.

        Chains take a dozen sweeps to fill long tails, and until then their variance is 1 to 2% low.
        The fading lasts for half the draws that predictions need, so a cheap run loses few.
        """
        wanted = draws_for_predictions(self._n_fitted(settings), settings.tolerance)
        is_early = 2 * (n_sweeps + 1) * len(self.ensemble) <= wanted
        return (n_sweeps / (n_sweeps + 1)) ** 3 if is_early else 1.0

    def _swept(
        self, posterior: Posterior, home: Together, dili: bool, tally: Tally
    ) -> tuple[Chains, Ends, Sweep]:
        def visit(here: Positions, weights: Array) -> None:
            if len(here):
                located = tally.gaussian.located(here.ensemble, here.coefficients, here.gradients)
                tally.visit(here.chains, located, weights, here.controls(tally.ways))

        tuning, random = self.tuning, posterior.random("trajectory", self.sweep)
        kernel = dili_step if dili else hmc_step
        sizes, n_steps = (tuning.step_sizes, 1) if dili else tuning.trajectory(random)
        approximation, n_jumps = tuning.approximation, tuning.n_jumps(n_steps)
        earlier_failures = posterior.count.n_failures
        end, sweep = transition(
            home, approximation, self.ensemble, kernel, sizes, n_steps, self.sweep, visit, n_jumps
        )
        counts = self.counts.plus(sweep, posterior.count.n_failures - earlier_failures)
        gain = min(0.5, 6 * max(len(self.ensemble), 64) / counts.moves)
        # Else the share of divergences could settle just above the stopping rule's limit.
        may_grow = counts.divergent_share <= STOPPING.max_divergent_share
        tuning = tuning.with_steps_tuned(sweep, gain, _DILI_REJECTIONS if dili else None, may_grow)
        if not dili and (tuning := tuning.with_draws(sweep)).is_due:
            tuning = tuning.refitted(posterior, may_split=False)
        moved = replace(self, ensemble=end.ensemble, tuning=tuning, sweep=self.sweep + 1)
        return replace(moved, counts=counts), end, sweep

    def local_ways(self, posterior: Posterior, points: Columns) -> Columns:
        """Return a random vector for each point, as long as the posterior is wide in its mode."""
        grid, known = posterior.grid, self.tuning.approximation
        noise = posterior.draw(len(points), "roughness")
        if len(known.modes) == 1:
            return self.frame.rescale(grid, noise)
        modes = replace(known, components=known.modes)
        labels = modes.mixture.density(known.subspace.project(grid, points))[1].argmax(axis=0)
        return modes.draws(grid, noise, labels) - modes.draws(grid, 0 * noise, labels)

    def sweep_cost(self, settings: Settings) -> float:
        """Return the evaluations that a sweep is expected to take."""
        weights = weights_of(self.tuning.approximation.components)
        n_steps = 1 if settings.method == "dili" else self.tuning.n_steps
        jumps = self.tuning.n_jumps(n_steps) * (1 - weights @ jump_chances(weights))
        return float(len(self.ensemble) * (n_steps + jumps))

    def _why_uncontrolled(self, posterior: Posterior, settings: Settings) -> str | None:
        blocked, moves = self.counts.blocked, self.counts.moves
        if blocked >= max(_NO_CHANCE, harmless_share(settings) * moves):
            return f"{blocked / moves:.1%} of the paths met a wall or a failed solve"
        if self.roughness:
            return self.roughness
        # Chains that have not quite arrived fail this too, so it is decided anew each time.
        if controls_contradicted(posterior, self.frame, self.sums):
            return "the control variates disagree with them, as if the density were not smooth"
        return None

    def assess(
        self, posterior: Posterior, settings: Settings
    ) -> tuple[Moments, Assessment, str | None]:
        """Return the estimates, their assessment, and any reason why they are plain averages."""
        grid, reason = posterior.grid, self._why_uncontrolled(posterior, settings)
        trace = self.draws.kept_trace() if len(self.ensemble) >= MANY_CHAINS else None
        rhat, effective = chain_statistics(self.draws)
        long_tailed = self.tuning.approximation.has_tails
        moments = estimate_moments(
            posterior, self.frame, self.sums, reason is None, trace, long_tailed
        )
        error = max(moments.relative_errors(grid))
        # Far from the Gaussian, controls that are fitted entry by entry can add noise.
        if reason is None and error**2 * effective > 0.25:
            plain = estimate_moments(posterior, self.frame, self.sums, False, trace, long_tailed)
            moments = plain if max(plain.relative_errors(grid)) < error else moments
        assessment = Assessment(
            settings.tolerance,
            len(self.ensemble),
            self.sums.n_sweeps,
            *moments.relative_errors(grid),
            moments.direction_error,
            rhat,
            effective,
            self.counts.divergent_share,
            self.tracked.estimate(self.sums, self.draws, reason is None, effective, moments),
            self._n_fitted(settings),
        )
        return moments, assessment, reason

    def _n_fitted(self, settings: Settings) -> int:
        """A shear's controls settle the moments in a few sweeps. A prediction has linear ones."""
        known = self.tuning.approximation
        return known.subspace.rank if known.main.shear and settings.method != "psvgd" else 0

    def forecast(
        self, posterior: Posterior, settings: Settings, assessment: Assessment
    ) -> int | None:
        """Return the evaluations that the whole run will need, if the draws so far can tell."""
        if not assessment.can_forecast:
            return None
        more = max(assessment.shortfall() - 1, 0) * self.sums.n_sweeps * self.sweep_cost(settings)
        return int(posterior.n_evaluations + more)

    def spread_draws(self, n: int) -> Columns:
        """Return n of the kept draws, from the whole run."""
        kept = self.draws.kept_points()
        rows = np.linspace(0, kept.shape[0] * kept.shape[1] - 1, n).astype(int)
        return kept[np.unravel_index(rows, kept.shape[:2])] + self.frame.mean()

    def outcome(self, posterior: Posterior, settings: Settings) -> Outcome:
        if self.sums.n_sweeps == 0:
            rows = np.arange(settings.n_particles) % len(self.ensemble)
            return snapshot(posterior, settings, self.ensemble[rows], self.frame)
        moments, assessment, reason = self.assess(posterior, settings)
        particles, approximation = self.ensemble.points, self.tuning.approximation
        if len(particles) != settings.n_particles:
            particles = self.spread_draws(settings.n_particles)
        if problems := assessment.problems():
            advice = assessment.advice(self.forecast(posterior, settings, assessment))
            problems.append(remark("budget", advice))
        plain = f"Plain averages were used, which take more draws, as {reason}."
        notes = [remark("not-smooth", plain)] if reason else []
        failed, moves = self.counts.failed, self.counts.moves
        # A quantity may be the chance of a rare event, to which any part of the posterior matters.
        harmless = 0.0 if settings.quantities else harmless_share(settings)
        return Outcome(
            particles,
            self.frame,
            moments,
            self.draws,
            exact=True,
            controlled=reason is None,
            problems=problems,
            notes=notes,
            quantities=assessment.quantities,
            n_divergences=self.counts.diverged,
            n_modes=approximation.count_modes(posterior.random("modes")),
            sums=self.sums,
            bridge=Bridge(posterior, approximation, self.ensemble[[0]]),
            failed_share=failed / moves if failed >= max(_NO_CHANCE, harmless * moves) else 0.0,
        )


def _framed(posterior: Posterior, tuning: Tuning) -> tuple[Gaussian, Tuning]:
    """Return the one Gaussian that suits the draws best, and the tuning in its coefficients."""
    approximation, pool = tuning.approximation, tuning.pool
    assert pool is not None
    with posterior.timed("subspace"):
        plain = approximation.main
        if plain.shear or len(approximation.components) > 1:
            plain = refit_gaussian(replace(plain, shear=None), SharedPool.of(posterior.grid, pool))
        frame, change = approximation.gaussian(plain)
        approximation, pool = approximation.in_basis(frame.subspace, change), pool.turned(change)
        shared = SharedPool.of(posterior.grid, pool)
        w = shared.mine.coefficients
        x, scores = frame.standardise(w, shared.mine.scores + w)
        # A component that the pool hardly reached must be watched all the same.
        components, middle = approximation.components, np.zeros((1, len(change)))
        centres = np.vstack([each.coefficients(middle) for each in components])
        far = frame.standardise(centres, centres)[0] * np.sqrt(weights_of(components))[:, None]
        departures = shared.covariance(x + shared.tamed(scores)) + far.T @ far
    return frame.watching(posterior.grid, departures), replace(
        tuning, approximation=approximation, pool=pool
    )
