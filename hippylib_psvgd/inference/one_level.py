"""The phases of "auto", "dili" and "psvgd", and which follows which.

Optimising -> Approximating -> GaussianPosterior, if the posterior is Gaussian
                            -> WarmUp <-> Sampling
                            -> Transporting -> WarmUp, if the MAP point is far from the mass

"psvgd" begins at Transporting.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..common import Columns, remark
from ..options import SEARCH, STEIN
from .approximate.distance import Distance, distance_of
from .approximate.first_answer import drawn_towards, has_first_answer, laplace_outcome
from .approximate.gaussian_check import GaussianCheck, check_gaussian, gaussian_draws
from .approximate.modes import search_modes
from .approximate.newton import (
    Ascent,
    Limits,
    first_ascent,
    hessian_report,
    laplace_mode,
    newton_step,
)
from .approximate.tails import added_variance, with_tails
from .gradient_checks import roughness
from .ledger import OutOfEvaluations
from .posterior import Ensemble, Posterior
from .sample.chains import Chains
from .sample.stopping import VERDICT, Assessment, Schedule
from .sample.tuning import Tuning
from .sample.warm_up import FEWEST_DRAWS, FEWEST_SWEEPS, Adaptation, superchain_starts
from .state import Finished, Outcome, Report, Settings, State, Stop, mean_misfit, snapshot
from .stein.loop import Stein
from .stein.polynomial import PolynomialFlow
from .subspace.approximation import Approximation

_FAR_BELOW = 10.0
"""Nats by which the Laplace approximation must be wrong for the transport to be worth its cost."""
_FIRST_ANSWER = 1000
"""The ascent may take so many evaluations of a small budget: what is left could not converge."""
_CUT_SHORT = remark(
    "budget", "The run ended before its chains had settled, so this is the Laplace approximation."
)
NOT_SEARCHED = remark(
    "budget", "The run ended before its search for other modes and tails. Raise max_evaluations."
)


@dataclass(frozen=True)
class Findings:
    """What the searches have shown. It outlasts a return to the warm-up."""

    searched_modes: bool = False
    too_many_modes: bool = False
    searched_tails: int = 0
    """They are looked for again after twice so many evaluations. A better fit can show more."""
    map_point: Columns | None = None
    log_posterior: float = -np.inf
    """At the `map_point`."""
    from_laplace: bool = False
    """Whether the approximation's modes are Laplace approximations, and not the transport's fit."""
    distance: Distance | None = None
    """The posterior's from the first of those."""

    @classmethod
    def at(cls, laplace: Approximation, arrived: bool, distance: Distance | None) -> Findings:
        findings = cls(from_laplace=True, distance=distance)
        return findings._at_highest_of(laplace) if arrived else findings

    def after_search(self, found: Approximation, complete: bool, has_new: bool) -> Findings:
        findings = replace(self, searched_modes=True, too_many_modes=not complete, searched_tails=0)
        if not has_new:
            return findings
        if self.map_point is None or not self.from_laplace:  # The heights cannot be compared.
            return replace(findings, map_point=None, distance=None)
        return replace(findings._at_highest_of(found), distance=None)

    def _at_highest_of(self, found: Approximation) -> Findings:
        heights = [float(mode.log_mass - np.log(mode.scales).sum()) for mode in found.modes]
        if max(heights) <= self.log_posterior:
            return self
        point = found.subspace.lift(found.modes[int(np.argmax(heights))].centre)
        return replace(self, map_point=point, log_posterior=max(heights))

    def first_answer(self, posterior: Posterior, known: Approximation) -> Approximation | None:
        """Return the Laplace approximation, if a run that is cut short can fall back on it."""
        if not (self.from_laplace and len(known.modes) == 1 and has_first_answer(posterior)):
            return None
        return Approximation.of(known.gaussian(known.modes[0])[0], known.modes[0].log_mass)

    def cut_short(
        self, posterior: Posterior, settings: Settings, laplace: Approximation
    ) -> Outcome:
        outcome = laplace_outcome(posterior, settings, laplace, self.distance)
        outcome.problems.insert(0, _CUT_SHORT)
        return replace(outcome, map_point=self.map_point)


def first_phase(
    posterior: Posterior,
    settings: Settings,
    starts: Ensemble,
    warm: bool,
    ascent: Ascent | None = None,
) -> State:
    if settings.method == "psvgd":
        return Transporting(Stein.start(posterior, settings, starts, warm), Findings())
    return Optimising(starts, warm, ascent)


