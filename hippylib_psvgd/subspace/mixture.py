"""Sheared Gaussians in the coefficients of a subspace, and the density of a sum of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..common import Array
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
        return vectors + (vectors @ self.axes * (self.scales**power - 1)) @ self.axes.T

    def straightened(self, w: Array) -> Array:
        return self.scaled((w + self.shear.offsets(w) if self.shear else w) - self.centre, -1)

    def coefficients(self, xi: Array) -> Array:
        u = self.centre + self.scaled(xi)
        return u - self.shear.offsets(u) if self.shear else u

    def straightened_gradients(self, w: Array, gradients: Array) -> Array:
        if self.shear:
            gradients = gradients - self.shear.gradient_offsets(w, gradients)
        return self.scaled(gradients)

    def log_density(self, w: Array) -> tuple[Array, Array]:
        """Return the log of the mass times the density, less the prior's constant; its gradient."""
        xi = self.straightened(w)
        gradients = -self.scaled(xi, -1)
        if self.shear:
            gradients += self.shear.gradient_offsets(w, gradients)
        return self.log_mass - np.log(self.scales).sum() - 0.5 * np.sum(xi**2, axis=1), gradients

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


def mixture_density(components: Sequence[Component], w: Array) -> tuple[Array, Array, Array]:
    """Return the sum's log-density, its gradient, and each component's share, (components, n)."""
    logs, gradients = components[0].log_density(w)
    parts = [logs]
    for component in components[1:]:
        more, theirs = component.log_density(w)
        logs = np.logaddexp(logs, more)
        gradients += np.exp(more - logs)[:, None] * (theirs - gradients)
        parts.append(more)
    return logs, gradients, np.exp(np.array(parts) - logs)


def weights_of(components: Sequence[Component]) -> Array:
    return softmax([component.log_mass for component in components])


def draw_labels(shares: Array, random: np.random.Generator) -> Array:
    """Draw a row for each column of shares."""
    return np.sum(np.cumsum(shares, axis=0)[:-1] < random.random(shares.shape[1]), axis=0)


def by_label(
    components: Sequence[Component], labels: Array
) -> Iterator[tuple[Component, Array | slice]]:
    """Yield each component that is in use, with its rows."""
    if len(components) == 1:
        yield components[0], slice(None)
        return
    for label in np.unique(labels):
        yield components[label], np.flatnonzero(labels == label)
