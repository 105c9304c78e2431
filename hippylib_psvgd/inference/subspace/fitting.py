"""Fit a mixture to draws by their scores, and choose its shape on draws left out of the fit.

Every process holds all the draws. A function that takes the grid shares their work out, and is
collective.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ...common import Array
from ...options import FIT
from ...parallel import Grid
from .gaussian import covariance, matched_root, tamed
from .mixture import Component, Mixture, draw_labels, weights_of
from .shear import Shear, fit_shear

FEWEST_DRAWS = 32
MOST_COMPONENTS = 96
_LARGEST_RESCALING = 30.0
"""Of a standard deviation in one refit, lest a few stray points wreck a good fit."""
_MOST_DRIVEN, _N_PARTS = 8, 4


@dataclass(frozen=True)
class Pool:
    """Draws as the subspace sees them, the newest first."""

    coefficients: Array
    scores: Array
    """The gradients of the log-posterior."""
    log_posterior: Array
    """With the prior of the coefficients alone, and without its constant."""
    chains: Array

    @classmethod
    def of(cls, w: Array, gradients: Array, log_likelihood: Array, chains: Array) -> Pool:
        return cls(w, gradients - w, log_likelihood - 0.5 * np.sum(w**2, axis=1), chains)

    def __len__(self) -> int:
        return len(self.chains)

    def __getitem__(self, rows: Array | slice) -> Pool:
        return Pool(*(array[rows] for array in vars(self).values()))

    def followed_by(self, *others: Pool) -> Pool:
        parts = (vars(each).values() for each in (self, *others))
        return Pool(*map(np.concatenate, zip(*parts, strict=True)))

    def turned(self, change: Array) -> Pool:
        return replace(self, coefficients=self.coefficients @ change, scores=self.scores @ change)

    def padded(self, rank: int, random: np.random.Generator) -> Pool:
        """Add coefficients that were not recorded, as if the data said nothing of them."""
        w = random.standard_normal((len(self), rank - self.scores.shape[1]))
        heights = self.log_posterior - 0.5 * np.sum(w**2, axis=1)
        return Pool(np.c_[self.coefficients, w], np.c_[self.scores, -w], heights, self.chains)

    def seen_by(self, component: Component) -> tuple[Array, Array]:
        """Return the straightened coordinates, and the scores in those."""
        w = self.coefficients
        return component.straightened(w), component.straightened_gradients(w, self.scores)


def refitted(components: list[Component], pools: list[Pool]) -> list[Component]:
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
    grid: Grid,
    components: list[Component],
    modes: list[Component],
    pool: Pool,
    random: np.random.Generator,
    may_split: bool,
) -> list[list[Component]]:
    """Return what should replace each component: itself, with or without a shear, or its parts."""
    found, room = [], MOST_COMPONENTS // 2 - len(components)
    pools = iter(shared_out(grid, [each for each in components if not each.is_tail], pool, random))
    for component in components:
        best = [component]
        if not component.is_tail and len(component.centre):
            may_split &= room >= _N_PARTS - 1
            best = _best_shape(
                grid, component, modes[component.mode], next(pools), random, may_split
            )
            best = grid.from_first(best)
        room -= len(best) - 1
        found.append(best)
    return found


def refit_gaussian(component: Component, pool: Pool) -> Component:
    """Match the draws' scores as well as a Gaussian in the straightened coordinates can.

    Only the directions in which the scores depart most from it are changed. So a few hundred draws
    can improve a Gaussian of any dimension, and add no noise where it is right already.
    """
    x, scores = pool.seen_by(component)
    if x.shape[1]:
        scores, most = tamed(scores), len(pool) // FIT.draws_a_direction
        if most < x.shape[1]:
            changed = least_gaussian(x, scores)[:, :most]
            root = changed @ matched_root(x @ changed, scores @ changed)
        else:
            root = matched_root(x, scores)
        axes, widths, _ = np.linalg.svd(root, full_matrices=False)
        widths = np.clip(widths, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
        pull = scores.mean(axis=0)
        shift = x.mean(axis=0) + pull + axes @ ((widths**2 - 1) * (pull @ axes))
        component = component.transformed(shift, axes * (widths - 1), axes)
    surplus = np.median(pool.log_posterior - component.log_density(pool.coefficients))
    return replace(component, log_mass=component.log_mass + float(surplus))


def least_gaussian(x: Array, scores: Array) -> Array:
    """Return directions, as columns, by how much the scores vary about a standard Gaussian's."""
    return np.linalg.eigh(covariance(x + scores))[1][:, ::-1].copy()  # BLAS needs positive strides.


