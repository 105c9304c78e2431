"""Sampling on a coarse level's surrogate, and weighing a few of its draws with the finer levels.

Anchoring -> CoarseSampling <-> ImportanceWeighting

Wherever a level turns out not to serve, the run starts again on the next, and at last on the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..common import Columns, remark
from ..model.forward import CannotCoarsen
from ..model.hyperparameters.unknowns import solves_for_noise
from ..model.surrogate import Correction
from ..options import LEVELS
from .approximate.newton import Ascent, Limits, find_map, laplace_mode
from .estimate.factored import rows_of
from .estimate.moments import Moments
from .estimate.pareto import has_heavy_tail, pareto_k
from .estimate.weights import (
    Weighed,
    corrected_estimates,
    draw_corrections,
    log_evidence_ratio,
    resampled,
    spread_shares,
    weighed_shares,
)
from .ledger import OutOfEvaluations
from .one_level import GaussianPosterior, Sampling, first_phase
from .posterior import Ensemble, Posterior
from .reduce.anchoring import Anchor, fit_correction, matched_at
from .reduce.levels import Multilevel
from .reduce.reduction import FullSpace, Reduction
from .state import (
    Finished,
    Outcome,
    Quantity,
    Report,
    Settings,
    State,
    Stop,
    mean_misfit,
    snapshot,
)
from .weigh.importance import corrected_moments, shortfall, weigh
from .weigh.lifting import lifted
from .weigh.shapes import polished_map_point, why_shapes_differ
from .weigh.shares import (
    MARGIN,
    affordable_variance,
    chains_tolerance,
    first_weighed,
    most_error_of_weights,
    wanted_draws,
    weight_variance,
)

_PILOT_DRAWS = 32
_LEAST_GROWTH = 2.0
"""Of the chains, once all their draws have been weighed in vain."""
_SPENT = 0.8
"""Of the surrogate's budget. A sweep may take much of the rest."""
_NOT_SMOOTH = "its posterior is not smooth, or could not be sampled"
_NOT_WEIGHED = remark(
    "budget",
    "The run ended before the fine model had weighed enough draws, so the result is partly the "
    "coarse model's. Raise max_evaluations.",
)


