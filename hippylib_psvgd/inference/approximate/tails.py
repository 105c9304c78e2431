"""Give components to the tails that the approximation lacks: plateaus, and the ends of ridges.

Chains seldom go there, and their scatter does not show what all of them miss. Once a tail has a
component, jumps to it are proposed at every sweep.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...common import Array
from ...options import SEARCH
from ..posterior import Posterior
from ..subspace.approximation import Approximation
from ..subspace.fitting import MOST_COMPONENTS, Pool
from ..subspace.mixture import Component, weights_of
from .walks import Walk, squared_offsets, walks


def with_tails(
    posterior: Posterior, known: Approximation, pool: Pool | None, again: bool = False
) -> list[Component]:
    """Return the components, and after them those of the tails, the one that counts most first."""
    components = list(known.components)
    found = [_levelled(walk, known).refined() for walk in walks(posterior, known, pool, again)]
    points = [walk.component.coefficients(walk.straightened) for walk in found]
    explained = [known.mixture.density(each)[0] for each in points]
    weights = np.exp(np.array([walk.component.log_mass for walk in found]) - known.log_mass())
    while found and len(components) < MOST_COMPONENTS:
        lacking = [_lacking(*each) for each in zip(found, explained, strict=True)]
        shares = weights * [w.variances(each).sum() for w, each in zip(found, lacking, strict=True)]
        if not shares[i := int(np.argmax(shares))] > SEARCH.min_tail_variance:
            break
        tail, covered = _component_for(found[i], lacking[i])
        components.append(tail)
        explained[i][covered] = np.inf
        explained = [
            np.logaddexp(logs, tail.log_density(each))
            for logs, each in zip(explained, points, strict=True)
        ]
    return posterior.grid.from_first(components)


def added_variance(components: list[Component], n_new: int, pool: Pool | None) -> float:
    """Return the most that the last components add to the draws' variance, as a share of it.

    It is taken along the way to each of those.
    """
    assert pool is not None
    offsets = squared_offsets(components[-n_new:], pool)
    return float(np.max(weights_of(components)[-n_new:] @ offsets))


def _levelled(walk: Walk, known: Approximation) -> Walk:
    """Lower a walk by as much as the posterior stands above the approximation where it begins.

    Where the noise is unknown, the density peaks far above any fit to its draws, on no mass.
    Every walk from there would look like a tail.
    """
    centre = walk.component.coefficients(0 * walk.straightened[:1])
    excess = max(walk.level - known.mixture.density(centre)[0][0], 0.0)
    return replace(walk, level=walk.level - excess, heights=walk.heights - excess)


def _lacking(walk: Walk, explained: Array) -> Array:
    return np.where(walk.heights > explained + SEARCH.lacking, walk.masses(walk.heights), 0.0)


def _component_for(walk: Walk, masses: Array) -> tuple[Component, Array]:
    """Cover the longest straight stretch about the point that counts most; also return its rows."""
    peak = int(np.argmax(walk.variances(masses)))
    gaps, narrowing = np.abs(walk.lengths - walk.lengths[peak]), walk.narrowings[peak]
    for reach in gaps.max() * 0.7 ** np.arange(24):
        rows = np.flatnonzero((gaps <= reach) & (masses > 0))
        weights = np.sqrt(walk.variances(masses) * masses)[rows]  # The far end counts most.
        weights /= weights.sum()
        mean = weights @ walk.straightened[rows]
        offsets = np.sqrt(weights)[:, None] * (walk.straightened[rows] - mean)
        _, widths, (way, *_) = np.linalg.svd(offsets, False)
        aside = offsets - np.outer(offsets @ way, way)
        if np.sum(aside**2) + np.sum((aside @ narrowing) ** 2) < 0.15:
            break
    narrowing = narrowing - (narrowing @ way) * way
    axes = np.column_stack([way, narrowing / (np.linalg.norm(narrowing) + 1e-300)])
    scales = np.array([max(1.2 * widths[0], 1.0), (1 + narrowing @ narrowing) ** -0.5])
    tail = walk.component.transformed(mean, axes * (scales - 1), axes)
    log_mass = tail.log_mass + float(np.log(2 * masses[rows].sum()))
    covered = rows[np.abs((walk.straightened[rows] - mean) @ way) <= widths[0] * 1.001 + 1e-9]
    return replace(tail, log_mass=log_mass, is_tail=True), covered
