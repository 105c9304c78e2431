"""The probability of an event, by importance sampling from posteriors that are tilted towards it.

A tilted posterior is the true one times a known function, over a ratio of two evidences. The draws
of all runs are pooled by the balance heuristic (Veach and Guibas, 1995).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri

from ...common import Array, Columns, InputError, Remark, remark
from ...inference.estimate.pareto import has_heavy_tail
from ...parallel import failing_together
from ..evidence import Evidence
from ..expectation import Expectation
from .kept import MOST_DRAWS, KeptDraws, check_real, check_whole
from .tilted import along, differentiable, normal_scores, regressed, sampled_with, with_functional

_FEWEST_HITS = 30
"""Draws that share in the estimate. With fewer, its error is too uncertain."""
_LONGEST_STEP = 5.0
"""In deviations of the last run. Beyond that, its draws say little of where the event begins."""
_RUN_TOLERANCES = 0.006, 0.015
"""A run with a higher one is mostly warm-up, and one with a lower one keeps no more draws."""
_LEAST_PULL = 2.0
"""In the made-up noise. With less, a long tail of the event lies beyond the tilted draws."""
_LEAST_CORRELATION = 0.5
_LOWEST_BAR = 0.75
"""In deviations along a tilt. Below it, too many draws from an event's other side would pass."""
_MOST_RUNS, _LEAST_BUDGET, _USUAL_RUN = 10, 2000, 30_000
_NO_DIRECTION = remark(
    "event",
    "The event does not lie in one direction from the posterior's centre, so sampling towards it "
    "would miss a part. Split it into one-sided events, and add their probabilities.",
)


@dataclass(frozen=True)
class Chance:
    """The posterior probability of an event.

    Attributes
    ----------
    mean, error
        The estimate, and its standard error.
    converged, warnings
        Whether it can be trusted to its tolerance, and each reason why not.
    n_evaluations, n_calls
        The model's evaluations that it took, on any level; and the calls of the function.

    Examples
    --------
    Five posterior deviations out, where the exact answer is 2.9e-7:

    >>> chance = result.probability(lambda x: x[1], above=5)
    >>> print(chance.converged, round(1e7 * chance.mean))
    True 3
    """

    mean: float
    error: float
    converged: bool
    warnings: list[Remark]
    n_evaluations: int
    n_calls: int


@dataclass(frozen=True)
class Tilt:
    """A made-up observation of the functional m · `dual`, or without one of the excess itself."""

    dual: Columns | None
    datum: float
    scale: float

    def residuals(self, run: Run) -> Array:
        values = run.excess if self.dual is None else along(run.kept, self.dual)
        return (self.datum - values) / self.scale


@dataclass(frozen=True)
class Run:
    kept: KeptDraws
    excess: Array
    """At each draw; the event is that it is positive."""
    tilt: Tilt | None = None
    evidence: Evidence | None = None


