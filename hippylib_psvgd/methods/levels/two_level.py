"""Sampling on a coarse model's stand-in, and weighing a few of its draws with the fine model.

Anchoring -> CoarseSampling -> ImportanceWeighting

Wherever the stand-in turns out not to serve, the run starts again on the fine model alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ...estimates.weights import Weighed, corrected_estimates
from ...options import LEVELS
from ...targets.posterior import Ensemble, OutOfEvaluations, Posterior
from ...targets.stand_in import Correction
from ..default.phases import GaussianPosterior, Optimising, Sampling
from ..lasting import Lasting
from ..search.newton import Ascent, find_mode
from ..state import (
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
from .anchoring import fit_correction, stand_in_of
from .shapes import why_shapes_differ
from .weighing import corrected_moments, resampled, shortfall, weigh

_PILOT_DRAWS, _USUALLY_WEIGHED = 32, 400
_CORRECTION_SHARES = 0.1, 0.6
"""The least and the most of the squared tolerance that is left for the correction's error."""
_SPENT = 0.8
"""Of the stand-in's budget. A sweep may take much of the rest."""
_NOT_WEIGHED = (
    "The run ended before the fine model had weighed enough draws, so the result is partly the "
    "coarse model's. Raise max_evaluations."
)


@dataclass(frozen=True)
class Anchoring(State):
    starts: Ensemble
    """Solved with the fine model."""
    warm: bool

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        stand_in, _ = stand_in_of(posterior, None)
        coarse_settings = replace(settings, max_evaluations=int(stand_in.budget))
        first = stand_in.evaluate(self.warm * self.starts.points.mean(axis=0, keepdims=True))
        if first.failed[0]:
            return self.alone("its solves fail")
        mode = find_mode(stand_in, coarse_settings, first)
        if (correction := fit_correction(posterior, mode)) is None:
            return self.alone("a solve fails at its MAP point")
        stand_in_of(posterior, correction)
        starts, map_point = map(stand_in.evaluate, (self.starts.points, correction.anchor[None]))
        if starts.failed.any():
            return self.alone("its solves fail where the model's do not")
        inner = Optimising(
            starts, self.warm, Ascent(map_point, stand_in.target.likelihood.has_curvature)
        )
        report = {"phase": "coarse correction", "misfit": mean_misfit(map_point)}
        return CoarseSampling(self, correction, inner), report

    def alone(self, reason: str) -> tuple[State, Report]:
        note = f"The coarse model was set aside, which cost time, because {reason}."
        report = {"phase": "MAP", "misfit": mean_misfit(self.starts), "note": note}
        return Optimising(self.starts, self.warm), report

    def particles(self) -> Columns:
        return self.starts.points

    def lasting(self) -> Lasting:
        return Lasting(self.starts, fine_starts=self.starts)

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return snapshot(posterior, settings, self.starts)


@dataclass(frozen=True)
class CoarseSampling(State):
    origin: Anchoring
    correction: Correction
    inner: State
    """The stand-in's own run."""
    variance: float | None = None
    """Of the log-weights, at the chains' first draws."""

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        stand_in, settings_there = self.there(posterior, settings)
        inner = self.inner
        if self.variance is None and isinstance(inner, (Sampling, GaussianPosterior, Finished)):
            return self._pilot(posterior, stand_in)
        if isinstance(inner, Finished):
            if (going_on := self.resumed_inner(posterior, settings)) is None:
                return ImportanceWeighting(self).step(posterior, settings)
            inner = going_on
        try:
            inner, report = inner.step(stand_in, settings_there)
        except OutOfEvaluations:
            inner, report = (
                Finished(inner, Stop.OUT_OF_EVALUATIONS),
                {"phase": "sampling", "misfit": np.nan},
            )
        report.pop("reachable_tolerance", None)
        report = report | {"phase": f"coarse {report['phase']}"}
        return replace(self, inner=inner), report

    def there(self, posterior: Posterior, settings: Settings) -> tuple[Posterior, Settings]:
        """Return the stand-in, and the settings of its run."""
        stand_in, _ = stand_in_of(posterior, self.correction)
        share = (self.variance or 0.0) / (_USUALLY_WEIGHED * settings.tolerance**2)
        tolerance = settings.tolerance * float(np.sqrt(1 - np.clip(share, *_CORRECTION_SHARES)))
        return stand_in, replace(
            settings, tolerance=tolerance, max_evaluations=int(stand_in.budget)
        )

    def _pilot(self, posterior: Posterior, stand_in: Posterior) -> tuple[State, Report]:
        points = self.inner.particles()[:_PILOT_DRAWS]
        fine, coarse = (each.evaluate(points, precondition=False) for each in (posterior, stand_in))
        variance = _variance(fine.log_likelihood - coarse.log_likelihood)
        if variance > LEVELS.max_weight_variance:
            return self.origin.alone(_too_unlike(variance))
        report = {"phase": "coarse check", "misfit": mean_misfit(fine)}
        return replace(self, variance=variance), report | {"weight_variance": variance}

    def resumed_inner(self, posterior: Posterior, settings: Settings) -> State | None:
        """Return where the stand-in's finished run goes on, if the tolerance has been lowered."""
        stand_in, settings_there = self.there(posterior, settings)
        assert isinstance(self.inner, Finished)
        last, spent = self.inner.last, stand_in.n_evaluations > _SPENT * stand_in.budget
        if spent or self.inner.reason is Stop.HOPELESS:
            return None
        return last.resumed(stand_in, settings_there)

    def resumed(self, posterior: Posterior, settings: Settings) -> State:
        if isinstance(self.inner, Finished):
            return self
        going_on = self.inner.resumed(*self.there(posterior, settings))
        return replace(self, inner=going_on or Finished(self.inner, Stop.CONVERGED))

    def lasting(self) -> Lasting:
        inner = self.inner.last if isinstance(self.inner, Finished) else self.inner
        return replace(inner.lasting(), fine_starts=self.origin.starts, correction=self.correction)

    def particles(self) -> Columns:
        return self.inner.particles()

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = self.inner.conclude(*self.there(posterior, settings))
        outcome.problems.append(_NOT_WEIGHED)
        return replace(outcome, bridge=None)


