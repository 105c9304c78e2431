"""Fit a mixture to draws by their scores, and choose its shape on draws left out of the fit.

The processes share the draws, so every function is collective, and gives all of them one answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...common import Array
from ...options import FIT
from .gaussian import matched_root
from .mixture import Component, Mixture, draw_labels, weights_of
from .pool import SharedPool
from .shear import Shear, fit_shear

FEWEST_DRAWS = 32
_MOST_AFTER_SPLITS = 48
_LARGEST_RESCALING = 30.0
"""Of a standard deviation in one refit, lest a few stray points wreck a good fit."""
_MOST_DRIVEN, _N_PARTS = 8, 4


def refitted(components: list[Component], pools: list[SharedPool]) -> list[Component]:
    """Take a step of stochastic expectation-maximisation; each component keeps its shear."""
    found, n = [], sum(map(len, pools))
    for component, weight, mine in zip(components, weights_of(components), pools, strict=True):
        if len(mine) >= FEWEST_DRAWS and not component.is_tail:
            found.append(refit_gaussian(component, mine))
        else:
            surplus = np.log((len(mine) + FEWEST_DRAWS) / (weight * n + FEWEST_DRAWS))
            found.append(replace(component, log_mass=component.log_mass + float(surplus)))
    return found


def reshaped(
    components: list[Component],
    modes: list[Component],
    pool: SharedPool,
    random: np.random.Generator,
    may_split: bool,
) -> list[list[Component]]:
    """Return what should replace each component: itself, with or without a shear, or its parts."""
    found, room = [], _MOST_AFTER_SPLITS - len(components)
    pools = iter(shared_out([each for each in components if not each.is_tail], pool, random))
    for component in components:
        best = [component]
        if not component.is_tail and len(component.centre):
            may_split &= room >= _N_PARTS - 1
            best = _best_shape(component, modes[component.mode], next(pools), random, may_split)
        room -= len(best) - 1
        found.append(best)
    return found


def refit_gaussian(component: Component, pool: SharedPool) -> Component:
    """Match the draws' scores as well as a Gaussian in the straightened coordinates can.

    Only the directions in which the scores depart most from it are changed. So a few hundred draws
    can improve a Gaussian of any dimension, and add no noise where it is right already.
    """
    if rank := len(component.centre):
        (x, scores), most = pool.seen_by(component), len(pool) // FIT.draws_a_direction
        centre, pull, changed = pool.mean(x), pool.mean(scores), np.eye(rank)
        if most < rank:
            changed = pool.departures(x, scores)[1][:, :most]
            x, scores = x @ changed, scores @ changed
        root = matched_root(pool.covariance(x), pool.covariance(scores), pull @ changed)
        squares, axes = np.linalg.eigh(root @ root.T)
        axes, squares = changed @ axes, squares.clip(_LARGEST_RESCALING**-2, _LARGEST_RESCALING**2)
        shift = centre + pull + axes @ ((squares - 1) * (pull @ axes))
        component = component.transformed(shift, axes * (np.sqrt(squares) - 1), axes)
        component = pool.grid.from_first(component)
    surplus = pool.whole(pool.mine.log_posterior - component.log_density(pool.mine.coefficients))
    return replace(component, log_mass=component.log_mass + float(np.median(surplus)))


def spreads(components: list[Component], pools: list[SharedPool]) -> Array:
    """Return the most by which each component's draws are wider than it, in any direction."""
    found = np.ones(len(components))
    for label, pool in enumerate(pools):
        if len(pool) >= FEWEST_DRAWS:
            newest = pool[pool.places < 1024]
            x, scores = newest.seen_by(components[label])
            # In more directions than these, the widest would be so by chance.
            few = newest.departures(x, scores)[1][:, : max(len(newest) // 64, 1)]
            found[label] = np.sqrt(np.linalg.eigvalsh(newest.covariance(x @ few)).max(initial=1.0))
    return found


def divergence(components: list[Component], pool: SharedPool) -> float:
    """Return the Fisher divergence, with each component's own coordinates as the metric.

    The mean is the geometric one, of 1 more than each square, so that no far draw decides a shape.
    """
    w, scores = pool.mine.coefficients, pool.mine.scores
    _, shares, gradients = Mixture(components).with_score(w)
    misses = (each.straightened_gradients(w, scores - gradients) for each in components)
    squares = np.sum(shares * [np.sum(each**2, axis=1) for each in misses], axis=0)
    return float(np.expm1(pool.mean(np.log1p(squares))))


def shared_out(
    components: list[Component], pool: SharedPool, random: np.random.Generator
) -> list[SharedPool]:
    """Give each draw to a component, as a draw from the posterior times that component's share."""
    if len(components) == 1:
        return [pool]
    blocks = np.array_split(pool.mine.coefficients, 1 + len(pool.mine) // 256)  # For the cache.
    found = map(Mixture(components).with_score, blocks)
    _, shares, gradients = map(np.concatenate, zip(*found, strict=True), (0, 1, 0))
    labels, pools = draw_labels(shares, random.random(len(pool))[pool.places]), []
    for label, component in enumerate(components):
        its = pool.mine[rows := labels == label]
        scores = its.scores + component.score(its.coefficients) - gradients[rows]
        heights = its.log_posterior + np.log(shares[label, rows])
        pools.append(SharedPool(pool.grid, replace(its, scores=scores, log_posterior=heights)))
    return pools


def _best_shape(
    component: Component,
    laplace: Component,
    pool: SharedPool,
    random: np.random.Generator,
    may_split: bool,
) -> list[Component]:
    """Fit each shape to three quarters of the chains, and judge it by the others.

    Once the choice is over, a shear is fitted to all of them: it is draws that limit its worth.
    """
    held_out = pool.mine.chains % 4 == 0
    train, test = pool[~held_out], pool[held_out]
    if min(len(train) // 4, len(test)) < FEWEST_DRAWS:
        return [component]
    if component.shear and not may_split:
        fresh = refit_gaussian(with_new_shear(component, pool), pool)
        return [min(component, fresh, key=lambda each: divergence([each], test))]
    best = plain = refit_gaussian(replace(component, shear=None), train)
    loss = divergence([plain], test)
    if (least := FIT.shear_gain * (1 + loss) - 1) > 0 and len(plain.centre) > 1:
        # The Hessian at the MAP point has the ridge's own width, as the first fit needs.
        fresh = with_new_shear(component if component.shear else laplace, train)
        fresh = refit_gaussian(fresh, train)
        for sheared in [fresh, component] if component.shear else [fresh]:
            if (theirs := divergence([sheared], test)) < least:
                best, loss, least = sheared, theirs, theirs
    if may_split and loss > FIT.min_split_divergence:
        parts = _split(plain, train)
        for _ in range(2 if parts else 0):
            parts = refitted(parts, shared_out(parts, train, random))
        if parts and divergence(parts, test) < FIT.split_gain * loss:
            return parts
    return [best]


def with_new_shear(component: Component, pool: SharedPool) -> Component:
    """Its Gaussian is then due for a refit."""
    frame = replace(component, shear=None, centre=pool.mean(pool.mine.coefficients))
    x, scores = pool.seen_by(frame)
    # Where a shear is exact, a few hundred draws can fix several small ones.
    n_drivers = min(int(np.sqrt(len(pool) / 2)) + 2, FIT.max_drivers)
    n_driven = 3 + len(pool) // FIT.draws_a_driven_direction
    driven, drivers, q = fit_shear(pool.grid, x, scores, min(n_driven, _MOST_DRIVEN), n_drivers)
    widths = np.sqrt(np.diag(pool.covariance(x @ drivers))) + 1e-100
    shear = Shear(
        frame.centre,
        # By rows, as a checkpoint restores them: BLAS rounds by the layout.
        np.ascontiguousarray(frame.scaled(drivers.T, -1).T / widths),
        np.ascontiguousarray(frame.scaled(driven.T)),
        q[:, :-1, :-1] * np.outer(widths, widths),
    )
    linear = frame.transformed(-0.5 * driven @ q[:, -1, -1], -driven, drivers @ q[:, -1, :-1].T)
    return pool.grid.from_first(replace(linear, shear=shear))


def _split(component: Component, pool: SharedPool) -> list[Component]:
    """Cluster the draws in the least Gaussian directions, and fit a Gaussian to each cluster."""
    x, scores = pool.seen_by(component)
    squares, directions = pool.departures(x, scores)
    if squares[:_N_PARTS].sum() < 0.9 * squares.sum():  # A few parts cannot follow many bends.
        return []
    y = pool.whole(x @ directions[:, :_N_PARTS] * np.sqrt(np.abs(squares[:_N_PARTS])))
    outer = np.flatnonzero((radii := np.sum(y**2, axis=1)) <= np.quantile(radii, 0.95))
    centres = y[outer[[np.argmax(radii[outer])]]]
    while len(centres) < _N_PARTS:
        farthest = np.argmax(_distances(y[outer], centres).min(axis=1))
        centres = np.vstack([centres, y[outer[farthest]]])
    for _ in range(5):
        labels = _distances(y, centres).argmin(axis=1)
        centres = np.array([y[labels == label].mean(axis=0) for label in np.unique(labels)])
    labels = pool.grid.from_first(labels)
    clusters = [pool[labels[pool.places] == label] for label in np.unique(labels)]
    return [refit_gaussian(component, each) for each in clusters if len(each) >= FEWEST_DRAWS // 2]


def _distances(points: Array, centres: Array) -> Array:
    return np.sum((points[:, None] - centres) ** 2, axis=2)