@dataclass(frozen=True)
class Optimising(State):
    starts: Ensemble
    warm: bool
    """Whether those come from an earlier result, and not from the prior."""
    ascent: Ascent | None = None

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        limits = self.limits(posterior, settings)
        ascent = newton_step(posterior, limits, self.ascent or first_ascent(posterior, self.starts))
        report = {"phase": "MAP", "misfit": mean_misfit(ascent.here)}
        if not ascent.ended:
            return replace(self, ascent=ascent), report
        state, more = self.at_the_top(posterior, settings, ascent)
        return state, report | more

    def limits(self, posterior: Posterior, settings: Settings) -> Limits:
        budget = settings.max_evaluations
        spare = min(budget - 3 * settings.block_size, _FIRST_ANSWER) * has_first_answer(posterior)
        return Limits.of(settings, max(budget / 2, spare))

    def at_the_top(
        self, posterior: Posterior, settings: Settings, ascent: Ascent
    ) -> tuple[State, Report]:
        laplace = laplace_mode(posterior, Limits.of(settings), ascent)
        state = Approximating(self.starts, laplace, ascent.here, ascent.arrived, self.warm)
        return state, hessian_report(laplace, ascent)

    def particles(self) -> Columns:
        return (self.starts if self.ascent is None else self.ascent.here).points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return snapshot(posterior, settings, self.starts)


@dataclass(frozen=True)
class Approximating(State):
    starts: Ensemble
    laplace: Approximation
    map_point: Ensemble
    arrived: bool
    warm: bool
    distance: Distance | None = None

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        laplace = self.laplace
        draws = posterior.evaluate(
            gaussian_draws(posterior, laplace, settings.block_size, "Laplace")
        )
        report = {"phase": "Laplace", "misfit": mean_misfit(self.map_point)}
        distance = distance_of(posterior, laplace, draws) if has_first_answer(posterior) else None
        weighed = replace(self, distance=distance)
        try:
            return weighed._next(posterior, settings, draws), report
        except OutOfEvaluations:
            return Finished(weighed, Stop.OUT_OF_EVALUATIONS), report

    def _next(self, posterior: Posterior, settings: Settings, draws: Ensemble) -> State:
        laplace, findings = self.laplace, Findings.at(self.laplace, self.arrived, self.distance)
        known = posterior.ledger.inherited
        is_searched = known is not None and known.has_one_mode
        if check := check_gaussian(posterior, settings, laplace, self.map_point, draws):
            return GaussianPosterior(check, is_searched)
        findings = replace(findings, searched_modes=is_searched)
        if known and not posterior.is_coarse:
            old = known.approximation
            subspace = replace(laplace.subspace, basis=old.subspace.basis, dual=old.subspace.dual)
            old = replace(old, subspace=subspace).extended(posterior, laplace.subspace.dual, 0.5)
            findings = Findings(True, map_point=findings.map_point if is_searched else None)
            return WarmUp.at(posterior, settings, old, findings)
        typical = np.median(laplace.log_weights(posterior.grid, draws))
        poor = self._is_in_a_funnel() or (not self.arrived and abs(typical) > _FAR_BELOW)
        if poor and posterior.n_evaluations < settings.max_evaluations / 4:
            findings = replace(findings, from_laplace=False, distance=None)
            return Transporting(Stein.start(posterior, settings, self.starts, self.warm), findings)
        return WarmUp.at(posterior, settings, laplace, findings)

    def _is_in_a_funnel(self) -> bool:
        """Say whether prior draws show more mass than lies at the MAP point.

        They overstate the evidence by 3 nats with a chance below 5%. Where they are too few to find
        the posterior, they understate it by a quarter of its information, or more.
        """
        log_n, information = np.log(len(self.starts)), -np.log(self.laplace.main.scales).sum()
        least_mass = logsumexp(self.starts.log_likelihood) - log_n - 3
        least_mass += max(information - 2 * log_n, 0.0) / 4
        return not self.warm and bool(self.laplace.log_mass() < least_mass)

    def particles(self) -> Columns:
        return self.map_point.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        findings = Findings.at(self.laplace, self.arrived, self.distance)
        if has_first_answer(posterior):
            return findings.cut_short(posterior, settings, self.laplace)
        return replace(snapshot(posterior, settings, self.starts), map_point=findings.map_point)