@dataclass(frozen=True)
class ImportanceWeighting(State):
    sampled: CoarseSampling
    weighed: Weighed | None = None
    needed: float = LEVELS.min_weighed
    searched: bool = False
    """Whether the two models' modes and tails have been compared."""

    @classmethod
    def resuming(cls, sampled: CoarseSampling, weighed: Weighed) -> ImportanceWeighting:
        finished = Finished(sampled.inner, Stop.CONVERGED)
        return cls(
            replace(sampled, inner=finished, variance=_variance(weighed.log_weights)), weighed
        )

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        sampled, alone = self.sampled, self.sampled.origin.alone
        stand_in, settings_there = sampled.there(posterior, settings)
        outcome = sampled.inner.conclude(stand_in, settings_there)
        if not (outcome.exact and outcome.controlled):  # Weights cannot mend a wall of its own.
            return alone("its posterior is not smooth, or could not be sampled")
        if not self.searched:
            starts = None if sampled.origin.warm else sampled.origin.starts
            if reason := why_shapes_differ(posterior, settings, outcome, starts):
                return alone(reason)
        weighed = self.weighed
        if weighed is None or weighed.log_weights.size < self.needed:
            weighed = weigh(posterior, outcome, weighed, self.needed)
        variance, n = _variance(weighed.log_weights), weighed.log_weights.size
        if variance > LEVELS.max_weight_variance or weighed.weights().max() > LEVELS.max_weight:
            return alone(_too_unlike(variance))
        with posterior.timed("moments"):
            moments, _ = corrected_moments(stand_in, outcome, weighed)
        error, growth = shortfall(posterior, settings, outcome.moments, moments, n)
        report = {"phase": "weighing", "misfit": _misfit(outcome), "weight_variance": variance}
        report |= {"error": error, "remaining": int(max(growth - 1, 0) * n)}
        state = ImportanceWeighting(
            sampled, weighed, n * float(np.clip(1.1 * growth, 1.2, 2.0)), True
        )
        if growth <= 1 or outcome.problems:
            return Finished(state, Stop.CONVERGED), report
        if len(weighed.sweeps) == len(outcome.draws.kept_points()):
            return alone(f"all {n:,} kept draws were too few for the correction")
        return state, report

    def resumed(self, posterior: Posterior, settings: Settings) -> State | None:
        if not self.conclude(posterior, settings).problems:
            return None
        inner = self.sampled.resumed_inner(posterior, settings)
        return self if inner is None else replace(self.sampled, inner=inner)

    def particles(self) -> Columns:
        return self.sampled.particles()

    def lasting(self) -> Lasting:
        return replace(self.sampled.lasting(), weighed=self.weighed)

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        if (weighed := self.weighed) is None:
            return self.sampled.conclude(posterior, settings)
        stand_in, settings_there = self.sampled.there(posterior, settings)
        outcome = self.sampled.inner.conclude(stand_in, settings_there)
        moments, controlled = corrected_moments(stand_in, outcome, weighed)
        n = weighed.log_weights.size
        growth = shortfall(posterior, settings, outcome.moments, moments, n)[1]
        if (growth > 1 or not self.searched) and not outcome.problems:
            outcome.problems.append(_NOT_WEIGHED)
        kept = outcome.draws.kept_points()
        corrections = weighed.draw_corrections(len(kept))
        quantities = {
            name: Quantity(
                corrected_estimates(each.estimates, each.values, corrections), each.values
            )
            for name, each in outcome.quantities.items()
        }
        sweeps, chains = resampled(weighed, settings.n_particles, posterior.random("resampling"))
        return replace(
            outcome,
            particles=kept[sweeps, chains] + outcome.gaussian.mean(),
            moments=moments,
            controlled=controlled,
            quantities=quantities,
            bridge=outcome.bridge and replace(outcome.bridge, shift=weighed.log_mean_weight()),
            draw_corrections=corrections,
        )


def _misfit(outcome: Outcome) -> float:
    return -float(outcome.draws.kept_trace()[..., 0].mean())


def _variance(log_weights: Array) -> float:
    return float(np.var(log_weights)) if np.isfinite(log_weights).all() else np.inf


def _too_unlike(variance: float) -> str:
    if np.isinf(variance):
        return "one of the two models fails where the other does not"
    return f"it is too unlike the model: the log-weights have a variance of {variance:.2g}"
