"""Weigh a stand-in's kept draws with the fine model, and judge the corrected moments."""

from __future__ import annotations

import numpy as np

from ...common import Array
from ...estimates.convergence import MANY_CHAINS
from ...estimates.moments import Moments, controls_contradicted, estimate_moments
from ...estimates.sums import Sums, Tally
from ...estimates.weights import Weighed
from ...options import LEVELS
from ...targets.posterior import Posterior
from ..default.stopping import direction_limit
from ..state import Outcome, Settings


def weigh(posterior: Posterior, outcome: Outcome, before: Weighed | None, needed: float) -> Weighed:
    """Solve both models at further kept sweeps, at random, until `needed` draws are weighed."""
    stand_in, grid, gaussian, like = (
        posterior.stand_in,
        posterior.grid,
        outcome.gaussian,
        outcome.sums,
    )
    assert stand_in is not None
    assert like is not None
    kept, done = outcome.draws.kept_points(), len(before.sweeps) if before else 0
    n_sweeps, n_chains = kept.shape[:2]
    affordable = int(posterior.budget - posterior.n_evaluations) // n_chains
    count = max(min(int(np.ceil(needed / n_chains)) - done, affordable), 1)
    sweeps = posterior.random("weighing").permutation(n_sweeps)[: done + count].tolist()
    n_groups = np.count_nonzero(like.counts)
    plain, weighted = (Tally(posterior, gaussian, like, n_groups) for _ in range(2))
    rows, level = [*before.log_weights] if before else [], before.level if before else None
    for sweep in sweeps[done:]:
        fine, coarse = (
            each.evaluate(kept[sweep] + gaussian.mean()) for each in (posterior, stand_in)
        )
        logs = np.nan_to_num(
            fine.log_likelihood - coarse.log_likelihood, nan=-np.inf, neginf=-np.inf
        )
        level = float(np.median(logs)) if level is None else level
        chains = len(rows) * n_chains % n_groups + np.arange(n_chains)
        rows.append(np.minimum(logs - level, 100.0))
        plain.visit(chains, gaussian.locate(grid, coarse), np.ones(n_chains))
        weighted.visit(chains, gaussian.locate(grid, fine), np.exp(rows[-1]))
    sums = [plain.sums, weighted.sums]
    if before:
        sums = [_added(*pair) for pair in zip(sums, (before.plain, before.weighted), strict=True)]
    return Weighed(sweeps, np.array(rows), level or 0.0, *sums)


def _added(first: Sums, second: Sums) -> Sums:
    return Sums(0, 1, *map(np.add, first.arrays(), second.arrays()))


def corrected_moments(
    stand_in: Posterior, outcome: Outcome, weighed: Weighed
) -> tuple[Moments, bool]:
    """Return the corrected moments, and whether they use control variates."""
    assert outcome.sums is not None
    sums, trace = weighed.corrected(outcome.sums), outcome.draws.kept_trace()
    controlled = not controls_contradicted(stand_in, outcome.gaussian, sums)
    fitted = outcome.draw_bias is None and trace.shape[1] >= MANY_CHAINS
    moments = estimate_moments(
        stand_in, outcome.gaussian, sums, controlled, trace if fitted else None
    )
    return moments, controlled


def shortfall(
    posterior: Posterior, settings: Settings, before: Moments, after: Moments, n: int
) -> tuple[float, float]:
    """Return the error, and how many times the n weighed draws would meet the tolerance."""
    own, total = (np.array(each.relative_errors(posterior.grid)) for each in (before, after))
    room = np.maximum(settings.tolerance**2 - own**2, 0.05 * settings.tolerance**2)
    growth = 1 + np.max((total**2 - settings.tolerance**2) / room)
    along_one = after.direction_error / np.hypot(
        direction_limit(settings.tolerance), before.direction_error
    )
    return float(total.max()), float(max(growth, along_one**2, LEVELS.min_weighed / n))


def resampled(weighed: Weighed, n: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the kept sweeps and the chains of n draws, by systematic resampling."""
    ends = np.cumsum(weighed.weights()) / weighed.log_weights.size
    rows = np.searchsorted(ends[:-1], (np.arange(n) + random.random()) / n)
    sweeps, chains = np.unravel_index(rows, weighed.log_weights.shape)
    return np.array(weighed.sweeps)[sweeps], chains
