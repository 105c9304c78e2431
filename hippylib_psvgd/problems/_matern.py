"""The prior (δ - γΔ)⁻² in the terms of geostatistics: a correlation length and a deviation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..common import Array, InputError

UNIT_GAMMA, UNIT_DELTA = 0.1, 1.0
"""The paper's prior on the unit square."""

MOST_DEFAULT_DEVIATION = 1.5
"""Stretched to a thin domain, the paper's prior would allow a factor of a million either way."""

_ROBIN = {1: 2**0.5 - 1, 2: 1 / 1.42, 3: 1.0}
"""By dimension, the β / √(γδ) at which a flat side has the variance of the interior."""
_THIN = 1 / 3
"""Of the correlation length. Across a thinner domain the field is nearly constant, and a Robin
condition on its two faces would shorten the correlation along it."""


@dataclass(frozen=True)
class Matern:
    """The covariance (δ - γΔ)⁻² on a box, with γ ∂m/∂n + βm = 0 on its sides.

    Far from the sides it is Matérn's, of smoothness 2 - d/2 (Lindgren, Rue and Lindström, 2011).

    >>> prior = choose(np.array([4000.0, 3000.0]), correlation_length=500, deviation=1.5)
    >>> round(prior.correlation_length), round(prior.deviation, 6)
    (500, 1.5)
    """

    gamma: float
    delta: float
    sides: Array
    robin_axes: tuple[int, ...] = ()
    """The axes whose two sides have the Robin condition. On the others β is 0."""

    @property
    def beta(self) -> float:
        return _ROBIN.get(len(self.robin_axes), 0.0) * (self.gamma * self.delta) ** 0.5

    @property
    def correlation_length(self) -> float:
        """The distance at which the correlation falls to 0.14, as hIPPYlib defines it."""
        eight_nu = 8 * (2 - len(self.robin_axes or self.sides) / 2)
        return float(np.sqrt(eight_nu * self.gamma / self.delta))

    @property
    def deviation(self) -> float:
        """The standard deviation at the box's centre."""
        # δ²(δ - γΔ)⁻² = ∫ t exp(-t) exp(t γΔ/δ) dt, and a box's heat kernel is a product.
        step = 0.25
        t = np.exp(np.arange(-60, 5, step))
        losses = [self.beta / self.gamma * (n in self.robin_axes) for n in range(len(self.sides))]
        times = t * self.gamma / self.delta
        kernels = [_heat_kernel(times, *rod) for rod in zip(self.sides, losses, strict=True)]
        variance = step * np.sum(t**2 * np.exp(-t) * np.prod(kernels, axis=0))
        return float(np.sqrt(variance) / self.delta)

    def scaled_to(self, correlation_length: float, deviation: float) -> Matern:
        stretch = correlation_length / self.correlation_length
        stretched = replace(self, gamma=self.gamma * stretch**2)
        factor = stretched.deviation / deviation
        return replace(self, gamma=factor * stretched.gamma, delta=factor * self.delta)


def choose(
    sides: Array,
    gamma: float | None = None,
    delta: float | None = None,
    correlation_length: float | None = None,
    deviation: float | None = None,
    robin_spans: Array | None = None,
) -> Matern:
    """Return the prior asked for. What is not given is the paper's, stretched to the box.

    With `robin_spans`, the domain's extent along each axis, it has the Robin condition.
    """
    given = {"gamma": gamma, "delta": delta}
    given |= {"the correlation length": correlation_length, "the prior deviation": deviation}
    for name, value in given.items():
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"{name} must be positive, not {value}.")
    if (gamma or delta) and (correlation_length or deviation):
        raise InputError(
            "give the prior by its correlation length and deviation, or by gamma and delta, "
            "but not by both."
        )
    if gamma or delta:
        plain = Matern(gamma or UNIT_GAMMA, delta or UNIT_DELTA, sides)
    else:
        size = float(sides.max())
        scale = size ** (-len(sides) / 2)
        plain = Matern(UNIT_GAMMA * size**2 * scale, UNIT_DELTA * scale, sides)
        deviation = deviation or min(plain.deviation, MOST_DEFAULT_DEVIATION)
    length = correlation_length or plain.correlation_length
    if robin_spans is not None:
        wide = np.flatnonzero(robin_spans >= _THIN * length)
        plain = replace(plain, robin_axes=tuple(wide.tolist()))
    return plain if deviation is None else plain.scaled_to(length, deviation)


def _heat_kernel(times: Array, side: float, loss: float) -> Array:
    """Return the heat left at the middle of a rod, where a unit of it began.

    At the rod's ends, ∂u/∂n + `loss` u = 0. Its even modes are cos(2zx / side).
    """

    def phase(z: float, n: int) -> float:
        return z - n * np.pi - np.arctan2(loss * side / 2, z)

    z = np.array([[brentq(phase, n * np.pi, n * np.pi + 2, (n,))] for n in range(10)])
    scaled = times / side**2
    by_modes = np.sum(2 * np.exp(-4 * scaled * z**2) / (1 + np.sinc(2 * z / np.pi)), axis=0)
    # Until then the ends are not felt, and from then on ten modes do, both to ten digits.
    return np.where(scaled < 0.01, (4 * np.pi * scaled) ** -0.5, by_modes) / side
