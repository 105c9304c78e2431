"""Give components to the tails that the approximation lacks: plateaus, and the ends of ridges.

Chains seldom go there, and their scatter does not show what all of them miss. Once a tail has a
component, jumps to it are proposed at every sweep.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...options import SEARCH
from ..posterior import Posterior
from ..subspace.approximation import Approximation
from ..subspace.mixture import Component, weights_of
from ..subspace.pool import Pool
from .walks import Walk, squared_offsets, walks, ways_to

_MOST_COMPONENTS = 256
"""Chains seldom enter a tail that has none, and then stay long. Three bent ridges have taken 230.
A funnel's neck can fill all the room and still be sampled well, so that is no reason for doubt."""


@dataclass(frozen=True)
class _Tail:
    """A Gaussian in a parent's straightened coordinates, standard but along two `axes`."""

    parent: Component
    mean: Array
    axes: Array
    scales: Array
    log_mass: float

    def log_density(self, xi: Array, squares: Array) -> Array:
        """Return that of `component`, given the parent's coordinates and their squared lengths."""
        along: Array = xi @ self.axes - self.mean @ self.axes
        squares = squares - 2 * (xi @ self.mean) + self.mean @ self.mean
        volume = np.log(self.parent.scales).sum() + np.log(self.scales).sum()
        return self.log_mass - volume - (squares + along**2 @ (self.scales**-2 - 1)) / 2

    def component(self) -> Component:
        found = self.parent.transformed(self.mean, self.axes * (self.scales - 1), self.axes)
        return replace(found, log_mass=self.log_mass, is_tail=True)


def with_tails(
    posterior: Posterior, known: Approximation, pool: Pool | None, again: bool = False
) -> list[Component]:
    """Return the components, and after them those of the tails, the one that counts most first."""
    found = [_levelled(walk, known).refined() for walk in walks(posterior, known, pool, again)]
    tails = posterior.grid.from_first(_tails(known, found) if found else [])
    return [*known.components, *posterior.grid.each(_Tail.component, tails)]


def _tails(known: Approximation, found: list[Walk]) -> list[_Tail]:
    """Cover the walk that lacks the most variance, and again, until none lacks much."""
    points = np.vstack([walk.component.coefficients(walk.straightened) for walk in found])
    explained, heights = known.mixture.density(points)[0], np.hstack([w.heights for w in found])
    masses = [walk.masses(walk.heights) for walk in found]
    variances = np.hstack([*map(Walk.variances, found, masses)])
    weights = np.exp(np.array([walk.component.log_mass for walk in found]) - known.log_mass())
    ends, parent = np.cumsum([0, *map(len, masses)]), None
    tails: list[_Tail] = []
    while len(known.components) + len(tails) < _MOST_COMPONENTS:
        lacking = heights > explained + SEARCH.lacking
        shares = weights * np.add.reduceat(np.where(lacking, variances, 0.0), ends[:-1])
        if not shares[i := int(np.argmax(shares))] > SEARCH.min_tail_variance:
            break
        tail, covered = _tail_for(found[i], masses[i] * lacking[ends[i] : ends[i + 1]])
        tails.append(tail)
        if tail.parent is not parent:
            parent, xi = tail.parent, tail.parent.straightened(points)
            squares = np.einsum("ij,ij->i", xi, xi)
        explained = np.logaddexp(explained, tail.log_density(xi, squares))
        explained[ends[i] + covered] = np.inf
    return tails


def added_variance(
    components: list[Component], n_new: int, pool: Pool | None, again: bool
) -> float:
    """Return the most that the last components add to the draws' variance, as a share of it.

    It is taken along the way to each of those. A walk overstates the mass where the posterior
    narrows, so a search that is made `again` would find tails for ever where the chains have shown
    that there is little. Only those beyond the farthest draw then count.
    """
    assert pool is not None
    new, weights = components[-n_new:], weights_of(components)[-n_new:]
    if again:
        mean, ways = ways_to(new, pool)
        weights = weights * (np.sum(ways**2, axis=1) > ((pool.coefficients - mean) @ ways.T).max(0))
    return float(np.max(weights @ squared_offsets(new, pool)))


def _levelled(walk: Walk, known: Approximation) -> Walk:
    """Lower a walk by as much as the posterior stands above the approximation where it begins.

    Where the noise is unknown, the density peaks far above any fit to its draws, on no mass.
    Every walk from there would look like a tail.
    """
    centre = walk.component.coefficients(0 * walk.straightened[:1])
    excess = max(walk.level - known.mixture.density(centre)[0][0], 0.0)
    return replace(walk, level=walk.level - excess, heights=walk.heights - excess)


def _tail_for(walk: Walk, masses: Array) -> tuple[_Tail, Array]:
    """Cover the longest straight stretch about the point that counts most; also return its rows."""
    peak = int(np.argmax(variances := walk.variances(masses)))
    gaps, narrowing = np.abs(walk.lengths - walk.lengths[peak]), walk.narrowings[peak]
    for reach in gaps.max() * 0.7 ** np.arange(24):
        rows = np.flatnonzero((gaps <= reach) & (masses > 0))
        weights = np.sqrt(variances * masses)[rows]  # The far end counts most.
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
    log_mass = walk.component.log_mass + float(np.log(2 * masses[rows].sum()))
    covered = rows[np.abs((walk.straightened[rows] - mean) @ way) <= widths[0] * 1.001 + 1e-9]
    return _Tail(walk.component, mean, axes, scales, log_mass), covered