@dataclass(frozen=True)
class GaussianPosterior(State):
    check: GaussianCheck
    searched: bool = False

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        check, found, complete = self.check, self.check.laplace, True
        report = {"phase": "mode search", "misfit": mean_misfit(check.ensemble)}
        if not self.searched:
            log_weights = found.log_weights(posterior.grid, check.ensemble)
            search = search_modes(posterior, settings, found, log_weights)
            found, complete, report = search.approximation, search.complete, report | search.report
            if not search.n_new and len(components := with_tails(posterior, found, None)) > 1:
                found = replace(found, components=components)
        error = check.error(posterior)
        if found is check.laplace and error <= settings.tolerance:
            return Finished(GaussianPosterior(check, True), Stop.CONVERGED), report | {
                "error": error
            }
        findings = Findings.at(check.laplace, True, None)
        findings = findings.after_search(found, complete, found.modes is not check.laplace.modes)
        return WarmUp.at(posterior, settings, found, findings), report

    def resumed(self, posterior: Posterior, settings: Settings) -> State | None:
        return None if self.searched and self.check.error(posterior) <= settings.tolerance else self

    def particles(self) -> Columns:
        return self.check.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = self.check.outcome(posterior, settings)
        if not self.searched:
            outcome.problems.append(NOT_SEARCHED)
        if (error := max(outcome.moments.relative_errors(posterior.grid))) > settings.tolerance:
            outcome.problems.append(
                remark("budget", f"The error is {error:.2g}. Raise max_evaluations.")
            )
        return outcome


@dataclass(frozen=True)
class Transporting(State):
    stein: Stein
    findings: Findings

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        stein, report = self.stein.advanced(posterior, settings)
        state, is_psvgd = replace(self, stein=stein), settings.method == "psvgd"
        report["phase"] = "psvgd" if is_psvgd else "transport"
        if not stein.has_ended(settings):
            return state, report
        if is_psvgd and not stein.flow.is_settled:
            return Finished(state, Stop.SETTLED), report
        assert isinstance(stein.flow, PolynomialFlow)
        # The map has had its fits, so pSVGD's chains need only forget where they began.
        tuning, age = Tuning.of(stein.flow.approximation), FEWEST_SWEEPS * is_psvgd
        if stein.flow.spread < STEIN.close_fit:  # One step then makes a whole trajectory.
            tuning = replace(tuning, step_sizes=tuning.lengths)
        return WarmUp(Adaptation(stein.ensemble, tuning, 0, age=age), self.findings), report

    def particles(self) -> Columns:
        return self.stein.particles()

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return replace(self.stein.conclude(posterior, settings), map_point=self.findings.map_point)


