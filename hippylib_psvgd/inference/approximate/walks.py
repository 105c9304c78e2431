"""Follow the posterior's crest outwards, for as long as what lies there could still matter.

It is pseudo-arclength continuation: stride along the last chord, then climb back to the crest in
the plane across it. So a walk can follow a ridge that turns, or a plateau as wide as the prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common import Array
from ...options import SEARCH
from ..posterior import Posterior
from ..subspace.approximation import Approximation
from ..subspace.mixture import Component, Mixture, weights_of
from ..subspace.pool import Pool, SharedPool

_N_CURVED = 6
"""The least Gaussian directions, where a walk follows the crest."""
_N_ONE_BY_ONE, _N_TOGETHER = 64, 16
"""The narrowest directions get a walk each. The other informed ones are first tried in groups."""
_MOST_STRIDES, _N_CORRECTIONS = 24, 6
_STEEP_FALL = 5.0
"""Nats in one stride. The ridge may have turned away, so a shorter stride is tried."""


@dataclass(frozen=True)
class Walk:
    """Points along a crest, in a component's straightened coordinates."""

    component: Component
    level: float
    """The log-posterior at the component's centre."""
    remoteness: float
    """That centre's squared distance from the draws, in their deviations along the way to it."""
    lengths: Array
    """Along the crest, from that centre."""
    straightened: Array
    heights: Array
    """The log-posterior, as `Pool.log_posterior`."""
    narrowings: Array
    """Across the crest, the precision is I + m mᵀ, with m the point's row of these."""

    def masses(self, heights: Array) -> Array:
        """Return the mass about each point, as a share of the component's."""
        densities = np.exp(np.minimum(heights - self.level, 0.0))
        widths = 1 / np.sqrt(1 + _dots(self.narrowings, self.narrowings))
        return densities * widths * np.gradient(self.lengths) / np.sqrt(2 * np.pi)

    def variances(self, masses: Array) -> Array:
        """Return what these masses add to a variance, for each unit of the component's weight."""
        return masses * (_dots(self.straightened, self.straightened) + self.remoteness)

    def refined(self) -> Walk:
        knots = np.arange(len(self.lengths))
        places = np.linspace(0, knots[-1], 16 * len(knots))
        rows = np.column_stack([self.lengths, self.heights, self.straightened])
        rows = np.transpose([np.interp(places, knots, each) for each in rows.T])
        narrowings = self.narrowings[np.round(places).astype(int)]
        points = rows[:, 0], rows[:, 2:], rows[:, 1], narrowings
        return Walk(self.component, self.level, self.remoteness, *points)


def walks(
    posterior: Posterior,
    known: Approximation,
    pool: Pool | None,
    again: bool = False,
    suspects: Array | None = None,
) -> list[Walk]:
    """Walk out from every component that holds a part of the mass, or of a variance.

    Walks go along every informed direction, and along the ways that a `pool` of draws suggests.
    When walking `again`, only those can have changed. `suspects` are gradients, in the subspace, of
    something that may hide a tail.
    """
    found, components = [], known.components
    remoteness = np.zeros(len(components))
    if pool and len(known.modes) > 1:
        remoteness = np.diag(squared_offsets(components, pool))
    weighty = weights_of(components) * (1 + remoteness) > SEARCH.min_tail_variance
    weighty &= [not each.is_tail for each in components]
    if shared := pool and SharedPool.of(posterior.grid, pool):
        logs, shares = known.mixture.density(shared.mine.coefficients)
        log_weights = shared.mine.log_posterior - logs
    for label in np.flatnonzero(weighty):
        component, curved = components[label], np.zeros((0, known.subspace.rank))
        if shared:
            its = shares[weighty].argmax(axis=0) == weighty[:label].sum()
            curved = _curved_rays(component, shared[its], log_weights[its])
        order = np.argsort(component.scales, kind="stable")[: 0 if again else None]
        informed = component.axes.T[order[component.scales[order] ** 2 < 0.5]]
        survey = partial(heights_at, posterior, known, component)
        informed, wider = np.split(posterior.grid.from_first(informed), [_N_ONE_BY_ONE])
        informed = np.vstack([informed, _not_falling(survey, component, wider)])
        if suspects is not None and len(component.centre):
            centres = np.broadcast_to(component.centre, suspects.shape)
            ways = component.straightened_gradients(centres, suspects)
            informed = np.vstack([informed, np.linalg.svd(ways, False)[2][:_N_CURVED]])
        rays = posterior.grid.from_first(np.vstack([curved, informed, -informed]))
        others = [components[i] for i in np.flatnonzero(weighty) if i != label]
        if len(rays):
            is_curved = np.arange(len(rays)) < len(curved)
            found += _walk(survey, component, remoteness[label], others, rays, is_curved)
    return found