@dataclass(frozen=True)
class Anchoring(State):
    starts: Ensemble
    """Solved with the fine model. If they are prior draws, they may be only the first few."""
    warm: bool
    level: int = 0
    """The coarsest that may still serve."""

    def step(self, levels: Multilevel, settings: Settings) -> tuple[State, Report]:
        try:
            return self._begun(levels, settings)
        except CannotCoarsen as reason:
            return self.set_aside(levels, settings, str(reason))

    def _begun(self, levels: Multilevel, settings: Settings) -> tuple[State, Report]:
        anchor = self._anchor(levels, settings)
        limit = min(LEVELS.max_weight_variance, affordable_variance(levels, settings))
        for level, base in self._ways(levels):
            correction, variance = fit_correction(levels, level, anchor, base not in (level, None))
            if variance <= limit:
                break
        origin, middle, theirs = replace(self, level=level), None, 0.0
        if np.isinf(variance):
            return origin.set_aside(levels, settings, "a solve fails at its MAP point")
        reduced = base is not None
        if (above := levels.next_rung(level, reduced)) is not None:
            with suppress(CannotCoarsen):  # The model itself can weigh them all.
                middle, theirs = fit_correction(levels, above, anchor)
                middle = middle if theirs < variance else None
        points = self.starts.points, anchor.start
        del anchor
        space = levels.chains(level, correction, reduced)
        chains = space.posterior
        starts, map_point = (chains.evaluate(space.project(each)) for each in points)
        if starts.failed.any():
            return origin.set_aside(levels, settings, "its solves fail where the model's do not")
        ascent = Ascent(map_point, chains.problem.forward.has_curvature)
        starts = _completed(chains, starts, settings.n_particles)
        inner = first_phase(chains, settings, starts, self.warm, ascent)
        used = sorted({level, above if middle and above else level})
        sizes = [levels.coarse(each).problem.space.dimension for each in used]
        return CoarseSampling(origin, correction, middle, reduced, inner, top_variance=theirs), {
            "phase": "coarse correction",
            "misfit": mean_misfit(map_point),
            "levels": [*sizes, levels.of_the_field.grid.dimension],
            "sampled_dimension": chains.grid.dimension,
            "expected_weight_variance": variance,
        }

    def _ways(self, levels: Multilevel) -> Iterator[tuple[int, int | None]]:
        """Yield levels to sample on, the cheapest way first, each with that of its functionals."""
        for level in range(self.level, len(levels.works)):
            if (base := levels.base_of(level)) is not None:
                yield level, base
            if base != level:
                yield level, None

    def _anchor(self, levels: Multilevel, settings: Settings) -> Anchor:
        """Solve the model around the MAP point of a roughly matched level."""
        start = self.warm * self.starts.points.mean(axis=0)
        start = start if self.warm else levels.first_guess()
        matched = matched_at(levels, self.level, start)
        space = levels.chains(self.level, matched, reduced=True)
        first = space.posterior.evaluate(space.project(start[None]))
        if first.failed[0]:
            raise CannotCoarsen("its solves fail")
        limits = Limits.of(settings, space.posterior.budget / 2)
        mode = laplace_mode(space.posterior, limits, find_map(space.posterior, limits, first))
        return Anchor.at(levels, self.level, space, space.approximation(mode))

    def set_aside(
        self, levels: Multilevel, settings: Settings, reason: str
    ) -> tuple[State, Report]:
        what = "The coarse model" if levels.is_given else "A coarse level"
        note = remark("coarse", f"{what} was set aside, which cost time, because {reason}.")
        report = {"phase": "MAP", "misfit": mean_misfit(self.starts), "note": note}
        if self.level + 1 < len(levels.works):
            return replace(self, level=self.level + 1), report
        starts = _completed(levels, self.starts, settings.n_particles)
        return first_phase(levels, settings, starts, self.warm), report

    def particles(self) -> Columns:
        return self.starts.points

    def conclude(self, levels: Multilevel, settings: Settings) -> Outcome:
        outcome = snapshot(levels, settings, self.starts)
        rows = np.arange(settings.n_particles) % len(self.starts)
        return replace(outcome, particles=outcome.particles[rows])


def _completed(posterior: Posterior, starts: Ensemble, n: int) -> Ensemble:
    """Add prior draws until there are n; one whose solve fails gives way to one of the others."""
    if len(starts) >= n:
        return starts
    more = posterior.evaluate(posterior.draw(n, "start")[len(starts) :])
    more.overwrite(more.failed, starts[np.arange(more.failed.sum()) % len(starts)])
    return starts.followed_by(more)


