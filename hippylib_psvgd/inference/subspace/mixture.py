"""Sheared Gaussians in the coefficients of a subspace, and the density of a sum of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.special import softmax

from ...common import Array
from .shear import Linear, Shear

_N_PROBES = 6
"""Two tails of one parent differ in four directions at most. Spare probes find them accurately."""
_SAME_DENSITY = 1e-8
"""In its logarithm. Rounding exceeds this only between components of very different widths."""


@dataclass(frozen=True)
class Component:
    """The law of coefficients w whose straightened coordinates ξ are standard normal.

    ξ is w sheared, less the centre, and divided by `scales` along `axes`.
    """

    centre: Array
    axes: Array
    """Orthonormal columns. Across them the spread is the prior's."""
    scales: Array
    shear: Shear | None
    log_mass: float
    """An estimate. It affects how quickly the chains mix, not where they settle."""
    mode: int
    """Which MAP point it descends from."""
    is_tail: bool = False
    """A tail keeps its shape. Draws are too rare there, and a refit would pull it inwards."""

    def scaled(self, vectors: Array, power: float = 1.0) -> Array:
        # With many axes one product takes less than two; but a tail sees too few points to gain.
        if 2 * len(self.scales) <= len(self.centre) or self.is_tail:
            return vectors + (vectors @ self.axes * (self.scales**power - 1)) @ self.axes.T
        if power not in self._cache:
            change = (self.axes * (self.scales**power - 1)) @ self.axes.T
            self._cache[power] = np.eye(len(change)) + change
        return vectors @ self._cache[power]

    @cached_property
    def _cache(self) -> dict[float | str, Array]:
        return {}

    def straightened(self, w: Array) -> Array:
        return self.scaled(self._centred(w), -1)

    def coefficients(self, xi: Array) -> Array:
        u = self.centre + self.scaled(xi)
        return u - self.shear.offsets(u) if self.shear else u

    def straightened_gradients(self, w: Array, gradients: Array) -> Array:
        if self.shear:
            gradients = gradients - self.shear.gradient_offsets(w, gradients)
        return self.scaled(gradients)

    def log_density(self, w: Array) -> Array:
        """Return the log of the mass times the density, less the prior's constant."""
        return self.of_sheared(w + self.shear.offsets(w) if self.shear else w)[0]

    def of_sheared(self, u: Array) -> tuple[Array, Array]:
        """Return the log-density at sheared coefficients, and its gradient in those."""
        pulls = self.scaled(offsets := self.centre - u, -2)
        squares = np.einsum("ij,ij->i", offsets, pulls)
        return self.log_mass - np.log(self.scales).sum() - 0.5 * squares, pulls

    def score(self, w: Array) -> Array:
        """Return the gradient of `log_density`."""
        pulls = -self.scaled(self._centred(w), -2)
        return pulls + self.shear.gradient_offsets(w, pulls) if self.shear else pulls

    def _centred(self, w: Array) -> Array:
        return (w + self.shear.offsets(w) if self.shear else w) - self.centre

    def controls(self, w: Array, scores: Array, ways: Array) -> tuple[Array, Array]:
        """Return Stein's control c for w, from the `scores` in ξ, and a matrix M at each point.

        c = Φ s + ∇ · Φ, with the Φ for which c is the mean less w where the component is exact.
        With y = w `ways` + a constant, the field Φ y then gives (c `ways`) yᵀ + M a mean of zero.
        """
        pulls, (spread, cross, covariance) = self.scaled(scores), self._covariances(ways)
        if not (shear := self.shear):
            return pulls, spread
        chords, slopes, driven = shear.chords(self.centre, w), shear.slopes(w), shear.driven @ ways
        along = np.einsum("nkm,nm->nk", chords, pulls @ shear.drivers)
        along += np.sum(shear.curvatures * covariance, axis=(1, 2)) / 2
        products = (driven.T @ (chords @ covariance) - cross.T) @ slopes.swapaxes(1, 2) @ driven
        products -= driven.T @ (chords @ cross)
        return pulls - along @ shear.driven, products + spread

    def _covariances(self, ways: Array) -> tuple[Array, Array, Array]:
        """Return those of u `ways`, of the drivers with that, and of the drivers."""
        if not np.array_equal(self._cache.get("ways", ()), ways):
            loadings = self.scaled((np.c_[ways, self.shear.drivers] if self.shear else ways).T)
            self._cache.update(ways=ways, covariance=loadings @ loadings.T)
        k, both = ways.shape[1], self._cache["covariance"]
        return both[:k, :k], both[k:, :k], both[k:, k:]

    def transformed(self, shift: Array, left: Array, right: Array) -> Component:
        """Return the component in which this one's ξ is `shift` + (I + left rightᵀ) z."""
        span = np.hstack([self.axes, left, right])
        span = np.linalg.qr(span)[0] if span.shape[1] < len(span) else np.eye(len(span))
        root = self.scaled(span.T + (span.T @ right) @ left.T) @ span
        axes, scales, _ = np.linalg.svd(root.T)
        return replace(
            self, centre=self.centre + self.scaled(shift), axes=span @ axes, scales=scales
        )

    def in_basis(self, change: Array) -> Component:
        """Return the same law in coefficients w `change`, of a turned or a larger subspace."""
        shear = self.shear and self.shear.in_basis(change)
        return replace(self, centre=self.centre @ change, axes=change.T @ self.axes, shear=shear)


