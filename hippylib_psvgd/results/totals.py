"""Two figures of the whole posterior: the information gained, and the covariance's trace."""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from ..common import Columns
from ..inference import Outcome
from ..inference.estimate.draws import split_trace
from ..inference.estimate.weights import weighed_shares
from ..inference.posterior import Posterior
from ..model.problem import Problem
from ..parallel import Grid, failing_together
from .record import Record

_DRAWS_FOR_TRACE = 64


def information_gain(posterior: Posterior, outcome: Outcome) -> float | None:
    """Return the Kullback-Leibler divergence of the posterior from the prior, in nats."""
    if posterior.problem.transform.scaling:  # The sampler's prior is not the user's.
        return None
    bridge, gaussian = outcome.bridge, outcome.gaussian
    if outcome.exact and outcome.draw_bias is None:
        if bridge is not None and (evidence := bridge.estimate()) is not None:
            return max(_mean_log_likelihood(outcome) - (evidence[0] - bridge.shift[0]), 0.0)
        if not outcome.problems:
            return None
    variances = gaussian.variances
    return float(np.sum(gaussian.centre**2 + variances - 1 - np.log(variances)) / 2)


def _mean_log_likelihood(outcome: Outcome) -> float:
    """With a coarse model, the likelihood is the surrogate's times the normalised weight."""
    mean = split_trace(outcome.draws.kept_trace())[0].mean()
    if (corrections := outcome.draw_corrections) is not None:
        weights = weighed_shares(corrections)
        weights = weights[weights.any(axis=1)]
        weights *= weights.size
        mean += np.sum(corrections * split_trace(outcome.draws.trace_of_points())[0])
        mean += np.mean(xlogy(weights, weights))
    return float(mean)


def covariance_trace(record: Record, grid: Grid, problem: Problem) -> float:
    """Return tr(ΣM) with the mass matrix M: for a field, the integral of its variance.

    The pointwise variances give it for the lumped M. The ratio of the two, which is near 1 and has
    little noise, comes from a few draws.
    """
    count = record.draw_trace[..., 0].size
    chosen = np.linspace(0, count - 1, min(count, _DRAWS_FOR_TRACE)).astype(int)
    draws: Columns = record.draws_at(chosen) - record.mean
    columns = np.vstack([np.ones(grid.width), draws])
    owners = np.arange(len(columns)) % grid.n_groups
    rows = grid.to_rows(columns, owners)
    with failing_together(grid.comm):
        rows = problem.space.mass(rows)
    products = grid.to_columns(rows, owners)
    volumes = np.abs(products[0])
    lumped, of_draws, exact = grid.sum(
        [volumes @ record.variance, np.sum(draws**2 @ volumes), np.sum(draws * products[1:])]
    )
    return float(lumped * exact / of_draws if of_draws > 0 else lumped)