@dataclass(frozen=True)
class CoarseSampling(State):
    origin: Anchoring
    """With the level that samples."""
    correction: Correction
    middle: Correction | None
    """That of the next rung, if it weighs the draws before the model does."""
    reduced: bool
    """Whether the chains move in the surrogate's functionals alone."""
    inner: State
    """The surrogate's own run."""
    variance: float | None = None
    """Of the log-weights, at the chains' first draws."""
    tolerance_ratio: float = 1.0
    """It tightens that run's tolerance, if its errors were larger on the model's mesh."""
    searched: bool = False
    """Whether the levels' modes and tails have been compared."""
    map_point: Columns | None = None
    """The model's own, which is found then."""
    fine_draws: Ensemble | None = None
    """A few of the chains' first draws, as the model solved them."""
    top_variance: float = 0.0
    """What is expected of the model's log-weights against the middle level's."""

    def step(self, levels: Multilevel, settings: Settings) -> tuple[State, Report]:
        inner = self.inner
        if self.variance is None and isinstance(inner, (Sampling, GaussianPosterior, Finished)):
            return self._pilot(levels, settings)
        if isinstance(inner, Finished):
            if (going_on := self.resumed_inner(levels, settings)) is None:
                return ImportanceWeighting(self, []).step(levels, settings)
            inner = going_on
        try:
            inner, report = inner.step(*self.there(levels, settings))
        except OutOfEvaluations:
            inner, report = (
                Finished(inner, Stop.OUT_OF_EVALUATIONS),
                {"phase": "sampling", "misfit": np.nan},
            )
        report.pop("reachable_tolerance", None)
        report = report | {"phase": f"coarse {report['phase']}"}
        return replace(self, inner=inner), report

    def space(self, levels: Multilevel) -> FullSpace:
        return levels.chains(self.origin.level, self.correction, self.reduced)

    def weighing_level(self, levels: Multilevel) -> int:
        """Return the middle level, or else the one that samples."""
        above = levels.next_rung(self.origin.level, self.reduced) if self.middle else None
        return self.origin.level if above is None else above

    def ladder(self, levels: Multilevel) -> list[Posterior]:
        """Return the posteriors on the model's own space, from the surrogate's to the model's."""
        level = self.weighing_level(levels)
        between = [levels.surrogate(level, self.middle)] if self.middle else []
        return [self.space(levels).surrogate, *between, levels]

    def there(self, levels: Multilevel, settings: Settings) -> tuple[Posterior, Settings]:
        """Return the posterior that the chains sample, and the settings of their run."""
        chains, works = self.space(levels).posterior, [levels.works[self.origin.level], 1.0]
        variances = [self.variance or 0.0]
        if self.middle:
            works.insert(1, levels.works[self.weighing_level(levels)])
            variances.append(self.top_variance)
        left = chains_tolerance(levels, chains, works, variances, settings)
        budget = int(chains.budget)
        return chains, replace(
            settings, tolerance=self.tolerance_ratio * left, max_evaluations=budget
        )

    def _pilot(self, levels: Multilevel, settings: Settings) -> tuple[State, Report]:
        if isinstance(self.inner, Sampling) and self.inner.chains.roughness:
            return self.origin.set_aside(levels, settings, _NOT_SMOOTH)
        points = self.points(levels, _PILOT_DRAWS)
        fine, coarse = (
            each.evaluate(points, precondition=False) for each in self.ladder(levels)[1::-1]
        )
        variance = weight_variance(fine.log_likelihood - coarse.log_likelihood)
        if variance > LEVELS.max_weight_variance:
            return self.origin.set_aside(levels, settings, _too_unlike(variance))
        report = {"phase": "coarse check", "misfit": mean_misfit(fine)}
        state = replace(self, variance=variance, fine_draws=None if self.middle else fine)
        return state, report | {"weight_variance": variance}

    def resumed_inner(self, levels: Multilevel, settings: Settings) -> State | None:
        """Return where the surrogate's finished run goes on, if the tolerance has been lowered."""
        chains, settings_there = self.there(levels, settings)
        assert isinstance(self.inner, Finished)
        last, spent = self.inner.last, chains.n_evaluations > _SPENT * chains.budget
        if spent or self.inner.reason is Stop.HOPELESS:
            return None
        return last.resumed(chains, settings_there)

    def resumed(self, levels: Multilevel, settings: Settings) -> State:
        if isinstance(self.inner, Finished):
            return self
        going_on = self.inner.resumed(*self.there(levels, settings))
        return replace(self, inner=going_on or Finished(self.inner, Stop.CONVERGED))

    def particles(self) -> Columns:
        return self.inner.particles()

    def points(self, levels: Multilevel, n: int) -> Columns:
        return self.space(levels).fields(self.particles()[:n], "particles' fields")

    def own_outcome(self, levels: Multilevel, settings: Settings) -> Outcome:
        """Return the surrogate's, in the chains' space."""
        chains, there = self.there(levels, settings)
        given = self.inner, there.tolerance, there.max_evaluations
        return self.space(levels).memos["own"](given, lambda: self.inner.conclude(chains, there))

    def outcome(self, levels: Multilevel, settings: Settings) -> Outcome:
        """Return the same on the model's mesh, but for its particles."""
        space, own = self.space(levels), self.own_outcome(levels, settings)
        found = own
        if isinstance(space, Reduction):
            work = partial(lifted, space, own, settings.tolerance)
            found = space.memos["lifted"]((self.inner, settings.tolerance), work)
        return replace(found, problems=list(own.problems))

    def corrected(
        self, levels: Multilevel, outcome: Outcome, weighed: list[Weighed]
    ) -> tuple[Moments, bool]:
        space = self.space(levels)
        work = partial(corrected_moments, space.surrogate, outcome, weighed)
        with levels.timed("moments"):
            return space.memos["corrected"]((outcome.moments, weighed), work)

    def conclude(self, levels: Multilevel, settings: Settings) -> Outcome:
        outcome = self.outcome(levels, settings)
        outcome.problems.append(_NOT_WEIGHED)
        particles = self.space(levels).fields(outcome.particles, "particles' fields")
        return replace(outcome, particles=particles, bridge=None, map_point=None)


