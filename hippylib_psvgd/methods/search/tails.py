"""Look for tails: places where the likelihood levels off, and the prior takes over.

Chains seldom go there, and their scatter does not show what all of them miss. So the posterior is
followed outwards along the informed directions, for as long as a plateau could still matter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...options import SEARCH
from ...subspace.approximation import Approximation
from ...subspace.fitting import MOST_COMPONENTS, Pool, least_gaussian
from ...subspace.gaussian import tamed
from ...subspace.mixture import Component, mixture_density, weights_of
from ...targets.posterior import Posterior

_N_CURVED, _N_INFORMED = 8, 64
"""The least Gaussian directions, where a walk follows the crest, and the narrowest ones."""
_CORE, _STRIDE = 2.5, 1.6
"""In standard deviations, how far chains go by themselves; and the growth of a walk's radius."""
_N_CORRECTIONS = 5


@dataclass(frozen=True)
class Walk:
    """Points along one ray of a component, in its straightened coordinates."""

    component: Component
    level: float
    """The log-posterior at its centre."""
    radii: Array
    straightened: Array
    heights: Array
    """The log-posterior, as `Pool.log_posterior`."""

    def masses(self, heights: Array) -> Array:
        """Return the mass about each point, as a share of the component's."""
        densities = np.exp(np.minimum(heights - self.level, 0.0))
        return densities * np.gradient(self.radii) / np.sqrt(2 * np.pi)

    def refined(self) -> Walk:
        radii = np.geomspace(self.radii[0], self.radii[-1], 16 * len(self.radii))
        rows = np.column_stack([self.heights, self.straightened])
        rows = np.transpose([np.interp(radii, self.radii, each) for each in rows.T])
        return replace(self, radii=radii, straightened=rows[:, 1:], heights=rows[:, 0])


def with_tails(posterior: Posterior, known: Approximation, pool: Pool | None) -> list[Component]:
    """Return the components, and after them one for each tail that they lack."""
    components = list(known.components)
    found = [walk.refined() for walk in walks(posterior, known, pool) if len(walk.radii) > 2]
    for _ in range(2):  # A long plateau may need one component for its start, and one for the rest.
        shares = [_share(walk, known.components, known) for walk in found]
        for walk in (found[i] for i in np.argsort(shares, kind="stable")[::-1]):
            if (
                _share(walk, components, known) > SEARCH.min_tail_variance
                and len(components) < MOST_COMPONENTS
            ):
                components.append(_component_for(walk, _excess(walk, components)))
    return posterior.grid.from_first(components)


def walks(posterior: Posterior, known: Approximation, pool: Pool | None) -> list[Walk]:
    """Walk out from every component that holds a part of the mass."""
    found, components = [], known.components
    shares = mixture_density(components, pool.coefficients)[2] if pool else None
    weighty = weights_of(components) > SEARCH.min_tail_variance
    for label in np.flatnonzero(weighty & [not each.is_tail for each in components]):
        component, curved = components[label], np.zeros((0, known.subspace.rank))
        if pool and shares is not None and len(mine := pool[shares[label] > 0.5]) > 1:
            x, scores = mine.seen_by(component)
            curved = least_gaussian(x, tamed(scores)).T[:_N_CURVED]
        order = np.argsort(component.scales, kind="stable")[:_N_INFORMED]
        informed = component.axes.T[order[component.scales[order] ** 2 < 0.5]]
        rays = posterior.grid.from_first(np.vstack([curved, informed]))
        is_curved = np.tile(np.arange(len(rays)) < len(curved), 2)
        if len(rays):
            found += _walk(posterior, known, component, np.vstack([rays, -rays]), is_curved)
    return found


def heights_at(
    posterior: Posterior, known: Approximation, component: Component, xi: Array
) -> tuple[Array, Array]:
    """Return the log-posterior at straightened coordinates, and its gradient in those."""
    w = component.coefficients(xi)
    solved = posterior.evaluate(known.subspace.lift(w), precondition=False)
    scores = known.subspace.project_gradients(posterior.grid, solved.gradients) - w
    heights = solved.log_likelihood - 0.5 * np.sum(w**2, axis=1)
    return heights, component.straightened_gradients(w, scores)


