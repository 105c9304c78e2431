"""Quantiles of the kept draws, entry by entry, with a control variate for the rank.

Let z be an entry's Gaussian variable and s its score, whose mean at z is the slope of the log of
z's density. Integrating a smoothed s gives a density f with distribution F. By Stein's identity,

    P(z ≤ t) = E[1{z ≤ t} - g′(z) - g(z) s],    g(z) = F(min(z, t)) (1 - F(max(z, t))) / f(z),

whatever f is, and the better f the less noise. That corrects the share of the posterior below each
draw. The draws are not moved, so a quantile keeps within any bounds of the prior.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common import Array
from .factored import Factored
from .groups import group_means, regress

_BLOCK_ENTRIES = 2**20
"""The draws are sorted this many numbers at a time."""
_CELLS, _BANDWIDTH = 128, 3
"""The draws' range is cut into so many cells, and the score smoothed over so many."""


@dataclass(frozen=True)
class Scores:
    """Of the draws' Gaussian variables: z is `offsets` / `deviation`, and s is `residuals` - z."""

    offsets: Array | Factored
    deviation: Array
    residuals: Array | Factored


def pointwise_quantile(
    draws: Array | Factored,
    probability: float,
    corrections: Array | None = None,
    scores: Scores | None = None,
) -> Array:
    """Return each column's quantile. `corrections` are added to the draws' equal shares."""
    found = np.empty(draws.shape[-1])
    for columns, block, below, _ in _ranked(draws, probability, corrections, scores):
        found[columns] = _crossing(below, np.sort(block), probability)
    return found


def quantile_error(
    draws: Array | Factored,
    probability: float,
    corrections: Array | None = None,
    scores: Scores | None = None,
) -> Array:
    """Return the standard errors of those, for draws (sweeps, chains, columns).

    The chains' scatter gives the error of the share below the quantile. The error of the quantile
    is a quarter of the span of two of those on either side, which also sees a gap nearby.
    """
    n_sweeps, n_chains, width = draws.shape
    n, found = n_sweeps * n_chains, np.empty(width)
    for columns, block, below, left in _ranked(draws, probability, corrections, scores):
        ordered = np.sort(block)
        is_below = block <= _crossing(below, ordered, probability)[:, None]
        noise = regress(*group_means(is_below.T.reshape(n_sweeps, n_chains, -1)))[1]
        # The few draws in a tail may show no scatter, by chance.
        variance = left * np.maximum(np.sum(noise**2, axis=0), probability * (1 - probability) / n)
        if corrections is not None:
            variance += (is_below - probability) ** 2 @ corrections.ravel() ** 2
        shares = probability + np.outer([-2, 2], np.sqrt(variance + n**-2))
        reached = shares.clip(below[:, 0], below[:, -1])
        low, high = (_crossing(below, ordered, each) for each in reached)
        found[columns] = (
            (high - low) / 4 * np.ptp(shares, axis=0) / (np.ptp(reached, axis=0) + 1e-300)
        )
    return found