@dataclass(frozen=True)
class ImportanceWeighting(State):
    sampled: CoarseSampling
    weighed: list[Weighed]
    """By each level above the surrogate's."""
    needed: float = 0.0
    """Draws for the first of those levels to weigh."""

    def step(self, levels: Multilevel, settings: Settings) -> tuple[State, Report]:
        sampled = self.sampled
        set_aside = partial(sampled.origin.set_aside, levels, settings)
        outcome, ladder = sampled.outcome(levels, settings), sampled.ladder(levels)
        if not (outcome.exact and outcome.controlled):  # Weights cannot mend a wall of its own.
            return set_aside(_NOT_SMOOTH)
        report = {"phase": "weighing", "misfit": _misfit(outcome)}
        own, tolerance = max(outcome.moments.relative_errors(levels.grid)), settings.tolerance
        foretold = most_error_of_weights(sampled.variance or 0.0, outcome)
        no_room = own**2 + foretold > (1 - MARGIN) * tolerance**2
        is_first = not (self.weighed or outcome.problems)
        if no_room and is_first and (longer := self._sampling_on(levels, settings, own, foretold)):
            return longer, report | {"phase": "coarse sampling"}
        if not sampled.searched:
            starts = None if sampled.origin.warm else sampled.origin.starts
            outcomes = sampled.own_outcome(levels, settings), outcome
            space, middle = sampled.space(levels), None
            if sampled.middle and starts is not None:
                coarse = levels.coarse(sampled.weighing_level(levels))
                middle = space.finer(ladder[1], coarse, sampled.middle)
            reason, width = None, Report()
            if not levels.has_been_compared(sampled.origin.level):
                reason, width = why_shapes_differ(ladder, space, middle, settings, outcomes, starts)
            if reason:
                return set_aside(reason)
            sampled = replace(sampled, searched=True, map_point=polished_map_point(levels, outcome))
            return replace(self, sampled=sampled), report | width | {"phase": "coarse comparison"}
        work = levels.works[sampled.weighing_level(levels)]
        needed = self.needed or first_weighed(sampled.variance or 0.0, own, tolerance)
        n_kept = len(outcome.draws.kept_points())
        wanted = wanted_draws(len(ladder) - 1, work, n_kept, self.weighed, needed)
        weighed = weigh(ladder, outcome, self.weighed, wanted)
        variance = sum(weight_variance(each.log_weights) for each in weighed)
        if variance > LEVELS.max_weight_variance:
            return set_aside(_too_unlike(variance))
        for heavy in (each for each in weighed if has_heavy_tail(each.log_weights)):
            # From fewer weights k is too uncertain, so they only call for more.
            if len(heavy.sweeps) == n_kept or heavy.log_weights.size >= 4 * LEVELS.min_weighed:
                k = pareto_k(heavy.log_weights)
                return set_aside(f"its importance weights have a heavy tail: Pareto k is {k:.2f}")
        moments, _ = sampled.corrected(levels, outcome, weighed)
        error, growth = shortfall(levels, settings, outcome.moments, moments, weighed)
        first, last = (each.log_weights.size for each in (weighed[0], weighed[-1]))
        report |= {"weight_variance": variance, "error": error}
        report["remaining"] = int(max(growth - 1, 0) * last)
        needed = first * float(np.clip(1.1 * growth, 1.2, 4.0 if sampled.middle else 2.0))
        state = ImportanceWeighting(sampled, weighed, needed)
        if growth <= 1 or outcome.problems:
            return Finished(state, Stop.CONVERGED), report
        if len(weighed[0].sweeps) < n_kept or has_heavy_tail(weighed[-1].log_weights):
            return state, report
        lower = corrected_moments(ladder[0], outcome, weighed[:1])[0]
        below, more = shortfall(levels, settings, outcome.moments, lower, weighed[:1])
        is_the_tops = more <= 1 and below**2 < (1 - MARGIN) * tolerance**2
        if is_the_tops and len(weighed[-1].sweeps) < n_kept:
            return state, report
        added = error**2 - own**2
        if longer := self._sampling_on(levels, settings, own, added, _LEAST_GROWTH):
            return longer, report | {"phase": "coarse sampling"}
        return set_aside(f"all {first:,} kept draws were too few for the correction")

    def _sampling_on(
        self, levels: Multilevel, settings: Settings, error: float, added: float, least: float = 1.0
    ) -> CoarseSampling | None:
        """Go back to the chains, until there is room for what is `added` to their squared `error`.

        That falls too, while more draws can be kept.
        """
        draws = self.sampled.outcome(levels, settings).draws
        room = (1 - 2 * MARGIN) * settings.tolerance**2
        growth = max((error**2 + added) / room, least)
        if growth * len(draws.kept_points()) > len(draws.points):
            if room - added < 4 * MARGIN * settings.tolerance**2:
                return None
            growth = error**2 / (room - added)
        chains, there = self.sampled.there(levels, settings)
        own = self.sampled.own_outcome(levels, settings)
        theirs = max(own.moments.relative_errors(chains.grid))
        wanted = theirs / growth**0.5
        longer = replace(
            self.sampled, tolerance_ratio=self.sampled.tolerance_ratio * wanted / there.tolerance
        )
        return longer if longer.resumed_inner(levels, settings) else None

    def resumed(self, levels: Multilevel, settings: Settings) -> State | None:
        if not self.conclude(levels, settings).problems:
            return None
        inner = self.sampled.resumed_inner(levels, settings)
        return self if inner is None else replace(self.sampled, inner=inner)

    def particles(self) -> Columns:
        return self.sampled.particles()

    def points(self, levels: Multilevel, n: int) -> Columns:
        return self.sampled.points(levels, n)

    def conclude(self, levels: Multilevel, settings: Settings) -> Outcome:
        if not (weighed := self.weighed):
            return self.sampled.conclude(levels, settings)
        outcome = self.sampled.outcome(levels, settings)
        moments, controlled = self.sampled.corrected(levels, outcome, weighed)
        growth = shortfall(levels, settings, outcome.moments, moments, weighed)[1]
        if (growth > 1 or not self.sampled.searched) and not outcome.problems:
            outcome.problems.append(_NOT_WEIGHED)
        kept = outcome.draws.kept_points()
        corrections = draw_corrections(weighed, len(kept))
        quantities = {
            name: Quantity(
                corrected_estimates(each.estimates, each.values, corrections), each.values
            )
            for name, each in outcome.quantities.items()
        }
        shares = spread_shares(weighed, outcome.draws.trace_of_points())
        rows = resampled(shares, settings.n_particles, levels.random("resampling"))
        own = self.sampled.own_outcome(levels, settings)
        if bridge := own.bridge:  # The chains' space has the same evidence, and sooner.
            bridge = replace(bridge, shift=log_evidence_ratio(weighed))
            if own.draw_bias is None:
                bridge.weigh(own.draws, own.gaussian.mean())
        return replace(
            outcome,
            particles=rows_of(kept, rows) + outcome.gaussian.mean(),
            moments=moments,
            controlled=controlled,
            quantities=quantities,
            bridge=bridge,
            draw_corrections=corrections,
            draw_shares=weighed_shares(corrections) if solves_for_noise(levels.problem) else shares,
            map_point=self.sampled.map_point,
            pareto_k=max(
                filter(None, (pareto_k(each.log_weights) for each in weighed)), default=None
            ),
        )


def _misfit(outcome: Outcome) -> float:
    return -float(outcome.draws.kept_trace()[..., 0].mean())


def _too_unlike(variance: float) -> str:
    if np.isinf(variance):
        return "one of the two models fails where the other does not"
    return f"it is too unlike the model: the log-weights have a variance of {variance:.2g}"
