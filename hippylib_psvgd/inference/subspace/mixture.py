"""Sheared Gaussians in the coefficients of a subspace, and the density of a sum of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ...common import Array
from .shear import Shear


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
        if 2 * len(self.scales) <= len(self.centre):
            return vectors + (vectors @ self.axes * (self.scales**power - 1)) @ self.axes.T
        if power not in self._matrices:
            change = (self.axes * (self.scales**power - 1)) @ self.axes.T
            self._matrices[power] = np.eye(len(change)) + change
        return vectors @ self._matrices[power]

    @cached_property
    def _matrices(self) -> dict[float, Array]:
        """With many axes, one product takes less than the two."""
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

    def control(self, xi: Array, scores: Array) -> Array:
        """Return a control of mean zero. Where the component is exact, it is the mean less w."""
        pulls = self.scaled(scores)
        if not self.shear:
            return pulls
        drivers = self.shear.drivers
        loadings = self.scaled(drivers.T)
        x, covariance = xi @ loadings.T, loadings @ loadings.T
        return pulls - self.shear.control(self.centre, x, pulls @ drivers, covariance)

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


def mixture_density(components: Sequence[Component], w: Array) -> tuple[Array, Array]:
    """Return the sum's log-density, and each component's share of it, (components, n)."""
    parts = np.array([logs for logs, _ in _terms(components, w)])
    logs = np.logaddexp.reduce(parts, axis=0)
    return logs, np.exp(parts - logs)


def mixture_with_score(components: Sequence[Component], w: Array) -> tuple[Array, Array, Array]:
    """Return the same, and the gradient of that log-density."""
    parts, pulls = zip(*_terms(components, w), strict=True)
    logs = np.logaddexp.reduce(parts, axis=0)
    shares = np.exp(np.array(parts) - logs)
    sums: dict[bytes | None, Array] = {}
    shears = {each.shear.key: each.shear for each in components if each.shear}
    for component, mine, pull in zip(components, shares, pulls, strict=True):
        key = component.shear.key if component.shear else None
        pull *= mine[:, None]
        sums[key] = np.add(sums[key], pull, out=pull) if key in sums else pull
    sheared = (each.gradient_offsets(w, sums[key]) for key, each in shears.items())
    return logs, shares, sum(sheared, sum(sums.values(), np.zeros(w.shape)))


def _terms(components: Sequence[Component], w: Array) -> Iterator[tuple[Array, Array]]:
    """The tails of a component have its shear, which is worked out once for all of them."""
    sheared: dict[bytes | None, Array] = {None: w}
    for component in components:
        if (shear := component.shear) and shear.key not in sheared:
            sheared[shear.key] = w + shear.offsets(w)
        yield component.of_sheared(sheared[shear.key if shear else None])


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
