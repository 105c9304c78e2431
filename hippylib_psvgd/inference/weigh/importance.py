"""Weigh a surrogate's kept draws with the finer levels, and judge the corrected moments."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from ...common import Array, Columns
from ...options import LEVELS
from ...parallel import Grid
from ..estimate.convergence import MANY_CHAINS, direction_limit
from ..estimate.draws import split_trace
from ..estimate.moments import Moments, controls_contradicted, estimate_moments
from ..estimate.pareto import has_heavy_tail
from ..estimate.sums import Sums, Tally
from ..estimate.weights import Weighed
from ..posterior import Posterior
from ..state import Outcome, Settings


def weigh(
    below: Posterior,
    above: Posterior,
    outcome: Outcome,
    before: Weighed | None,
    needed: float,
    under: Weighed | None = None,
) -> Weighed:
    """Solve two levels at further kept sweeps, at random, until `needed` draws are weighed.

    `under` holds the weights of the level `below`, if the draws are not its own.
    """
    grid, gaussian, like = above.grid, outcome.gaussian, outcome.sums
    assert like is not None
    kept, done = outcome.draws.kept_points(), len(before.sweeps) if before else 0
    n_sweeps, n_chains = kept.shape[:2]
    affordable = int(above.budget - above.n_evaluations) // n_chains
    count = max(min(int(np.ceil(needed / n_chains)) - done, affordable), 1)
    sweeps = under.sweeps if under else above.random("weighing").permutation(n_sweeps).tolist()
    sweeps, n_groups = sweeps[: done + count], np.count_nonzero(like.counts)
    plain = Tally(above, gaussian, like, n_groups)
    # Four such sums are kept, and a correction needs few digits.
    plain.sums = replace(plain.sums, fields=np.zeros(plain.sums.fields.shape, np.float32))
    weighted = plain.blank()
    rows, level = [*before.log_weights] if before else [], before.level if before else None

    def add(sweep: int) -> None:
        nonlocal level
        points = kept[sweep] + gaussian.mean()
        chains = len(rows) * n_chains % n_groups + np.arange(n_chains)
        weights = np.exp(under.log_weights[len(rows)]) if under else np.ones(n_chains)
        rough = None if under else _as_kept(grid, outcome, sweep, points, chains, plain)
        if rough is None:
            solved = below.evaluate(points)
            plain.visit(chains, gaussian.locate(grid, solved), weights)
            rough = solved.log_likelihood
            del solved
        solved = above.evaluate(points)
        with np.errstate(invalid="ignore"):
            logs = np.nan_to_num(solved.log_likelihood - rough, nan=-np.inf, neginf=-np.inf)
        level = float(np.median(logs)) if level is None else level
        rows.append(np.minimum(logs - level, 100.0))
        weighted.visit(chains, gaussian.locate(grid, solved), weights * np.exp(rows[-1]))

    for sweep in sweeps[done:]:
        add(sweep)
    earlier = (before.plain, before.weighted) if before else (None, None)
    sums = map(_added, (plain.sums, weighted.sums), earlier)
    return Weighed(sweeps, np.array(rows), level or 0.0, *sums)


def _as_kept(
    grid: Grid, outcome: Outcome, sweep: int, points: Columns, chains: Array, plain: Tally
) -> Array | None:
    """Add a sweep by what was kept of it, and return its log-likelihoods; or None."""
    draws, (n_groups, _, k) = outcome.draws, plain.sums.firsts.shape
    residuals = draws.residuals[sweep] * draws.deviation
    if (
        outcome.draw_bias is not None
        or len(chains) > n_groups
        or grid.sum(np.sum(~np.isfinite(residuals)))
    ):
        return None
    log_likelihoods, x, scores = split_trace(draws.trace_of_points()[sweep])
    plain.add(chains % n_groups, np.ones(len(x)), x[:, :k], scores[:, :k], points, residuals)
    return log_likelihoods


def _added(new: Sums, earlier: Sums | None) -> Sums:
    for mine, theirs in zip(new.arrays(), earlier.arrays() if earlier else (), strict=False):
        mine += theirs
    return new


def corrected_moments(
    surrogate: Posterior, outcome: Outcome, levels: list[Weighed]
) -> tuple[Moments, bool]:
    """Return the corrected moments, and whether they use control variates."""
    assert outcome.sums is not None
    sums = reduce(lambda sums, level: level.corrected(sums), levels, outcome.sums)
    controlled = not controls_contradicted(surrogate, outcome.gaussian, sums)
    return moments_from(surrogate, outcome, sums, controlled), controlled


def moments_from(surrogate: Posterior, outcome: Outcome, sums: Sums, controlled: bool) -> Moments:
    trace = outcome.draws.kept_trace()
    fitted = outcome.draw_bias is None and trace.shape[1] >= MANY_CHAINS
    long_tailed = outcome.bridge is not None and outcome.bridge.approximation.has_tails
    return estimate_moments(
        surrogate, outcome.gaussian, sums, controlled, trace if fitted else None, long_tailed
    )


def shortfall(
    posterior: Posterior, settings: Settings, before: Moments, after: Moments, levels: list[Weighed]
) -> tuple[float, float]:
    """Return the error, and how many times the weighed draws would meet the tolerance."""
    own, total = (np.array(each.relative_errors(posterior.grid)) for each in (before, after))
    room = np.maximum(settings.tolerance**2 - own**2, 0.05 * settings.tolerance**2)
    growth = 1 + np.max((total**2 - settings.tolerance**2) / room)
    along_one = after.direction_error / np.hypot(
        direction_limit(settings.tolerance), before.direction_error
    )
    too_few = LEVELS.min_weighed / len(levels) / levels[-1].log_weights.size
    doubtful = 2.0 * any(has_heavy_tail(each.log_weights) for each in levels)
    return float(total.max()), float(max(growth, along_one**2, too_few, doubtful))