@dataclass(frozen=True)
class WarmUp(State):
    adaptation: Adaptation
    findings: Findings

    @classmethod
    def at(
        cls,
        posterior: Posterior,
        settings: Settings,
        approximation: Approximation,
        findings: Findings,
        sweep: int = 0,
    ) -> WarmUp:
        starts = superchain_starts(posterior, approximation, settings.n_particles)
        return cls(Adaptation(starts, Tuning.of(approximation), sweep), findings)

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        adaptation, report = self.adaptation.advanced(posterior, settings)
        if not adaptation.is_ready(posterior, settings):
            return WarmUp(adaptation, self.findings), report
        recent, tuning = adaptation.recent, adaptation.tuning
        chains = Chains.start(posterior, settings, recent, tuning, adaptation.sweep)
        probed, length = recent[: max(settings.n_particles // 2, 32)], tuning.step_sizes.min()
        ways = chains.local_ways(posterior, probed.points)
        reason = roughness(posterior, ways, length, probed, settings.tolerance)
        return Sampling.of(replace(chains, roughness=reason), self.findings), report

    def particles(self) -> Columns:
        return self.adaptation.recent.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        approximation = self.adaptation.tuning.approximation
        laplace = self.findings.first_answer(posterior, approximation)
        if laplace and self.adaptation.sweep < FEWEST_SWEEPS:
            return self.findings.cut_short(posterior, settings, laplace)
        gaussian = approximation.gaussian(approximation.main)[0]
        outcome = snapshot(
            posterior, settings, self.adaptation.recent[: settings.n_particles], gaussian
        )
        outcome = drawn_towards(posterior, outcome, laplace) if laplace else outcome
        return replace(outcome, map_point=self.findings.map_point)


@dataclass(frozen=True)
class Sampling(State):
    chains: Chains
    findings: Findings
    schedule: Schedule

    @classmethod
    def of(cls, chains: Chains, findings: Findings) -> Sampling:
        first = max(FEWEST_SWEEPS, FEWEST_DRAWS // len(chains.ensemble), chains.sums.n_sweeps + 1)
        return cls(chains, findings, Schedule(first))

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        if not self.findings.searched_modes:
            return self._search_modes(posterior, settings)
        is_lost = self.findings.too_many_modes  # No tail could make the run converge.
        if posterior.n_evaluations > 2 * self.findings.searched_tails and not is_lost:
            return self._search_tails(posterior, settings)
        chains, report = self.chains.advanced(posterior, settings)
        state = replace(self, chains=chains)
        if chains.sums.n_sweeps < self.schedule.next_check:
            return state, report
        with posterior.timed("moments"):
            return state._check(posterior, settings, report)

    def _search_modes(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        chains, tuning = self.chains, self.chains.tuning
        assert tuning.pool is not None
        pool, known = tuning.pool, tuning.approximation
        log_weights = pool.log_posterior - known.mixture.density(pool.coefficients)[0]
        search = search_modes(posterior, settings, known, log_weights)
        found = search.approximation
        findings = self.findings.after_search(found, search.complete, search.n_new > 0)
        report = {"phase": "mode search", "misfit": mean_misfit(chains.ensemble)}
        report |= search.report | {"modes": len(found.modes)}
        if search.n_new:
            return WarmUp.at(posterior, settings, found, findings, chains.sweep), report
        return replace(self, findings=findings), report

    def _search_tails(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        chains, tuning = self.chains, self.chains.tuning
        again = self.findings.searched_tails > 0
        components = with_tails(posterior, tuning.approximation, tuning.pool, again)
        report = {"phase": "tail search", "misfit": mean_misfit(chains.ensemble)}
        report["tails"] = n_new = len(components) - len(tuning.step_sizes)
        tuning = tuning.with_tails(components)
        findings = replace(self.findings, searched_tails=posterior.n_evaluations)
        far = n_new and added_variance(components, n_new, tuning.pool, again) > SEARCH.far_tails
        # The chains have seldom been there, so their draws so far are all too close together.
        if far and len(chains.ensemble) == settings.n_particles:
            until = chains.sweep + min(chains.sweep, 2 * FEWEST_SWEEPS)
            adaptation = Adaptation(chains.ensemble, tuning, chains.sweep, until)
            return WarmUp(adaptation, findings), report
        # A short run would end before it had doubled, so the second comes sooner. pSVGD's map has
        # had its fits before the first.
        if not again and settings.method != "psvgd":
            soon = (self.schedule.next_check - 1) * chains.sweep_cost(settings)
            due = posterior.n_evaluations + min(int(soon), posterior.n_evaluations)
            findings = replace(findings, searched_tails=due // 2)
        state = Sampling(replace(chains, tuning=tuning), findings, self.schedule)
        if n_new == 0 or chains.sums.n_sweeps:
            return state, report
        # The sums can still watch the tails' directions.
        anew = Chains.start(posterior, settings, chains.ensemble, tuning, chains.sweep)
        return replace(state, chains=replace(anew, roughness=chains.roughness)), report

    def _check(
        self, posterior: Posterior, settings: Settings, report: Report
    ) -> tuple[State, Report]:
        """Decide whether to stop or to go on. It makes no solve."""
        chains, spent = self.chains, posterior.n_evaluations
        _, assessment, _ = chains.assess(posterior, settings)
        schedule, enough = self.schedule.after(chains.sums.n_sweeps, assessment.shortfall())
        state = replace(self, schedule=schedule)
        report |= {"error": assessment.error, "rhat": assessment.rhat}
        if enough:
            return Finished(state, Stop.CONVERGED), report
        cost = chains.sums.n_sweeps * chains.sweep_cost(settings)
        if forecast := chains.forecast(posterior, settings, assessment):
            report["forecast"] = forecast
        growth = 1 + (settings.max_evaluations - spent) / cost
        if forecast and assessment.shortfall(VERDICT) > growth:
            report["reachable_tolerance"] = assessment.reachable_tolerance(growth)
        if spent > settings.max_evaluations / 3 and self._is_hopeless(assessment, growth):
            return Finished(state, Stop.HOPELESS), report
        return state, report

    def _is_hopeless(self, assessment: Assessment, growth: float) -> bool:
        """Forecasts from chains that hardly move are too low, if anything."""
        return self.findings.too_many_modes or assessment.reachable_tolerance(4 * growth) is None

    def resumed(self, posterior: Posterior, settings: Settings) -> State | None:
        if self.chains.sums.n_sweeps and not self.conclude(posterior, settings).problems:
            return None
        return Sampling.of(self.chains, self.findings)

    def particles(self) -> Columns:
        return self.chains.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        chains, findings = self.chains, self.findings
        outcome = replace(chains.outcome(posterior, settings), map_point=findings.map_point)
        if self.findings.too_many_modes:
            text = (
                f"The search kept finding new modes, and at most {SEARCH.max_modes} can be "
                "weighed. The result may describe only some of them; narrow the prior to choose."
            )
            outcome.problems.append(remark("modes", text))
        if not self.findings.searched_tails and not outcome.problems:
            outcome.problems.append(NOT_SEARCHED)
        if outcome.exact and not outcome.problems:
            return outcome
        if (laplace := findings.first_answer(posterior, chains.tuning.approximation)) is None:
            return outcome
        if chains.sums.n_sweeps == 0 and chains.sweep < FEWEST_SWEEPS:
            return findings.cut_short(posterior, settings, laplace)
        return drawn_towards(posterior, outcome, laplace)