def spreads(components: list[Component], pools: list[Pool]) -> Array:
    """Return the most by which each component's draws are wider than it, in any direction."""
    found = np.ones(len(components))
    for label, mine in enumerate(pools):
        if len(mine) >= FEWEST_DRAWS:
            x, scores = mine[:1024].seen_by(components[label])
            # In more directions than these, the widest would be so by chance.
            few = least_gaussian(x, tamed(scores))[:, : max(len(x) // 64, 1)]
            found[label] = np.sqrt(np.linalg.eigvalsh(covariance(x @ few)).max(initial=1.0))
    return found


def divergence(components: list[Component], pool: Pool) -> float:
    """Return the Fisher divergence, with each component's own coordinates as the metric.

    The mean is the geometric one, of 1 more than each square, so that no far draw decides a shape.
    """
    w = pool.coefficients
    _, shares, gradients = Mixture(components).with_score(w)
    misses = (each.straightened_gradients(w, pool.scores - gradients) for each in components)
    squares = np.sum(shares * [np.sum(each**2, axis=1) for each in misses], axis=0)
    return float(np.expm1(np.log1p(squares).mean()))


def shared_out(
    grid: Grid, components: list[Component], pool: Pool, random: np.random.Generator
) -> list[Pool]:
    """Give each draw to a component, as a draw from the posterior times that component's share."""
    if len(components) == 1:
        return [pool]
    w = pool.coefficients[grid.columns_of(len(pool))]
    blocks = np.array_split(w, 1 + len(w) // 256)  # They stay in the cache.
    found = chain(*grid.collect([*map(Mixture(components).with_score, blocks)]))
    _, shares, gradients = map(np.concatenate, zip(*found, strict=True), (0, 1, 0))
    labels, pools = draw_labels(shares, random.random(len(pool))), []
    for label, component in enumerate(components):
        mine = pool[rows := labels == label]
        scores = mine.scores + component.score(mine.coefficients) - gradients[rows]
        heights = mine.log_posterior + np.log(shares[label, rows])
        pools.append(replace(mine, scores=scores, log_posterior=heights))
    return pools


def _best_shape(
    grid: Grid,
    component: Component,
    laplace: Component,
    pool: Pool,
    random: np.random.Generator,
    may_split: bool,
) -> list[Component]:
    """Fit each shape to three quarters of the chains, and judge it by the others.

    Once the choice is over, a shear is fitted to all of them: it is draws that limit its worth.
    """
    held_out = pool.chains % 4 == 0
    train, test = pool[~held_out], pool[held_out]
    if min(len(train) // 4, len(test)) < FEWEST_DRAWS:
        return [component]
    if component.shear and not may_split:
        fresh = refit_gaussian(with_new_shear(grid, component, pool), pool)
        return [min(component, fresh, key=lambda each: divergence([each], test))]
    best = plain = refit_gaussian(replace(component, shear=None), train)
    loss = grid.from_first(divergence([plain], test))
    if (least := FIT.shear_gain * (1 + loss) - 1) > 0 and len(plain.centre) > 1:
        # The Hessian at the MAP point has the ridge's own width, as the first fit needs.
        fresh = with_new_shear(grid, component if component.shear else laplace, train)
        fresh = refit_gaussian(fresh, train)
        for sheared in [fresh, component] if component.shear else [fresh]:
            if (theirs := divergence([sheared], test)) < least:
                best, loss, least = sheared, theirs, theirs
    if may_split and grid.from_first(loss) > FIT.min_split_divergence:
        parts = grid.from_first(_split(plain, train))
        for _ in range(2 if parts else 0):
            parts = refitted(parts, shared_out(grid, parts, train, random))
        if parts and divergence(parts, test) < FIT.split_gain * loss:
            return parts
    return [best]


def with_new_shear(grid: Grid, component: Component, pool: Pool) -> Component:
    """Its Gaussian is then due for a refit."""
    frame = replace(component, shear=None, centre=pool.coefficients.mean(axis=0))
    x, scores = pool.seen_by(frame)
    scores = tamed(scores)
    # Where a shear is exact, a few hundred draws can fix several small ones.
    n_drivers = min(int(np.sqrt(len(pool) / 2)) + 2, FIT.max_drivers)
    n_driven = 3 + len(pool) // FIT.draws_a_driven_direction
    driven, drivers, q = fit_shear(grid, x, scores, min(n_driven, _MOST_DRIVEN), n_drivers)
    widths = (x @ drivers).std(axis=0) + 1e-100
    shear = Shear(
        frame.centre,
        frame.scaled(drivers.T, -1).T / widths,
        frame.scaled(driven.T),
        q[:, :-1, :-1] * np.outer(widths, widths),
    )
    linear = frame.transformed(-0.5 * driven @ q[:, -1, -1], -driven, drivers @ q[:, -1, :-1].T)
    return replace(linear, shear=shear)


def _split(component: Component, pool: Pool) -> list[Component]:
    """Cluster the draws in the least Gaussian directions, and fit a Gaussian to each cluster."""
    x, scores = pool.seen_by(component)
    squares, directions = np.linalg.eigh(covariance(x + tamed(scores)))
    if squares[-_N_PARTS:].sum() < 0.9 * squares.sum():  # A few parts cannot follow many bends.
        return []
    y = x @ directions[:, -_N_PARTS:] * np.sqrt(np.abs(squares[-_N_PARTS:]))
    outer = np.flatnonzero((radii := np.sum(y**2, axis=1)) <= np.quantile(radii, 0.95))
    centres = y[outer[[np.argmax(radii[outer])]]]
    while len(centres) < _N_PARTS:
        farthest = np.argmax(_distances(y[outer], centres).min(axis=1))
        centres = np.vstack([centres, y[outer[farthest]]])
    for _ in range(5):
        labels = _distances(y, centres).argmin(axis=1)
        centres = np.array([y[labels == label].mean(axis=0) for label in np.unique(labels)])
    clusters = [pool[labels == label] for label in np.unique(labels)]
    return [refit_gaussian(component, each) for each in clusters if len(each) >= FEWEST_DRAWS // 2]


def _distances(points: Array, centres: Array) -> Array:
    return np.sum((points[:, None] - centres) ** 2, axis=2)