def _ranked(
    draws: Array | Factored, probability: float, corrections: Array | None, scores: Scores | None
) -> Iterator[tuple[slice, Array, Array, Array | float]]:
    """Yield some columns, their draws as rows, and the ascending shares below those.

    Also yield the part of the variance that the control leaves, of the share at the `probability`.
    """
    n, width = math.prod(draws.shape[:-1]), draws.shape[-1]

    def as_rows(vectors: Array | Factored, columns: slice) -> Array:
        return vectors[..., columns].reshape(n, -1).T.astype(float, order="C")

    step = max(_BLOCK_ENTRIES // n, 1)
    for columns in (slice(first, first + step) for first in range(0, width, step)):
        block = as_rows(draws, columns)
        below, left = np.broadcast_to((np.arange(n) + 0.5) / n, block.shape), 1.0
        if scores is not None:
            with np.errstate(all="ignore"):
                z = block if scores.offsets is draws else as_rows(scores.offsets, columns)
                z = z / scores.deviation[columns, None]
                gains, trust = _rank_corrections(z, as_rows(scores.residuals, columns))
                used = _agreement(block, z, probability)
                used *= np.isfinite(gains).all(axis=1, keepdims=True)
            below = below + np.where(used > 0, used * gains, 0.0)
            left = 1 - np.nan_to_num(used[:, 0] ** 2 * trust[:, min(int(probability * n), n - 1)])
        if corrections is not None:
            gains = corrections.ravel()[np.argsort(block, axis=1)]
            below = below + np.cumsum(gains, axis=1) - gains / 2
        yield columns, block, np.sort(below), left


def _rank_corrections(z: Array, residuals: Array) -> tuple[Array, Array]:
    """Return what the share below each draw gains, and the part of its variance that this removes.

    Each row's draws are in ascending order.
    """
    (n_rows, n), lowest = z.shape, z.min(axis=1, keepdims=True)
    width = np.ptp(z, axis=1, keepdims=True) / _CELLS
    place = np.nan_to_num((z - lowest) / width).clip(0, _CELLS * (1 - 1e-12))
    cells, scores = place.astype(int) + _CELLS * np.arange(n_rows)[:, None], residuals - z

    def cell_sums(values: Array) -> Array:
        return np.bincount(cells.ravel(), values.ravel(), n_rows * _CELLS).reshape(n_rows, -1)

    counts, steps = cell_sums(np.ones(z.shape)), np.arange(_CELLS)
    kernel = np.exp(-0.5 * ((steps[:, None] - steps) / (2 * _BANDWIDTH)) ** 2)
    near, far = kernel**4 + 1e-100 * kernel, kernel
    smooth = cell_sums(residuals) @ near / (counts @ near)
    scatter = cell_sums((residuals - smooth.ravel()[cells]) ** 2) @ far / (counts @ far)
    slopes = smooth - lowest - (steps + 0.5) * width
    density = _running(slopes * width)
    density = np.exp(density - density.max(axis=1, keepdims=True))
    masses = np.sqrt(density[:, 1:] * density[:, :-1]) * width
    ends = density[:, [0, -1]] / np.maximum(slopes[:, [0, -1]] * [1, -1], 1.0)
    total = masses.sum(axis=1, keepdims=True) + ends.sum(axis=1, keepdims=True)
    lower, upper = ends[:, :1] + _running(masses), ends[:, 1:] + _running(masses, backwards=True)

    # g is linear in each cell, so sums over the cells give the identity at all their edges at once.
    at_right = cell_sums(place % 1 * scores) + counts / width
    at_left = cell_sums(scores) - at_right
    # Nothing is known of the score in a cell that no draw fell in, as between two modes.
    doubt = (scatter + np.exp(-n * masses / total)) * masses / total
    control = noise = np.zeros(density.shape)
    for inner, outer, backwards in ((lower, upper, False), (upper, lower, True)):
        g = inner / density
        terms = g[:, :-1] * at_left + g[:, 1:] * at_right
        control = control + outer / total * _running(terms, backwards) / n
        noise = noise + (outer / total) ** 2 * _running(g[:, :-1] * g[:, 1:] * doubt, backwards)
    corrected = _running(counts) / n - control
    trust = 1 / (1 + noise * total**2 / (lower * upper))  # The two estimates' errors are unrelated.

    place = np.sort(place, axis=1) + (_CELLS + 1) * np.arange(n_rows)[:, None]
    corrected, trust = (
        np.interp(place, np.arange(each.size), each.ravel()) for each in (corrected, trust)
    )
    return trust * (corrected - (np.arange(n) + 0.5) / n), trust


def _running(terms: Array, backwards: bool = False) -> Array:
    """Return the sum of the cells before each edge, or of those after it."""
    order = slice(None, None, -1 if backwards else 1)
    return np.pad(np.cumsum(terms[:, order], axis=1), ((0, 0), (1, 0)))[:, order]


def _agreement(draws: Array, z: Array, probability: float) -> Array:
    """Return 1 where the lowest draws are those with the lowest z, and 0 where that is chance."""
    count = int(np.clip(probability * z.shape[1], 1, max(z.shape[1] - 1, 1)))
    low, low_z = (each <= np.partition(each, count - 1)[:, [count - 1]] for each in (draws, z))
    share = count / z.shape[1]
    together = np.mean(low & low_z, axis=1, keepdims=True) - share * low.mean(axis=1, keepdims=True)
    return np.clip(together / (share * (1 - share)), 0.0, 1.0)


def _crossing(below: Array, ordered: Array, probability: Array | float) -> Array:
    """Interpolate each row's values where its ascending shares pass the probability."""
    rows, passed = np.arange(len(below)), np.sum(probability > below.T, axis=0)
    left, right = np.maximum(passed - 1, 0), np.minimum(passed, below.shape[1] - 1)
    gap = np.maximum(below[rows, right] - below[rows, left], 1e-300)
    part = np.clip((probability - below[rows, left]) / gap, 0.0, 1.0)
    return ordered[rows, left] + part * (ordered[rows, right] - ordered[rows, left])