def _walk(
    posterior: Posterior, known: Approximation, component: Component, rays: Array, is_curved: Array
) -> list[Walk]:
    centre = np.zeros((1, rays.shape[1]))
    own = component.log_density(component.coefficients(centre))[0][0]
    level = max(own, heights_at(posterior, known, component, centre)[0][0])
    # A plateau reaches as far as the prior, L deviations, and adds its density times L³ to the
    # variance. So a walk begins where a Gaussian would be too low to matter, and ends if it is.
    reach = np.maximum(1 / np.linalg.norm(component.scaled(rays), axis=1), 1.0)
    lowest = level + np.log(SEARCH.min_tail_variance) - 3 * np.log(reach)
    radii, going = np.sqrt(2 * (level - lowest)) + 0.5, np.arange(len(rays))
    visits = [[(_CORE, _CORE * ray, level - _CORE**2 / 2)] for ray in rays]
    xi = radii[:, None] * rays
    while len(going):
        heights, slopes = heights_at(posterior, known, component, xi[going])
        steps, climbing = np.ones(len(going)), is_curved[going] | (heights > lowest[going])
        for _ in range(_N_CORRECTIONS):  # Back onto the crest, at the same radius.
            across = slopes - np.sum(slopes * rays[going], axis=1, keepdims=True) * rays[going]
            gains = 0.5 * steps * np.sum(across**2, axis=1)
            climbing &= (gains > 0.3) & (heights + 4 * gains > lowest[going])
            if len(rows := np.flatnonzero(climbing)) == 0:
                break
            lengths = np.minimum(steps, radii[going] / np.linalg.norm(across + 1e-100, axis=1))[
                rows
            ]
            trials = xi[going[rows]] + lengths[:, None] * across[rows]
            higher, theirs = heights_at(posterior, known, component, trials)
            bend = 1 - np.sum(theirs * across[rows], axis=1) / np.sum(across[rows] ** 2, axis=1)
            steps[rows] = lengths / np.clip(bend, 0.25, 100.0)
            better = higher > heights[rows]
            xi[going[rows[better]]], slopes[rows[better]] = trials[better], theirs[better]
            heights[rows[better]] = higher[better]
        for ray, height in zip(going, heights, strict=True):
            visits[ray].append((radii[ray], xi[ray].copy(), max(height, lowest[ray] - 100)))
        going = going[(heights > lowest[going]) & (radii[going] < 10 * reach[going])]
        for ray in going:  # Along the crest's last direction.
            (r0, before, _), (r1, last, _) = visits[ray][-2:]
            xi[ray] = last + (_STRIDE - 1) * r1 / (r1 - r0) * (last - before)
        radii = _STRIDE * radii
    return [Walk(component, level, *map(np.array, zip(*each, strict=True))) for each in visits]


def _excess(walk: Walk, components: list[Component]) -> Array:
    explained = mixture_density(components, walk.component.coefficients(walk.straightened))[0]
    return np.where(walk.heights > explained + SEARCH.lacking, walk.masses(walk.heights), 0.0)


def _share(walk: Walk, components: list[Component], known: Approximation) -> float:
    """Return the share of the variance along the ray that the components lack."""
    weight = np.exp(walk.component.log_mass - known.log_mass())
    return float(weight * _excess(walk, components) @ walk.radii**2)


def _component_for(walk: Walk, excess: Array) -> Component:
    weights = excess * walk.radii / (excess @ walk.radii)  # The far end counts most in a variance.
    mean = weights @ walk.straightened
    _, widths, axes = np.linalg.svd(np.sqrt(weights)[:, None] * (walk.straightened - mean), False)
    tail = walk.component.transformed(
        mean, (max(1.2 * widths[0], 1.0) - 1) * axes[:1].T, axes[:1].T
    )
    return replace(tail, log_mass=tail.log_mass + float(np.log(2 * excess.sum())), is_tail=True)
