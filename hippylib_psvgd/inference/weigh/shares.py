"""Share the error between the chains and the weights, and the weighed draws among the levels."""

from __future__ import annotations

import numpy as np

from ...common import Array
from ...options import LEVELS
from ..estimate.draws import MOST_DRAWS
from ..estimate.pareto import has_heavy_tail
from ..estimate.weights import Weighed
from ..posterior import Posterior
from ..state import Outcome, Settings
from .lifting import most_kept

MARGIN = 0.05
"""Of the squared tolerance."""
_USUALLY_WEIGHED = 400
_ERROR_OF_WEIGHTS = 0.25
"""A weighed draw's squared error over the weights' variance, as a share of an evaluation's."""
_LEAST_ERROR, _MOST_ERROR = 0.2, 0.6
"""That squared error is seldom outside these multiples of the weights' variance."""
_WORK_OF_A_FIELD = 0.1
"""Of a fine evaluation: what the prior and the sums take for a draw on any level."""
_WORK_OF_A_STEP = 0.3
"""The same for a step of the chains, were their vectors as long."""
_WEIGHTS_SHARES = 0.1, 0.6
"""The least and the most of the squared tolerance that is left for the weights' error."""


def weight_variance(log_weights: Array) -> float:
    return float(np.var(log_weights)) if np.isfinite(log_weights).all() else np.inf


def affordable_variance(fine: Posterior, settings: Settings) -> float:
    """Return the variance of the log-weights whose error the kept draws can just make small."""
    return min(most_kept(fine, bool(settings.quantities)), MOST_DRAWS // 2) * settings.tolerance**2


def chains_tolerance(
    fine: Posterior,
    chains: Posterior,
    works: list[float],
    variances: list[float],
    settings: Settings,
) -> float:
    """Return what is left for the chains, if each rung's log-weights have these variances.

    `works` are those of the level that samples, 0 if that is not known, and then of each rung.
    """
    share = sum(variances) / (_USUALLY_WEIGHED * settings.tolerance**2)
    if works[0]:
        # The cheapest split of the squared error goes by the roots of the parts' costs.
        own = works[0] + _WORK_OF_A_STEP * chains.grid.dimension / fine.grid.dimension
        costs = (np.array(works[1:]) + _WORK_OF_A_FIELD) / own
        odds = np.sqrt(_ERROR_OF_WEIGHTS * costs * variances).sum()
        share = max(odds / (1 + odds), sum(variances) / affordable_variance(fine, settings))
    return settings.tolerance * float(np.sqrt(1 - np.clip(share, *_WEIGHTS_SHARES)))


def most_error_of_weights(variance: float, outcome: Outcome) -> float:
    """Return what they may add to the squared error, once all the kept draws have been weighed."""
    return _MOST_ERROR * variance / outcome.draws.trace_of_points()[..., 0].size


def first_weighed(variance: float, error: float, tolerance: float) -> float:
    """Return the fewest draws that are likely to do, beside the chains' `error`."""
    return _LEAST_ERROR * variance / max(tolerance**2 - error**2, MARGIN * tolerance**2)


def wanted_draws(
    n_rungs: int, work: float, n_kept: int, earlier: list[Weighed], needed: float
) -> list[float]:
    """Give each level draws in proportion to the root of its variance over its cost (Giles).

    The level above the one that has sampled gets `needed`. `work` is that of a middle level, and
    `n_kept` is the number of kept sweeps.
    """
    needed, fewest = max(needed, LEVELS.min_weighed), LEVELS.min_weighed / n_rungs
    if n_rungs == 1 or not earlier:
        return [needed, fewest][:n_rungs]
    middle, top = earlier
    ours, theirs = (weight_variance(each.log_weights) + 1e-12 for each in (top, middle))
    wanted = needed * min(np.sqrt((work + _WORK_OF_A_FIELD) * ours / theirs), 1.0)
    if len(middle.sweeps) == n_kept or middle.log_weights.size >= needed:  # It weighs no more.
        wanted = max(wanted, 1.5 * top.log_weights.size)
    if has_heavy_tail(top.log_weights):
        wanted = max(wanted, 2 * top.log_weights.size)
    return [needed, max(wanted, fewest)]