def _not_falling(survey: Survey, component: Component, rays: Array) -> Array:
    """Return the rays along which the density falls less steeply than the component's.

    One solve tries several of them, since its gradient tells them apart.
    """
    if len(rays) == 0:
        return rays
    groups, strides = np.arange(len(rays)) // _N_TOGETHER, _first_stride(_reach(component, rays))
    points = np.zeros((groups[-1] + 1, rays.shape[1]))
    np.add.at(points, groups, strides[:, None] * rays)
    ahead, behind = np.split(survey(np.vstack([points, -points]))[1], 2)
    slopes = np.maximum(_dots(ahead[groups], rays), -_dots(behind[groups], rays))
    return rays[slopes > 0.5 - strides]


def _reach(component: Component, rays: Array) -> Array:
    """Return how many of the component's deviations make one of the prior's."""
    return np.maximum(1 / np.linalg.norm(component.scaled(rays), axis=1), 1.0)


def _negligible(reach: Array) -> Array:
    """A plateau that reaches L deviations adds its density times L³ to the variance."""
    return np.log(SEARCH.min_tail_variance) - 3 * np.log(reach)


def _first_stride(reach: Array) -> Array:
    """It takes a straight walk to where a Gaussian would be too low to matter."""
    return np.sqrt(-2 * _negligible(reach)) + 0.5


def ways_to(components: list[Component], pool: Pool) -> tuple[Array, Array]:
    """Return the draws' mean, and the way from there to each centre."""
    mean, centre = pool.coefficients.mean(axis=0), np.zeros((1, pool.coefficients.shape[1]))
    return mean, np.vstack([each.coefficients(centre) for each in components]) - mean


def squared_offsets(components: list[Component], pool: Pool) -> Array:
    """Return how far each centre (a row) lies along the way to each, over the draws' variance."""
    ways = ways_to(components, pool)[1]
    return (ways @ ways.T) ** 2 / ((pool.coefficients @ ways.T).var(axis=0) + 1e-300)


def _curved_rays(component: Component, pool: SharedPool, log_weights: Array) -> Array:
    """Return the least Gaussian directions, and within those the ways to the strangest draws."""
    if len(pool) < 2 or not len(component.centre):
        return np.zeros((0, len(component.centre)))
    x, scores = pool.seen_by(component)
    curved = pool.departures(x, scores)[1].T[:_N_CURVED]
    order = np.argsort(-pool.whole(log_weights), kind="stable")
    firsts = np.unique(pool.whole(pool.mine.chains)[order], return_index=True)[1]
    ways = pool.whole(x @ curved.T)[order[np.sort(firsts)[:_N_CURVED]]] @ curved
    return np.vstack([curved, -curved, ways / _norms(ways)[:, None]])


def heights_at(
    posterior: Posterior, known: Approximation, component: Component, xi: Array
) -> tuple[Array, Array]:
    """Return the log-posterior at straightened coordinates, and its gradient in those."""
    w = component.coefficients(xi)
    solved = posterior.evaluate(known.subspace.lift(w), precondition=False)
    scores = known.subspace.project_gradients(posterior.grid, solved.gradients) - w
    heights = solved.log_likelihood - 0.5 * np.sum(w**2, axis=1)
    return heights, component.straightened_gradients(w, scores)


Survey = Callable[[Array], tuple[Array, Array]]