def chance_of(
    kept: KeptDraws, f: Any, above: Any, below: Any, tolerance: float, budget: int
) -> Chance:
    with failing_together(kept.grid.comm):
        if (above is None) == (below is None) or isinstance(f, Expectation):
            raise InputError("give a function or a point, and one threshold: above= or below=.")
        sign, threshold = (1.0, above) if below is None else (-1.0, below)
        check_real("the threshold", threshold, low=-np.inf)
        check_real("tolerance", tolerance, high=1.0)
        check_whole("max_evaluations", budget, low=-1)
    source = kept.forecast(f)

    def solved(draws: KeptDraws, tilt: Tilt | None = None) -> Run:
        return Run(draws, sign * (draws.values(source)[:, 0] - threshold), tilt)

    last = plain = solved(kept)
    runs, spent, n_calls, doubts = [plain], 0, len(plain.excess), kept.doubts()
    mean, error, is_sound = _pooled(runs)
    is_rare, unseen = mean < 0.5, 1 / len(kept)
    exact, most = None, max(_USUAL_RUN, 4 * _cost(kept))
    for number in range(1, 1 + _MOST_RUNS * is_rare):
        if (is_sound and error <= tolerance * mean) or doubts or budget - spent < _LEAST_BUDGET:
            break
        if number == 1:
            kept.check_model()
            exact = differentiable(kept, f, threshold + sign * plain.excess[0])
        if (tilt := _aimed(plain, last, exact is not None)) is None:
            doubts.append(_NO_DIRECTION)
            break
        kept.say(f"sampling towards the event, run {number}.")
        variant = exact or with_functional(kept, tilt.dual)  # type: ignore[arg-type]
        datum = threshold + sign * tilt.datum if exact else tilt.datum
        options: dict[str, Any] = {"seed": number, "max_evaluations": min(budget - spent, most)}
        options |= {"tolerance": np.clip(tolerance / 10, *_RUN_TOLERANCES), "most": MOST_DRAWS // 2}
        again = sampled_with(kept, *variant, datum, tilt.scale, **options)
        spent += _cost(again)
        if exact and len(again.record.history) == 0:  # The QoI's gradient is wrong.
            exact = None
            continue
        if not again.result.converged:
            why = again.result.warnings[0]
            doubts.append(remark("event", f"The run towards the event failed. {why}"))
            break
        last = solved(again, tilt)
        n_calls += len(last.excess)
        if np.sum(last.excess > 0) < _FEWEST_HITS:
            continue
        held = plain.kept.groups % 2 == 1
        if not leads_to_all_of_it(-tilt.residuals(plain)[held], plain.excess[held], tolerance):
            doubts.append(_NO_DIRECTION)
            break
        for i, run in enumerate([*runs, last]):
            if run.evidence is None:
                evidence, cost = _evidence(run.kept, tolerance / 3, budget - spent)
                runs[i : i + 1], spent = [replace(run, evidence=evidence)], spent + cost
        runs = [plain] if runs[0].evidence is None else [run for run in runs if run.evidence]
        mean, error, is_sound = _pooled(runs)
    if len(runs) == 1:  # As many more might have fallen on the rare side by chance.
        error = np.hypot(error, unseen * (1 if is_sound else 2))
    elif not is_sound:
        error = max(error, mean)
    if is_rare and not (is_sound and error <= tolerance * mean):
        few = f"Too few draws fell in the event to know its probability to {tolerance:.0%}"
        few += "." if doubts else "; it may be impossible, or max_evaluations too low."
        doubts.append(remark("event", few))
    kept.warn(doubts)
    return Chance(float(np.clip(mean, 0, 1)), float(error), not doubts, doubts, spent, n_calls)


def _pooled(runs: list[Run]) -> tuple[float, float, bool]:
    """Return the estimate, its error, and whether the weights are even enough to trust that."""
    parts, terms, sizes = [], [], np.log([len(run.kept) for run in runs])
    evidences = np.array(
        [(run.evidence.mean, run.evidence.error) if run.evidence else (0, 0) for run in runs]
    )
    for run, size in zip(runs, sizes, strict=True):
        tilts = [-(each.tilt.residuals(run) ** 2) / 2 for each in runs if each.tilt]
        logs = np.array([0 * run.excess, *tilts]).T + sizes + evidences[0, 0] - evidences[:, 0]
        total, hits = logsumexp(logs, axis=1), run.excess > 0
        weights = np.where(hits, np.exp(size - total), 0.0)
        # Each evidence's error counts by its run's share in the mixture's density.
        slopes = (run.kept.weights * weights) @ np.exp(logs - total[:, None])
        mean, error = run.kept.mean(weights)
        parts.append([mean, np.hypot(error, 2 * run.kept.biases.max() * mean), *slopes])
        terms.append(-total[hits])
    means, errors, *slopes = np.transpose(parts)
    shares = np.sum(slopes, axis=1) - means.sum() * (np.arange(len(runs)) == 0)
    error = float(np.linalg.norm([*errors, *(shares * evidences[:, 1])]))
    logs = np.concatenate(terms)
    n_hits = np.exp(2 * logsumexp(logs) - logsumexp(2 * logs)) if len(logs) else 0.0
    return means.sum(), error, n_hits >= _FEWEST_HITS and not has_heavy_tail(logs)


def _aimed(plain: Run, last: Run, is_exact: bool) -> Tilt | None:
    """Return the tilt that should centre the draws on the event, by what the last run saw."""
    dual, here, goal, correlation = None, last.excess, 0.0, 1.0
    if not is_exact:
        if (found := _linearised(plain, last)) is None:
            return None
        dual, here, goal, correlation = found
    step, spread = goal - here.mean(), here.std()
    if last.tilt is None:
        scale = max(spread, step / _LONGEST_STEP) or 1.0
        return Tilt(dual, goal + step, scale)
    # Newton's method, on the slope of the posterior's own log-density, which the tilt must cancel.
    scale, pull = last.tilt.scale, last.tilt.residuals(last).mean()
    goal -= pull / scale * (1 - correlation**2) * spread**2  # The event's mass is on its near side.
    slope = pull / scale + (goal - here.mean()) * max(spread**-2 - scale**-2, 0.0)
    scale *= np.clip(_LEAST_PULL / max(pull, 1e-9), 1.0, 4.0)
    return Tilt(dual, goal + max(slope, 0.0) * scale**2, scale)


def _linearised(plain: Run, last: Run) -> tuple[Columns, Array, float, float] | None:
    """Return a functional, its values, that at the event's edge, and how well it follows f."""
    scores, held = normal_scores(last.excess), last.kept.groups % 2 == 1
    known = last.tilt.dual if last.tilt else None
    dual = regressed(
        last.kept, scores, 0 * plain.kept.record.draw_origin if known is None else known
    )
    here = along(last.kept, dual)[held]
    correlation = np.corrcoef(here, scores[held])[0, 1] if here.var() * scores[held].var() else 0.0
    if correlation < _LEAST_CORRELATION:
        return None
    if known is not None:  # Where the event's edge is curved, whole turns would swing to and fro.
        dual = dual / along(plain.kept, dual).std() + known
    dual = dual / along(plain.kept, dual).std()
    here = along(last.kept, dual)[held]
    # The normal score at which the event begins, by a line through the nearest tenth of draws.
    near = np.argsort(np.abs(last.excess), kind="stable")[: len(scores) // 10]
    slope = np.std(scores[near]) / (np.std(last.excess[near]) or 1.0)
    edge = np.clip(
        scores[near].mean() - slope * last.excess[near].mean(), -_LONGEST_STEP, _LONGEST_STEP
    )
    return dual, here, here.mean() + here.std() * correlation * edge, correlation


def leads_to_all_of_it(along_tilt: Array, excess: Array, tolerance: float) -> bool:
    """Say whether the plain draws that came nearest to the event also lie along the tilt.

    The nearest fiftieth are over two deviations out, so they should be over one along it. The
    nearest ten of a short run are less far out, and the bar is lower by as much.
    """
    # A draw at which a chain stayed counts once.
    distinct = np.sort(np.unique(along_tilt.round(9), return_index=True)[1])
    along_tilt, excess = along_tilt[distinct], excess[distinct]
    nearest = np.argsort(-excess, kind="stable")[: max(len(excess) // 50, 10)]
    bar = np.clip(-ndtri(len(nearest) / len(excess)) - 1, _LOWEST_BAR, 1.0)
    astray = normal_scores(along_tilt)[nearest] < bar
    return bool(astray.sum() <= max(tolerance * len(astray), 1))


def _evidence(kept: KeptDraws, tolerance: float, budget: int) -> tuple[Evidence | None, int]:
    """Return a run's evidence and the evaluations that it took; by a rerun, if it has none."""
    result, cost = kept.result, 0
    stored = result.summary().get("log_evidence")
    if result._bridge is None and not (stored and stored["error"] <= tolerance):
        if budget < _LEAST_BUDGET:
            return None, 0
        again = kept.rerun(kept.problem, MOST_DRAWS, tolerance=0.05, max_evaluations=budget)
        result, cost = again.result, _cost(again)
    count = result._bridge and result._bridge.posterior.count
    before = count.n_evaluations if count else 0
    try:
        found = result.log_evidence(tolerance) if result.converged else None
    except InputError:
        found = None
    return found, cost + (count.n_evaluations - before if count else 0)


def _cost(kept: KeptDraws) -> int:
    return kept.result.n_evaluations + kept.result.n_coarse_evaluations
