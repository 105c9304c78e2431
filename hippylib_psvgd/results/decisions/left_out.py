"""Predict each observation from the others.

Importance weights 1 / p(yᵢ | m) turn the kept draws into those of the posterior without yᵢ. Where
Pareto k shows that they cannot, as when yᵢ alone pins a direction, that posterior is sampled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...common import Array, InputError, ModelWarning, Remark, remark
from ...inference.estimate.pareto import has_heavy_tail, pareto_k
from ...model.noise import GAUSSIAN, Noise
from ...parallel import failing_together
from ..expectation import Expectation
from ..fit import named
from .kept import MOST_DRAWS, KeptDraws, check_whole, jackknife
from .pointwise import Observations, noise_factors

_FALSE_ALARMS = 0.01
"""The share of sound data sets in which any observation is flagged."""
_SUSPECT = 0.5
"""In deviations: a Gaussian's downdate puts a suspect so near to being flagged, or beyond."""
_LARGEST_ERROR = 0.1
"""Of a mean or a deviation, in deviations. With more, a rerun does better."""
_RERUN_TOLERANCE, _LEAST_BUDGET = 0.05, 2000
_SWITCHED_OFF = 1e6
"""A factor on an observation's noise. It stays a prediction, so coarse levels still fit."""


@dataclass(frozen=True)
class LeftOut:
    """Each observation as the others predict it. Arrays have an entry for each observation.

    An entry is NaN if the weights failed there and no rerun was made; `warnings` then says so.

    Attributes
    ----------
    observed
        The data.
    mean, deviation, error, deviation_error
        Of the prediction, noise included; and their standard errors.
    residuals
        Observed less `mean`, in deviations. Student-t noise counts with its scale.
    flagged
        The observations that disagree with the rest, the worst first. One in a hundred sound data
        sets with Gaussian noise has any.
    pareto_k, was_rerun
        The shape of the importance weights' tail, and whether a run without it took their place.
    forecast_shifts, forecast_shift_errors
        How far each observation moves the forecast's mean: that with it, less that without it.
    forecast_variances, forecast_variance_errors, forecast_variance
        The forecast's variance without each observation, and that with all of them.
    n_evaluations
        Those of the reruns, on any level.
    warnings
        Each reason for distrust, and then the flagged observations.

    Examples
    --------
    Four readings of one number, of which the last is wrong:

    >>> def repeated(m):
    ...     return np.full(4, m[0]), lambda weights: weights.sum(keepdims=True)
    >>> prior = psvgd.GaussianPrior([0.0], 9.0)
    >>> model = psvgd.forward_model(repeated, prior, [0.9, 1.0, 1.1, 1.6], 0.1)
    >>> left_out = psvgd.sample(model, progress=False).leave_one_out()
    >>> print(left_out.flagged, round(left_out.mean[3], 1))
    [3] 1.0
    """

    observed: Array
    mean: Array
    deviation: Array
    error: Array
    deviation_error: Array
    residuals: Array
    flagged: Array
    pareto_k: Array
    was_rerun: Array
    n_evaluations: int
    warnings: list[Remark]
    forecast_shifts: Array | None = None
    forecast_shift_errors: Array | None = None
    forecast_variances: Array | None = None
    forecast_variance_errors: Array | None = None
    forecast_variance: float | None = None