def _walk(
    survey: Survey,
    component: Component,
    remoteness: float,
    others: list[Component],
    rays: Array,
    is_curved: Array,
) -> list[Walk]:
    """Return the walks that did not fall away at once. The `others` have walks of their own."""
    centre = np.zeros((1, rays.shape[1]))
    level = max(component.log_density(component.coefficients(centre))[0], survey(centre)[0][0])
    reach, lengths = _reach(component, rays), np.where(is_curved, 1.0, 2.5)
    strides = np.where(is_curved, 1.2, _first_stride(reach) - lengths)
    here, heights, narrowings = lengths[:, None] * rays, level - lengths**2 / 2, 0 * rays
    visits = [[each] for each in zip(lengths + 0, here + 0, heights + 0, 0 * rays, strict=True)]
    ways, follows, rows = rays.copy(), is_curved.copy(), np.arange(len(rays))
    for _ in range(_MOST_STRIDES):
        aims = here[rows] + strides[rows, None] * ways[rows]
        lowest = level + _negligible(np.maximum(reach[rows], np.linalg.norm(aims, axis=1) / 2))
        there, theirs, rises, narrower = _onto_crest(
            survey, aims, ways[rows], narrowings[rows], strides[rows], lowest, follows[rows]
        )
        falls, chords = heights[rows] - theirs, np.linalg.norm(there - here[rows], axis=1)
        again = follows[rows] & (falls > _STEEP_FALL) & (strides[rows] > 0.5)
        again &= heights[rows] > lowest + 2
        # The rise back to the crest grows as the fourth power of the stride.
        growth = np.clip((8 / (rises + 1e-3)) ** 0.25, 0.5, np.where(falls < 1.5, 1.6, 1.0))
        strides[rows] = np.where(again, strides[rows] / 2.5, growth * chords)
        moved, taken = rows[~again], ~again
        ways[moved] = (there - here[rows])[taken] / chords[taken, None]
        here[moved], heights[moved] = there[taken], np.maximum(theirs, lowest - 100)[taken]
        lengths[moved] += chords[taken]
        narrowings[moved], follows[moved] = narrower[taken], True
        for i in moved:
            visits[i].append((lengths[i], here[i].copy(), heights[i], narrowings[i].copy()))
        going = theirs > lowest
        if others:
            logs = Mixture(others).density(component.coefficients(there))[0]
            going &= logs < np.maximum(theirs - 1, level - _dots(there, there) / 2)
        if len(rows := rows[again | going]) == 0:
            break
    found = [
        Walk(component, level, remoteness, *map(np.array, zip(*each, strict=True)))
        for each in visits
    ]
    return [walk for walk in found if len(walk.lengths) > 2]


def _onto_crest(
    survey: Survey,
    xi: Array,
    ways: Array,
    narrowings: Array,
    strides: Array,
    lowest: Array,
    follows: Array,
) -> tuple[Array, Array, Array, Array]:
    """Climb across the `ways`, with one secant's memory of the narrowest direction.

    Return the points, their heights, how far they rose, and the narrowings there.
    """

    def across(vectors: Array, rows: Array | slice = slice(None)) -> Array:
        return vectors - _dots(vectors, ways[rows])[:, None] * ways[rows]

    heights, slopes = survey(xi)
    first, slopes, m = heights.copy(), across(slopes), across(narrowings)
    shares, climbing = np.ones(len(xi)), (follows | (heights > lowest)) & np.isfinite(heights)
    for _ in range(_N_CORRECTIONS):
        steps = shares[:, None] * (slopes - m * (_dots(m, slopes) / (1 + _dots(m, m)))[:, None])
        gains = _dots(steps, slopes) / 2
        climbing &= (gains > 0.3) & (heights + 4 * gains > lowest)
        if len(rows := np.flatnonzero(climbing)) == 0:
            break
        steps = steps[rows] * np.minimum(strides[rows] / _norms(steps[rows]), 1)[:, None]
        higher, theirs = survey(xi[rows] + steps)
        theirs, better = across(theirs, rows), higher > heights[rows]
        excess = slopes[rows] - theirs - steps  # Of the change in slope, over a standard normal's.
        bend = _dots(excess, steps)
        learnt = np.isfinite(higher) & (bend > 0.2 * _norms(excess) * _norms(steps))
        m[rows[learnt]] = excess[learnt] / np.sqrt(bend[learnt, None])
        m[rows[better & (bend < 0)]] = 0.0
        shares[rows] = np.where(better, np.minimum(2 * shares[rows], 1), shares[rows] / 2)
        moved = rows[better]
        xi[moved] += steps[better]
        heights[moved], slopes[moved] = higher[better], theirs[better]
    with np.errstate(invalid="ignore"):
        return xi, heights, np.nan_to_num(heights - first), m


def _dots(left: Array, right: Array) -> Array:
    return np.sum(left * right, axis=-1)


def _norms(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=-1)
