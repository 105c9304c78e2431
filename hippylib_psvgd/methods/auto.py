"""The phases of "auto" and "dili", and which follows which.

Optimising -> Approximating -> Recognised, if the posterior is Gaussian
                            -> WarmUp <-> Sampling
                            -> Transporting -> WarmUp, if the MAP point is far from the mass
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..common import Columns
from ..targets.posterior import Ensemble, Posterior
from .chains import FIRST_CHECK, Chains, Findings
from .gradient_checks import roughness
from .laplace import GaussianCheck, check_gaussian, gaussian_draws
from .mixture import Mode
from .modes import MOST_MODES, search_modes
from .newton import Ascent, laplace_mode, log_posterior, newton_step
from .state import Finished, Outcome, Report, Settings, State, mean_misfit, snapshot
from .stopping import Assessment, Schedule
from .transport import Transport
from .warm_up import Adaptation, in_one_frame, superchain_starts

_USUAL_PATHS = 0.4
"""Over the tolerance squared: a first guess at the paths needed, until the chains can tell."""
_FAR_BELOW = 10.0
"""Nats by which the Laplace approximation must be wrong for the transport to be worth its cost."""
_MISSED_MASS = 3.0
"""Prior draws overstate the evidence by this many nats with a chance below 5%."""
_UNDERSTATED = 0.25
"""Too few to find the posterior, they understate it by this share of its information, or more."""
_WORTH_RETUNING = 10.0
"""A warm-up is repeated, at twice the length, if the run will cost this many times what it has."""
_HURRIED = 2.5
"""It is also repeated if the correlation time turns out to be this many times its length."""
_WELL_TUNED = 0.03
"""Effective draws an evaluation, from which a longer warm-up has little to add."""
_RETUNING_SHARE, _HOPELESS_SHARE = 0.2, 0.3
"""Of the budget: until when to retune, and from when to give up on chains that do not mix."""
_HOPELESS = 4.0
"""Times the budget. Forecasts from chains that hardly move are too low, if anything."""
_NOT_SEARCHED = "The run ended before its search for other modes. Raise max_evaluations."
_GIVEN_UP = (
    "The run stopped early, since it cannot converge within max_evaluations. A parametrisation "
    "that straightens the posterior would help."
)
_TOO_MANY_MODES = (
    f"The search kept finding new modes, and at most {MOST_MODES} can be weighed. The result may "
    "describe only some of them; narrow the prior to choose."
)


def _guess(settings: Settings, n_steps: int = 3) -> int:
    return int(n_steps * max(_USUAL_PATHS / settings.tolerance**2, 12 * settings.n_particles))


@dataclass(frozen=True)
class Optimising:
    starts: Ensemble
    warm: bool
    """Whether those come from an earlier result, and not from the prior."""
    ascent: Ascent | None = None

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        ascent = newton_step(posterior, settings, self.ascent or self._first(posterior))
        report = {"phase": "MAP", "misfit": mean_misfit(ascent.here), "remaining": _guess(settings)}
        if not ascent.ended:
            return replace(self, ascent=ascent), report
        mode = laplace_mode(posterior, settings, ascent)
        subspace = mode.gaussian.subspace
        report |= {"rank": subspace.rank, "eigenvalues": subspace.eigenvalues.tolist()}
        return Approximating(self.starts, mode, ascent.here, ascent.arrived, self.warm), report

    def _first(self, posterior: Posterior) -> Ascent:
        """Begin at the best of the prior mean or a guess, the particles, and their mean."""
        means = np.array([0.0, 1.0])[:, None] * self.starts.points.mean(axis=0)
        if (guess := posterior.target.guess) is not None:
            means[0] = posterior.grid.from_first_group(guess[None])[0] - posterior.prior_mean
        candidates = posterior.evaluate(means).followed_by(self.starts[:64])
        best = int(np.argmax(log_posterior(posterior, candidates)[0]))
        return Ascent(candidates[[best]], posterior.target.likelihood.has_curvature)

    def particles(self) -> Columns:
        return (self.starts if self.ascent is None else self.ascent.here).points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return snapshot(posterior, settings, self.starts)


@dataclass(frozen=True)
class Approximating:
    starts: Ensemble
    mode: Mode
    summit: Ensemble
    arrived: bool
    warm: bool

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        mode = self.mode
        draws = posterior.evaluate(gaussian_draws(posterior, mode, settings.block_size, "Laplace"))
        report = {
            "phase": "Laplace",
            "misfit": mean_misfit(self.summit),
            "remaining": _guess(settings),
        }
        if check := check_gaussian(posterior, settings, mode, self.summit, draws):
            return Recognised(check), report | {"remaining": settings.n_particles}
        # In a funnel the density is highest where there is next to no mass.
        log_n, information = np.log(len(self.starts)), -0.5 * np.log(mode.gaussian.variances).sum()
        least_mass = logsumexp(self.starts.log_likelihood) - log_n
        least_mass += _UNDERSTATED * max(information - 2 * log_n, 0.0)
        misses_mass = not self.warm and mode.log_mass < least_mass - _MISSED_MASS
        typical = np.median(mode.gaussian.locate(posterior.grid, draws).log_weights())
        poor = not self.arrived and abs(typical - mode.log_mass) > _FAR_BELOW
        if (misses_mass or poor) and posterior.n_evaluations < settings.max_evaluations / 4:
            return Transporting(Transport(self.starts)), report
        return WarmUp.at(posterior, settings, [mode], Findings()), report

    def particles(self) -> Columns:
        return self.summit.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return snapshot(posterior, settings, self.starts)


@dataclass(frozen=True)
class Recognised:
    check: GaussianCheck
    searched: bool = False

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        check, modes, complete = self.check, [self.check.mode], True
        if not self.searched:
            modes, complete = search_modes(posterior, settings, modes, check.ensemble.points)
        error = check.error(posterior)
        report = {"phase": "mode search", "misfit": mean_misfit(check.ensemble)}
        alone = complete and len(modes) == 1 and modes[0] is check.mode
        if alone and error <= settings.tolerance:
            return Finished(Recognised(check, True), []), report | {"remaining": 0, "error": error}
        findings = Findings(searched=True, too_many_modes=not complete)
        return WarmUp.at(posterior, settings, modes, findings), report | {
            "remaining": _guess(settings)
        }

    def resumed(self, posterior: Posterior, settings: Settings) -> State | None:
        return None if self.searched and self.check.error(posterior) <= settings.tolerance else self

    def particles(self) -> Columns:
        return self.check.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = self.check.outcome(posterior, settings)
        if not self.searched:
            outcome.problems.append(_NOT_SEARCHED)
        if (error := max(outcome.moments.relative_errors(posterior.grid))) > settings.tolerance:
            outcome.problems.append(f"The error is {error:.2g}. Raise max_evaluations.")
        return outcome


@dataclass(frozen=True)
class Transporting:
    transport: Transport

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        transport, report = self.transport.advanced(posterior, settings)
        report["remaining"] += _guess(settings)
        if not transport.is_near(settings):
            return Transporting(transport), report
        adaptation = Adaptation(transport.ensemble, [transport.mode(posterior, settings)], 0)
        return WarmUp(adaptation, Findings()), report

    def particles(self) -> Columns:
        return self.transport.particles()

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return self.transport.conclude(posterior, settings)


@dataclass(frozen=True)
class WarmUp:
    adaptation: Adaptation
    findings: Findings

    @classmethod
    def at(
        cls,
        posterior: Posterior,
        settings: Settings,
        modes: list[Mode],
        findings: Findings,
        sweep: int = 0,
    ) -> WarmUp:
        starts = superchain_starts(posterior, modes, settings.n_particles)
        # Summits may be points of one curved ridge, and jumps then hide how slowly it is crossed.
        effort = 2 if len(modes) > 1 else 1
        return cls(Adaptation(starts, modes, sweep, effort), replace(findings, started_at=sweep))

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        adaptation, report = self.adaptation.advanced(posterior, settings)
        modes, findings = adaptation.modes, self.findings
        report["remaining"] = _guess(settings, modes[0].n_steps())
        if not adaptation.is_ready(posterior, settings):
            return WarmUp(adaptation, findings), report
        if findings.roughness is None:
            probed = adaptation.recent[: max(settings.n_particles // 2, 32)]
            reason = roughness(posterior, modes[0], probed, settings.tolerance)
            findings = replace(findings, roughness=reason)
        modes = in_one_frame(posterior, modes, adaptation.recent)
        chains = Chains.start(
            posterior, settings, adaptation.recent, modes, adaptation.sweep, findings
        )
        return Sampling(chains), report

    def particles(self) -> Columns:
        return self.adaptation.recent.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        ensemble = self.adaptation.recent[: settings.n_particles]
        return snapshot(posterior, settings, ensemble, self.adaptation.modes[0].gaussian)


@dataclass(frozen=True)
class Sampling:
    chains: Chains

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        chains = self.chains
        if chains.schedule.needed is not None and not chains.findings.searched:
            return self._search(posterior, settings)
        chains, report = chains.advanced(posterior, settings)
        if chains.sums.n_sweeps >= chains.schedule.next_check:
            with posterior.timed("moments"):
                return Sampling(chains)._check(posterior, settings, report)
        return Sampling(chains), report | {"remaining": _remaining(chains, settings)}

    def _search(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        """Look for other modes, now that there are draws to tell which ones have been visited."""
        chains = self.chains
        modes, complete = search_modes(posterior, settings, chains.modes, chains.spread_draws(256))
        findings = replace(chains.findings, searched=True, too_many_modes=not complete)
        report = {"phase": "mode search", "misfit": mean_misfit(chains.ensemble)}
        report |= {"modes": len(modes), "remaining": _remaining(chains, settings)}
        if {*map(id, modes)} == {*map(id, chains.modes)}:
            return Sampling(replace(chains, findings=findings)), report
        return WarmUp.at(posterior, settings, modes, findings, chains.sweep), report

    def _check(
        self, posterior: Posterior, settings: Settings, report: Report
    ) -> tuple[State, Report]:
        """Decide whether to stop, to go on or to warm up again. It makes no solve."""
        chains, findings = self.chains, self.chains.findings
        may_retune = (
            posterior.n_evaluations < _RETUNING_SHARE * settings.max_evaluations
            and len(chains.ensemble) == settings.n_particles
        )
        _, assessment, _ = chains.assess(posterior, settings)
        schedule, enough = chains.schedule.after(chains.sums.n_sweeps, assessment.shortfall())
        chains = replace(chains, schedule=schedule)
        remaining = 0 if enough else _remaining(chains, settings)
        report |= {
            "error": assessment.error,
            "rhat": assessment.rhat,
            "remaining": remaining,
            "forecast": posterior.n_evaluations + remaining,
        }
        if enough:
            return Finished(Sampling(chains), []), report
        hurried = assessment.correlation_time > _HURRIED * assessment.n_discarded
        costly = remaining > _WORTH_RETUNING * posterior.n_evaluations and (
            assessment.effective < _WELL_TUNED * chains.counts.evaluations
        )
        if may_retune and findings.searched and (hurried or costly):
            return self._retune(), report
        if report["forecast"] > settings.max_evaluations:
            return Sampling(chains)._short_of_budget(posterior, settings, assessment, report)
        return Sampling(chains), report

    def _short_of_budget(
        self, posterior: Posterior, settings: Settings, assessment: Assessment, report: Report
    ) -> tuple[State, Report]:
        left = settings.max_evaluations - posterior.n_evaluations
        growth = 1 + left / (self.chains.sums.n_sweeps * self.chains.sweep_cost(settings))
        report["reachable_tolerance"] = assessment.reachable_tolerance(growth)
        tried = posterior.n_evaluations > _HOPELESS_SHARE * settings.max_evaluations
        stuck = assessment.reachable_tolerance(_HOPELESS * growth) is None
        if tried and (stuck or self.chains.findings.too_many_modes):
            return Finished(self, [_GIVEN_UP]), report
        return self, report

    def _retune(self) -> WarmUp:
        chains, findings = self.chains, self.chains.findings
        effort = 2 * 2**findings.n_warm_ups
        return WarmUp(
            Adaptation(chains.ensemble, chains.modes, chains.sweep, effort),
            replace(findings, n_warm_ups=findings.n_warm_ups + 1),
        )

    def resumed(self, posterior: Posterior, settings: Settings) -> State | None:
        """Return the state to go on from, if the draws fall short of these settings."""
        if self.chains.sums.n_sweeps == 0:
            return self
        if self.chains.findings.searched and not self.chains.outcome(posterior, settings).problems:
            return None
        return self.rescheduled()

    def rescheduled(self) -> Sampling:
        """Forget the forecasts, which were for another tolerance."""
        next_check = max(self.chains.sums.n_sweeps + 1, FIRST_CHECK)
        return Sampling(replace(self.chains, schedule=Schedule(next_check)))

    def particles(self) -> Columns:
        return self.chains.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome, findings = self.chains.outcome(posterior, settings), self.chains.findings
        if findings.too_many_modes:
            outcome.problems.append(_TOO_MANY_MODES)
        if not findings.searched and not outcome.problems:
            outcome.problems.append(_NOT_SEARCHED)
        return outcome


def _remaining(chains: Chains, settings: Settings) -> int:
    schedule = chains.schedule
    if schedule.needed is None:
        return _guess(settings, chains.modes[0].n_steps())
    sweeps = max(schedule.needed, schedule.next_check) - chains.sums.n_sweeps
    return int(sweeps * chains.sweep_cost(settings))