@dataclass(frozen=True)
class Solved:
    """The predictions, the noise and the forecast at one run's draws."""

    kept: KeptDraws
    predictions: Array
    factors: Array
    forecast: Array

    @classmethod
    def at(cls, kept: KeptDraws, forecasts: list[Any]) -> Solved:
        kept, (predictions, *found) = kept.evaluate(kept.problem.forward, *forecasts)
        forecast = found[0][:, 0] if found else np.zeros(len(predictions))
        return cls(kept, predictions, noise_factors(kept, predictions), forecast)

    def without(self, observations: Observations, i: int) -> tuple[Any, float, float]:
        """Return the `figures` without an observation, or NaN; Pareto k; and how suspect it is."""
        law, given = observations.law(i, self.predictions, self.factors)
        datum, mean, n = observations.data[i], _mean(given), len(self.kept)
        logs, spread = -law.logpdf(datum, **given), mean.std() or 1e-300
        found, noise = self.figures(given, logs), np.mean(_noise_variance(given)) ** 0.5
        leverage, residual = float(spread / noise) ** 2, (datum - mean.mean()) / noise
        # Weights that lack their rare large ones have too little scatter, and seem to be even.
        least = _gaussian_errors(leverage, residual * ("df" not in given)) / np.sqrt(n)
        with np.errstate(all="ignore"):
            least *= spread, spread**2 / (2 * found[0, 2])
            found[1] *= np.fmax(least / (found[1, [0, 2]] + 1e-300), 1.0)[[0, 1, 1, 0, 0, 1]]
        is_sound = max(found[1, [0, 2]]) < _LARGEST_ERROR * found[0, 2] and not has_heavy_tail(logs)
        suspicion = abs(residual) / max(1 - leverage, np.sqrt(2 / n)) ** 0.5
        return found if is_sound else np.nan, pareto_k(logs) or 0.0, suspicion

    def figures(self, given: dict[str, Any], log_weights: Any) -> Array:
        """Return estimates and errors, (2, 6), under these weights.

        They are the reading's mean, its deviation, and that by the noise's scale; then the
        forecast's mean, how far the weights have moved that, and its variance.
        """
        noise, mean, f = _noise_variance(given), _mean(given), self.forecast
        origins, ones = np.array([mean.mean(), f.mean()]), np.ones(len(f))
        mean, f, weights = (
            mean - origins[0],
            f - origins[1],
            np.exp(log_weights - np.max(log_weights)),
        )
        table = [*(weights * each for each in (ones, mean, mean**2, noise, f, f**2)), ones, f]
        freedom = given.get("df", np.inf)
        tails = 1 / (1 - 2 / freedom) if freedom > 2 else np.inf

        def statistic(sums: Array) -> Array:
            _, mean, square, noise, f, f_square = (sums[:, :6] / sums[:, :1]).T
            spread, before = np.maximum(square - mean**2, 0.0), sums[:, 7] / sums[:, 6]
            deviations = np.sqrt(spread + tails * noise), np.sqrt(spread + noise)
            return np.column_stack([mean, *deviations, f, before - f, f_square - f**2])

        with np.errstate(all="ignore"):
            found, errors = jackknife(statistic, self.kept.by_group @ np.transpose(table))
            found[[0, 3]] += origins
            shift, stretch = self.kept.biases
            biases = [shift * found[2], stretch * found[2] / 2, 0, shift * found[5] ** 0.5, 0]
            errors = np.hypot(errors, [*biases, stretch * found[5]])
        found[1] = found[1] if freedom > 2 else np.inf
        return np.array([found, errors])


