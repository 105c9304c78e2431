"""Metropolis-corrected chains, run until their estimated error is small enough.

The Gaussians stay fixed, so the chains are independent, and their scatter is an honest measure of
the error. For "dili" a path is one step, kicked only inside the subspace. That is the proposal of
Cui, Law and Marzouk (2016): Langevin in the subspace, and preconditioned Crank-Nicolson outside.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common import Columns
from ..estimates.convergence import MANY_CHAINS, chain_statistics, spreading
from ..estimates.draws import Draws
from ..estimates.moments import Moments, controls_contradicted, estimate_moments
from ..estimates.sums import Sums, Tally
from ..estimates.tails import Tails
from ..targets.posterior import Ensemble, OutOfEvaluations, Posterior
from .evidence import Bridge
from .mixture import QUARTER_TURN, Mode, Sweep, mode_weights, transition
from .quantities import Followed
from .state import Outcome, Report, Settings, mean_misfit, snapshot
from .stopping import Assessment, Schedule
from .warm_up import allowed_rejections

FIRST_CHECK, _FEWEST_DRAWS = 4, 256
"""Sweeps and draws before the first check."""
_TOLERATED_WALLS = 0.1
"""Of the tolerance. A wall that stops this share of the paths biases the controls by half of it."""
_DIVERGENCES_TO_ACT_ON, _CAUTION = 0.005, 0.8
"""Above this share of divergent paths, the step shrinks by this factor."""
_REJECTIONS_TO_ACT_ON = 1.8
"""So it does at this many times the rejections aimed at: the chains have met a stiffer region."""
_HARDLY_HELPED = 0.25
"""A squared error times the effective sample size; near 1 it is that of plain averages."""
_FEWEST_EVENTS = 3
"""Fewer walls or divergences than this may be chance."""
_DILI_DRAWS_A_STEP, _DILI_ADAPTING_DRAWS, _DILI_ACCEPTANCE = 64, 512, 0.5


@dataclass(frozen=True)
class Findings:
    """What a run has learnt of the posterior. It outlasts a return to the warm-up."""

    searched: bool = False
    """Whether other modes have been looked for."""
    too_many_modes: bool = False
    roughness: str | None = None
    """Why control variates cannot be used."""
    n_warm_ups: int = 1
    started_at: int = 0
    """The sweep at which the chains were last placed anew."""


@dataclass(frozen=True)
class PathCounts:
    paths: int = 0
    diverged: int = 0
    blocked: int = 0
    evaluations: int = 0
    since_step_change: list[float] = field(default_factory=lambda: [0, 0, 0])
    """Paths, divergent ones, and the sum of their chances of rejection."""

    def plus(self, sweep: Sweep, evaluations: int) -> PathCounts:
        n, diverged = len(sweep.labels), int(sweep.paths.diverged.sum())
        rejected = n - sweep.paths.integration_rate.sum()
        return PathCounts(
            self.paths + n,
            self.diverged + diverged,
            self.blocked + int(sweep.paths.blocked.sum()),
            self.evaluations + evaluations,
            np.add(self.since_step_change, [n, diverged, rejected]).tolist(),
        )


@dataclass(frozen=True)
class Chains:
    """The chains, and all that they have gathered."""

    ensemble: Ensemble
    modes: list[Mode]
    """The first one's Gaussian is the frame of the sums and the draws."""
    sweep: int
    sums: Sums
    draws: Draws
    followed: Followed
    counts: PathCounts
    schedule: Schedule
    findings: Findings

    @classmethod
    def start(
        cls,
        posterior: Posterior,
        settings: Settings,
        ensemble: Ensemble,
        modes: list[Mode],
        sweep: int,
        findings: Findings,
    ) -> Chains:
        n, gaussian = settings.n_chains, modes[0].gaussian
        followed = Followed.start(posterior, settings, ensemble.points)
        return cls(
            ensemble[np.arange(n) % len(ensemble)],
            modes,
            sweep,
            Sums.empty(posterior, n, gaussian, followed.width(gaussian.directions.shape[1])),
            Draws.empty(posterior, n, gaussian, len(followed.shift)),
            followed,
            PathCounts(),
            Schedule(max(FIRST_CHECK, _FEWEST_DRAWS // n)),
            findings,
        )

    def advanced(self, posterior: Posterior, settings: Settings) -> tuple[Chains, Report]:
        """Move every chain along one path; for "dili", by a block of single steps."""
        n, dili, gaussian = len(self.ensemble), settings.method == "dili", self.modes[0].gaussian
        n_sweeps = max(_DILI_DRAWS_A_STEP // n, 1) if dili else 1
        if posterior.n_evaluations + n_sweeps * self.sweep_cost(settings) > posterior.budget:
            raise OutOfEvaluations
        ensemble, counts, visits, rates = self.ensemble, self.counts, [], []
        options: dict[str, Any] = {"most_steps": 1, "kick_outside": False} if dili else {}
        for sweep in range(self.sweep, self.sweep + n_sweeps):
            tally, before = Tally(posterior, gaussian, self.sums, n), posterior.n_evaluations
            ensemble, info = transition(
                posterior, self.modes, ensemble, sweep, tally.visit, **options
            )
            here = gaussian.locate(posterior.grid, ensemble)
            values, tracked = self.followed.observe(posterior, settings, here)
            tally.track(tracked)
            visits.append((tally, here, values))
            counts = counts.plus(info, posterior.n_evaluations - before)
            rates.append(info.paths.acceptance_rate.mean())

        sums, acceptance = self.sums, float(np.mean(rates))
        with posterior.timed("moments"):  # Only now, after the last solve, is anything changed.
            posterior.changing_state_in_place()
            for tally, here, values in visits:
                sums = sums.plus(tally)
                self.draws.add(here, values)
        chains = replace(self, ensemble=ensemble, sweep=sweep + 1, sums=sums, counts=counts)
        paths, diverged, rejected = counts.since_step_change
        allowed = _REJECTIONS_TO_ACT_ON * max(map(allowed_rejections, self.modes))
        if dili and counts.paths <= _DILI_ADAPTING_DRAWS:
            chains = chains._with_steps_scaled(np.exp(0.5 * (acceptance - _DILI_ACCEPTANCE)))
        elif (
            diverged >= _FEWEST_EVENTS + _DIVERGENCES_TO_ACT_ON * paths
            or not dili
            and paths >= _FEWEST_DRAWS
            and rejected > allowed * paths
        ):
            chains = chains._with_steps_scaled(_CAUTION)
        return chains, {
            "phase": "sampling",
            "misfit": mean_misfit(ensemble),
            "acceptance": acceptance,
            "divergences": counts.diverged,
            "rank": gaussian.subspace.rank,
        }

    def sweep_cost(self, settings: Settings) -> float:
        """Return the evaluations that a sweep is expected to take."""
        steps = [1 if settings.method == "dili" else mode.n_steps() for mode in self.modes]
        weights = mode_weights(self.modes)
        return float(len(self.ensemble) * (weights @ steps + 1 - weights @ weights))

    def _why_uncontrolled(self, posterior: Posterior, settings: Settings) -> str | None:
        counts = self.counts
        if counts.blocked >= max(
            _FEWEST_EVENTS, _TOLERATED_WALLS * settings.tolerance * counts.paths
        ):
            return f"{counts.blocked / counts.paths:.1%} of the paths met a failed solve or a wall"
        if self.findings.roughness:
            return self.findings.roughness
        # Chains that have not quite arrived fail this too, so it is decided anew each time.
        if controls_contradicted(posterior, self.modes[0].gaussian, self.sums):
            return "the control variates disagree with them, as if the density were not smooth"
        return None

    def assess(
        self, posterior: Posterior, settings: Settings
    ) -> tuple[Moments, Assessment, str | None]:
        """Return the estimates, their assessment, and any reason why they are plain averages."""
        reason = self._why_uncontrolled(posterior, settings)
        controlled = reason is None
        many = len(self.ensemble) >= MANY_CHAINS
        trace = self.draws.kept_trace() if many else None
        gaussian = self.modes[0].gaussian
        divergent = self.counts.diverged / max(self.counts.paths, 1)
        rhat, effective = chain_statistics(self.draws)
        tails = Tails.of(self.draws, divergent, effective)
        moments = estimate_moments(posterior, gaussian, self.sums, controlled, trace, tails)
        error = max(moments.relative_errors(posterior.grid))
        # Far from the Gaussian, controls that are fitted entry by entry can add noise.
        if controlled and error**2 * effective > _HARDLY_HELPED:
            plain = estimate_moments(posterior, gaussian, self.sums, False, trace, tails)
            moments = plain if max(plain.relative_errors(posterior.grid)) < error else moments
        assessment = Assessment(
            settings,
            *moments.relative_errors(posterior.grid),
            moments.direction_error,
            rhat,
            effective,
            spreading(self.draws),
            tails,
            divergent,
            self.sums.n_sweeps,
            self.sweep - self.sums.n_sweeps - self.findings.started_at,
            self.followed.estimate(self.sums, self.draws, controlled, effective),
        )
        return moments, assessment, reason

    def spread_draws(self, n: int) -> Columns:
        """Return n of the kept draws, from the whole run."""
        kept = self.draws.kept_points()
        rows = np.linspace(0, kept.shape[0] * kept.shape[1] - 1, n).astype(int)
        return kept[np.unravel_index(rows, kept.shape[:2])] + self.modes[0].gaussian.mean()

    def outcome(self, posterior: Posterior, settings: Settings) -> Outcome:
        gaussian = self.modes[0].gaussian
        if self.sums.n_sweeps == 0:
            rows = np.arange(settings.n_particles) % len(self.ensemble)
            outcome = snapshot(posterior, settings, self.ensemble[rows], gaussian)
            outcome.problems.append("The run ended before its first draw. Allow more evaluations.")
            return outcome
        moments, assessment, reason = self.assess(posterior, settings)
        particles = self.ensemble.points
        if len(particles) != settings.n_particles:
            particles = self.spread_draws(settings.n_particles)
        problems = assessment.problems()
        if problems:
            problems.append(self._advice(posterior, settings, assessment))
        notes = [f"Plain averages were used, which take more draws, as {reason}."] if reason else []
        return Outcome(
            particles,
            gaussian,
            moments,
            self.draws,
            exact=True,
            controlled=reason is None,
            problems=problems,
            notes=notes,
            quantities=assessment.quantities,
            n_divergences=self.counts.diverged,
            n_modes=len(self.modes),
            sums=self.sums,
            tails=assessment.tails,
            bridge=Bridge(posterior, self.modes, self.ensemble[[0]]),
        )

    def _advice(self, posterior: Posterior, settings: Settings, assessment: Assessment) -> str:
        more = (assessment.shortfall() - 1) * self.sums.n_sweeps * self.sweep_cost(settings)
        needed = float(f"{posterior.n_evaluations + more:.2g}")
        advice = (
            f"Raise max_evaluations, to {needed:,.0f} or more; with a checkpoint the run goes on."
        )
        if reached := assessment.reachable_tolerance(1.0):
            advice += f" The moments meet a tolerance of {_rounded_up(reached):g} now."
        return advice

    def _with_steps_scaled(self, factor: float) -> Chains:
        sizes = [min(factor * mode.step_size, QUARTER_TURN) for mode in self.modes]
        modes = [replace(m, step_size=float(h)) for m, h in zip(self.modes, sizes, strict=True)]
        return replace(self, modes=modes, counts=replace(self.counts, since_step_change=[0, 0, 0]))


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return float(np.ceil(value / unit) * unit)