class Mixture:
    """The density of a sum of components. Each shear is worked out once for all that have it."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = components
        self._families: dict[bytes | None, list[_Family]] = {}
        latest: dict[tuple[bytes | None, int], _Family] = {}
        for label, each in enumerate(components):
            key = each.shear.key if each.shear else None
            family = latest.get((key, each.mode))
            if not (each.is_tail and family and family.adopts(label, each)):
                latest[key, each.mode] = _Family(label, each)
                self._families.setdefault(key, []).append(latest[key, each.mode])

    def density(self, w: Array) -> tuple[Array, Array]:
        """Return the log-density, and each component's share of it, (components, n)."""
        return self._at(w)[:2]

    def with_score(self, w: Array) -> tuple[Array, Array, Array]:
        """Return the same, and the gradient of that log-density."""
        logs, shares, pulls = self._at(w)
        score = np.zeros(w.shape)
        for families in self._families.values():
            pull = reduce(np.add, (pulls[each](shares[each.labels]) for each in families))
            shear = families[0].head.shear
            score += pull + shear.gradient_offsets(w, pull) if shear else pull
        return logs, shares, score

    def _at(self, w: Array) -> tuple[Array, Array, dict[_Family, Linear]]:
        parts, pulls = np.empty((len(self.components), len(w))), {}
        for families in self._families.values():
            shear = families[0].head.shear
            u = w + shear.offsets(w) if shear else w
            for family in families:
                parts[family.labels], pulls[family] = family.at(u)
        logs = np.logaddexp.reduce(parts, axis=0)
        return logs, np.exp(parts - logs), pulls


class _Family:
    """A component, and tails whose precision differs from its own in only a few directions.

    The tails that one search gives to one parent are such, so all of them cost little more than
    one. With y = `ways` (u - the head's centre), a member's log-density is the head's, plus its
    level, plus y · (`slopes` - `bends` y / 2).
    """

    def __init__(self, label: int, head: Component) -> None:
        self.labels, self.head, rank = [label], head, len(head.centre)
        self._levels, self._slopes = np.zeros(1), np.eye(1, 1 + min(rank, _N_PROBES))
        self._bends, self._ways = 0 * self._slopes, np.zeros((self._slopes.size, rank))

    def adopts(self, label: int, tail: Component) -> bool:
        """Take a tail in, if that form gives its log-density at its own draws."""
        head, centre = self.head, self.head.centre[None]

        def excess(xi: Array) -> Array:
            return head.scaled(tail.scaled(head.scaled(xi), -2)) - xi

        probes, white = np.random.default_rng(0).standard_normal((2, _N_PROBES, centre.size))
        span = np.linalg.qr(excess(probes).T)[0].T
        bends, axes = np.linalg.eigh(excess(span) @ span.T)
        height, slope = tail.of_sheared(centre)
        level, bends = height - head.of_sheared(centre)[0], np.r_[0.0, bends]
        ways = np.vstack([slope, head.scaled(axes.T @ span, -1)])
        y = ((u := tail.centre + tail.scaled(white)) - centre) @ ways.T
        gaps = head.of_sheared(u)[0] + level + y[:, 0] - y**2 @ bends / 2 - tail.of_sheared(u)[0]
        if fits := bool(np.all(np.abs(gaps) < _SAME_DENSITY)):
            self.labels, self._levels = [*self.labels, label], np.r_[self._levels, level]
            self._bends, self._ways = np.vstack([self._bends, bends]), np.vstack([self._ways, ways])
        return fits

    def at(self, u: Array) -> tuple[Array, Linear]:
        """Return the members' log-densities, and a map from shares to their mean gradient."""
        logs, pulls = self.head.of_sheared(u)
        if len(self.labels) == 1:
            return logs, lambda shares: shares.T * pulls
        y = ((u - self.head.centre) @ self._ways.T).reshape(len(u), *self._bends.shape)
        slopes = self._slopes - self._bends * y

        def pull(shares: Array) -> Array:
            weights = (shares.T[..., None] * slopes).reshape(len(u), len(self._ways))
            return shares.sum(axis=0)[:, None] * pulls + weights @ self._ways

        changes = np.einsum("nkj,nkj->kn", self._slopes + slopes, y) / 2
        return logs + self._levels[:, None] + changes, pull


def weights_of(components: Sequence[Component]) -> Array:
    return softmax([component.log_mass for component in components])


def draw_labels(shares: Array, uniform: Array) -> Array:
    """Draw a row for each column of shares, given a uniform number for each."""
    return np.sum(np.cumsum(shares, axis=0)[:-1] < uniform, axis=0)


def by_label(
    components: Sequence[Component], labels: Array
) -> Iterator[tuple[Component, Array | slice]]:
    """Yield each component that is in use, with its rows."""
    if len(components) == 1:
        yield components[0], slice(None)
        return
    for label in np.unique(labels):
        yield components[label], np.flatnonzero(labels == label)
