"""The prior of a hyperparameter: an unknown positive factor on what a model states."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array, InputError

DEFAULT_SPREADS = {"noise": 10.0, "prior_scale": 3.0, "correlation_length": 3.0}
"""By default a factor is log-normal about 1, and this far off at one standard deviation.

Data say much about their noise, so its prior can be wide. They often say little about the
parameter's prior, whose tails then decide how wild the fields get that the model must solve with.
"""
NEGLIGIBLE_MASS = 1e-6
"""So much of a prior may lie below zero, as with a narrow normal distribution."""
LARGEST_NORMAL = 30.0
"""A little beyond so many deviations, a tail probability underflows."""
LOST = 23.0
"""A factor e²³ = 10¹⁰ times below its likely value is lost to rounding."""
MOST_LOST_MASS = 0.01
VAGUE = 1e4
"""A prior whose quartiles differ by more than this factor says little with its median."""
RULED_OUT = 1e-9
"""A value is ruled out if the prior has less than this mass on one side of it."""


def factor_prior(name: str, given: Any) -> Any:
    """Return the frozen `scipy.stats` distribution that an option stands for."""
    if isinstance(given, str) and given == "unknown":
        import scipy.stats  # Slow to import, and seldom needed.

        return scipy.stats.lognorm(np.log(DEFAULT_SPREADS[name]))
    if not all(hasattr(given, each) for each in ("dist", "ppf", "isf", "logpdf", "support")):
        raise InputError(
            f'{name} must be "unknown", or a continuous distribution of scipy.stats with its '
            f"parameters, such as scipy.stats.lognorm(0.5); not {given!r}."
        )
    if np.ndim(given.cdf(0)) or not given.cdf(0) <= NEGLIGIBLE_MASS:
        raise InputError(f"{name} is one positive factor, so its prior must be that of one.")
    if not 1e-50 < first_guess(given) < 1e50:
        raise InputError(
            f"the prior of {name} has its median at {given.ppf(0.5):.3g} and rules out 1. It is a "
            "factor on what the model states, so state a value of about the right size."
        )
    return given


def first_guess(prior: Any) -> float:
    """Return the median, or 1 under a vague prior: that of gamma(0.001) is below 1e-300."""
    with np.errstate(all="ignore"):
        low, median, high = prior.ppf([0.25, 0.5, 0.75])
        vague = not high < VAGUE * low
        return 1.0 if vague and min(prior.cdf(1), prior.sf(1)) > RULED_OUT else float(median)


class LogFactor:
    """The logarithm of a factor with the given prior, as a function of a standard normal θ."""

    def __init__(self, prior: Any) -> None:
        self._prior, self._line = prior, None
        if prior.dist.name == "lognorm" and prior.support()[0] == 0:
            # The usual case is a straight line, and scipy's overhead rivals a small solve.
            median, above = np.log(prior.ppf(ndtr([0.0, 1.0])))
            self._line = (median, above - median)

    def start(self) -> float:
        """Return the θ of the first guess."""
        guess = first_guess(self._prior)
        return 0.0 if guess == self._prior.ppf(0.5) else float(self.inverse(np.log(guess)))

    def __call__(self, normal: Array) -> tuple[Array, Array]:
        """Return the logarithms, and their slopes."""
        if self._line:
            return self._line[0] + self._line[1] * normal, np.full(normal.shape, self._line[1])
        with np.errstate(all="ignore"):
            tail = ndtr(-np.abs(normal))  # Each tail goes through its own small probability.
            factor = np.where(normal < 0, self._prior.ppf(tail), self._prior.isf(tail))
            density = -0.5 * normal**2 - 0.5 * np.log(2 * np.pi)
            return np.log(factor), np.exp(density - self._prior.logpdf(factor)) / factor

    def inverse(self, logs: Array) -> Array:
        below, above = self._prior.cdf(np.exp(logs)), self._prior.sf(np.exp(logs))
        normal = np.where(below < above, ndtri(below), -ndtri(above))
        return normal.clip(-LARGEST_NORMAL, LARGEST_NORMAL)
