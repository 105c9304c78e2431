"""What a misfit is expected to be if the model is right, for the laws of noise that are known.

The deviance is twice the misfit's excess over that of a perfect fit. For these laws its
distribution does not depend on the parameter, so the fit can be checked without a solve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, chdtrc, digamma, gammaln, polygamma

from ..common import Array

GAUSSIAN, STUDENT, MULTIPLICATIVE, CONTINUOUS = "Gaussian", "Student-t", "gamma", "white"
_AS_GAUSSIAN = 1e6
"""From this shape on, the deviance's moments are χ²'s, and their formulas lose digits."""


@dataclass(frozen=True)
class NoiseLaw:
    kinds: frozenset[str]
    n_observations: int
    mean: float
    """Of the deviance."""
    variance: float
    least_misfit: float = 0.0

    def check(self, misfits: Array) -> tuple[float, float]:
        """Return the deviance over its mean, and how often replicated data would fit worse.

        The deviance is taken as a multiple of χ² with the same two moments (Satterthwaite).
        """
        deviances, scale = 2 * (misfits - self.least_misfit), self.variance / (2 * self.mean)
        p_value = np.mean(chdtrc(self.mean / scale, np.maximum(deviances, 0.0) / scale))
        return float(deviances.mean() / self.mean), float(p_value)


def gaussian(n: int, kind: str = GAUSSIAN) -> NoiseLaw:
    return NoiseLaw(frozenset([kind]), n, n, 2 * n)


def student(n: int, freedom: float) -> NoiseLaw:
    """Each term is -(ν + 1) times the logarithm of a Beta(ν/2, 1/2) variable."""
    half = min(freedom, _AS_GAUSSIAN) / 2
    mean = (2 * half + 1) * (digamma(half + 0.5) - digamma(half))
    variance = (2 * half + 1) ** 2 * (polygamma(1, half) - polygamma(1, half + 0.5))
    return NoiseLaw(frozenset([STUDENT]), n, n * mean, n * variance)


def multiplicative(data: Array, shape: float) -> NoiseLaw:
    """Each term is 2 M (η - log η - 1), where η is Gamma(M) with a mean of 1."""
    n, capped = len(data), min(shape, _AS_GAUSSIAN)
    mean = 2 * capped * (np.log(capped) - digamma(capped))
    variance = 4 * capped**2 * (polygamma(1, capped) - 1 / capped)
    least = shape * float(np.sum(np.log(data) + 1))
    return NoiseLaw(frozenset([MULTIPLICATIVE]), n, n * mean, n * variance, least)


def independent(laws: Sequence[NoiseLaw]) -> NoiseLaw:
    return NoiseLaw(
        frozenset(kind for law in laws for kind in law.kinds),
        sum(law.n_observations for law in laws),
        sum(law.mean for law in laws),
        sum(law.variance for law in laws),
        sum(law.least_misfit for law in laws),
    )


def gaussian_normaliser(n: int, deviations: Array | float) -> float:
    """Return what -χ²/2 lacks of being a log-density, for one deviation or one each."""
    return float(-n * (np.mean(np.log(deviations)) + 0.5 * np.log(2 * np.pi)))


def student_normaliser(n: int, scale: float, freedom: float) -> float:
    return float(-n * (betaln(0.5, freedom / 2) + np.log(scale * np.sqrt(freedom))))


def multiplicative_normaliser(data: Array, shape: float) -> float:
    return float(np.sum(shape * np.log(shape) - gammaln(shape) + (shape - 1) * np.log(data)))