def left_out_of(kept: KeptDraws, forecast: Any, only_suspects: bool, budget: int) -> LeftOut:
    with failing_together(kept.grid.comm):
        check_whole("max_evaluations", budget, low=-1)
        observations = Observations.of(problem := kept.problem)
        if isinstance(forecast, Expectation):
            raise InputError("a rerun needs the forecast at new draws: give its function.")
    forecasts = [] if forecast is None else [kept.forecast(forecast)]
    kept.check_model()
    solved, data = Solved.at(kept, forecasts), observations.data
    found, shapes, suspicion, grid = np.zeros((len(data), 2, 6)), 0 * data, 0 * data, kept.grid
    with failing_together(grid.comm):
        for i in kept.counting(
            range(grid.rank, len(data), grid.size), "leaving out each observation"
        ):
            found[i], shapes[i], suspicion[i] = solved.without(observations, i)
    found, shapes, suspicion = map(grid.sum, (found, shapes, suspicion))
    whole = solved.figures(observations.law(0, solved.predictions, solved.factors)[1], 0.0)

    failed, spent, was_rerun = np.isnan(found[:, 0, 0]), 0, np.zeros(len(data), bool)
    limit = -ndtri(_FALSE_ALARMS / 2 / len(data))
    least = limit - _SUSPECT if only_suspects else 0.0
    wanted = [i for i in np.argsort(-suspicion) if failed[i] and suspicion[i] >= least]
    for number, i in enumerate(wanted if kept.reruns.unknowns is not None else []):
        if budget - spent < _LEAST_BUDGET:
            break
        kept.say(f"sampling without observation {named(i)}, {number + 1} of {len(wanted)}.")
        without = replace(problem, noise=_without(problem.noise, observations.entries[i]))
        limits = {"tolerance": _RERUN_TOLERANCE, "max_evaluations": budget - spent}
        again = kept.rerun(without, MOST_DRAWS // 2, seed=1 + int(i), **limits)
        spent += again.result.n_evaluations + again.result.n_coarse_evaluations
        if again.result.converged or not again.result.fit.informative:
            there, was_rerun[i] = Solved.at(again, forecasts), True
            found[i] = there.figures(observations.law(i, there.predictions, there.factors)[1], 0.0)
            found[i, :, 4] = whole[0, 3] - found[i, 0, 3], np.hypot(whole[1, 3], found[i, 1, 3])

    (mean, deviation, spread, _, shifts, variances), errors = found.transpose(1, 2, 0)
    residuals, doubts = (data - mean) / spread, kept.doubts() + _unknown(kept, np.isnan(mean))
    order = np.argsort(-np.nan_to_num(np.abs(residuals)), kind="stable")
    flagged = order[np.abs(residuals[order]) > limit]
    worst = ", ".join(f"{named(i)} ({residuals[i]:+.1f})" for i in flagged[:5])
    suspects = (
        f"{len(flagged)} of the {len(data):,} observations disagree{'s' * (len(flagged) == 1)} "
        f"with the others. Observed less predicted, in deviations: {worst}. A bad reading can make "
        "its neighbours look bad, so check the first."
    )
    remarks = [remark("suspect", suspects)] * bool(worst)
    kept.warn(doubts)
    kept.warn(remarks, ModelWarning)
    more = (shifts, errors[4], variances, errors[5], float(whole[0, 5])) if forecasts else ()
    own = data, mean, deviation, errors[0], errors[1], residuals, flagged, shapes, was_rerun
    return LeftOut(*own, spent, doubts + remarks, *more)


def _mean(given: dict[str, Any]) -> Array:
    return given["loc"] if "loc" in given else given["a"] * given["scale"]


def _noise_variance(given: dict[str, Any]) -> Array:
    """Student's noise counts with its scale."""
    return given["scale"] ** 2 * given.get("a", 1.0)


def _gaussian_errors(leverage: float, residual: float) -> Array:
    """Return the errors of a weighted mean and variance from one draw of a standard normal x.

    The weights are exp((x √leverage - residual)² / 2). From a leverage of ½ they have no variance.
    """
    if not leverage < 0.5:
        return np.full(2, np.inf)
    once, twice = 1 / (1 - leverage), 1 / (1 - 2 * leverage)  # Variances under w, and under w².
    gap = leverage * (residual * (2 * twice - once)) ** 2
    ratio = twice**0.5 / once * np.exp(min(residual**2 * (twice - once), 100.0))
    fourth = 2 * twice**2 + 4 * gap * twice + (twice + gap - once) ** 2
    return np.sqrt(ratio * np.array([twice + gap, fourth]))


def _without(noise: Noise, entry: int) -> Noise:
    keep = np.arange(len(noise)) != entry
    scales, kinds = (
        noise.scales * np.where(keep, 1, _SWITCHED_OFF),
        np.where(keep, noise.kinds, GAUSSIAN),
    )
    return replace(noise, scales=scales, kinds=kinds, counts=noise.counts * keep)


def _unknown(kept: KeptDraws, missing: Array) -> list[Remark]:
    cause = "was not made, or did not converge within max_evaluations"
    if kept.reruns.unknowns is None:
        cause = "needs the unknown factors' priors, which the result's file lacks"
    text = f"For {missing.sum():,} of the {len(missing):,} observations the draws cannot tell what "
    text += f"the others predict, and a run without each {cause}."
    return [remark("reruns", text)] * bool(missing.any())
