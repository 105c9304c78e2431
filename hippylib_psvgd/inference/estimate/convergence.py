"""Nested R-hat, for many short chains (Margossian et al., 2024), and the effective sample size.

ArviZ has neither for chains this short: its estimates rest on each chain's autocorrelations, ours
on the scatter between chains. It is also an optional dependency.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ...common import Array
from ...options import STOPPING
from .draws import Draws, split_trace
from .groups import group_means

N_SUPERCHAINS = 8
"""Chains whose numbers agree modulo this start at one point, and must forget it."""
MANY_CHAINS = 32
"""With fewer, each half of a chain stands in for a superchain, as in split R-hat."""
_N_WATCHED = 16
"""The least Gaussian directions, which are the slow ones. The standard errors watch all others."""


def direction_limit(tolerance: float) -> float:
    return max(2.5 * tolerance, STOPPING.direction_tolerance)


def rhat_limit(n_chains: int, tolerance: float) -> float:
    """Return √(1 + 1/M + τ): M draws a superchain give the 1/M, and τ bounds the bias."""
    return float(np.sqrt(1 + 1 / np.clip(n_chains // N_SUPERCHAINS, 8, 128) + tolerance**2))


def chain_statistics(draws: Draws) -> tuple[float, float]:
    """Return the largest nested R-hat and the least effective sample size.

    Both are over the log-likelihood and the coefficients: as they are, rank-normalised and squared.
    """
    trace = draws.kept_trace()
    log_likelihood, x, _ = split_trace(trace)
    values = np.dstack([log_likelihood, x[..., :_N_WATCHED]])
    spans = np.ptp(values, axis=(0, 1))
    values = values[..., spans > 1e-9 * np.abs(values).max(axis=(0, 1), initial=0.0)]
    n_draws = draws.n_sweeps * trace.shape[1]
    if len(trace) < 4:
        return np.inf, 0.0
    if values.shape[2] == 0:
        return 1.0, float(n_draws)
    # Ranks tame heavy tails, but they also hide a few chains in a distant mode.
    values = np.dstack([_rank_normalised(values), values, (values - values.mean(axis=(0, 1))) ** 2])
    sizes, means = group_means(values)
    squares = sizes @ (means - values.mean(axis=(0, 1))) ** 2 / (sizes.sum() * (len(sizes) - 1))
    effective = np.min(values.var(axis=(0, 1)) / np.maximum(squares, 1e-300))
    return nested_rhat(values), float(min(effective, n_draws))


def nested_rhat(values: Array) -> float:
    """Return the largest √(1 + B/W) of (sweeps, chains, figures), between and within groups."""
    if values.shape[1] >= MANY_CHAINS:
        superchains = [values[:, i::N_SUPERCHAINS] for i in range(N_SUPERCHAINS)]
    else:
        halves = np.array_split(values, 2 if values.shape[1] >= 4 else N_SUPERCHAINS)
        superchains = [half[:, [i]] for half in halves if len(half) for i in range(half.shape[1])]
    between = np.var([each.mean(axis=(0, 1)) for each in superchains], axis=0, ddof=1)
    within = np.mean([each.var(axis=(0, 1)) for each in superchains], axis=0)
    return float(np.sqrt(1 + np.max(between / np.maximum(within, 1e-100))))


def _rank_normalised(values: Array) -> Array:
    flat = values.reshape(-1, values.shape[2])
    ranks = [np.searchsorted(np.sort(each), each) for each in flat.T]
    return ndtri((np.transpose(ranks) + 0.625) / (len(flat) + 0.25)).reshape(values.shape)
