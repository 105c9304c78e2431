"""An unknown factor s on the noise's deviation, integrated out of the likelihood.

For n Gaussian observations with the misfit Φ = χ²/2 at the stated noise, the likelihood becomes
∫ p(s) s⁻ⁿ exp(-Φ/s²) ds. Like exp(-Φ), it leaves out the normalising constant at the stated noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit, logit, logsumexp

from ..common import Array
from .failures import note_failure
from .hyperpriors import first_guess

NODES_PER_DEVIATION = 3
"""Of log s given Φ. One would do, but a light-tailed prior at odds with the data narrows it."""
NODES_PER_QUARTILE = 8
REACH = 23.0
"""The nodes go to e²³ = 10¹⁰ times the first guess, and as close to the ends of the support."""
OUT_OF_REACH = 1e-3
"""A prior's mass beyond the nodes counts for the evidence, if it is more than this."""
MOST_NODES = 200_000
INTERPOLATION_NODES = 200
UNDERFLOW = 40.0
"""A term this far below the largest, in its logarithm, is lost to rounding."""
_NODES_AT_ONCE = 32
NOT_A_SUM_OF_SQUARES = (
    "the log-likelihood is above zero at one point, so it is not -χ²/2. For an unknown noise, "
    "leave out its normalising constant"
)


@dataclass(frozen=True)
class FactorLaw:
    """The integral over s, and the law of s at the nodes that matter."""

    log_likelihood: float
    factors: Array
    probabilities: Array

    def figures(self, random: np.random.Generator) -> tuple[Any, ...]:
        """Return the mean, the variance and a draw."""
        factors, shares = self.factors, self.probabilities
        mean = shares @ factors
        draw = np.interp(random.random(), np.cumsum(shares) - shares / 2, factors)
        return mean, shares @ (factors - mean) ** 2, draw


class NoiseFactor:
    """The integral over s, by a trapezoid rule whose nodes do not depend on the predictions.

    The likelihood is thus smooth, and its gradient is exact for it. `log_volume` maps log s to
    what the noise's normalising constant gains.
    """

    def __init__(self, prior: Any, count: int, log_volume: Callable[[Array], Array]) -> None:
        self._factors, log_weights = _quadrature(prior, count)
        self._precisions = self._factors**-2.0
        self._log_weights = log_weights + log_volume(np.log(self._factors))
        beyond = prior.cdf(self._factors[0]) + prior.sf(self._factors[-1])
        self.log_mass = float(np.log1p(-beyond)) if beyond > OUT_OF_REACH else 0.0
        """Of the prior among the nodes. `law` leaves it out, as stored log-likelihoods do."""

    def law(self, cost: float | Callable[[Array], Array]) -> FactorLaw:
        """The cost is Φ, for Φ/s²; or a function of a column of values of 1/s²."""
        nodes: Any = slice(None)
        with np.errstate(all="ignore"):
            if callable(cost):
                nodes = self._nodes_that_matter(cost)
                terms = self._log_weights[nodes] - cost(self._precisions[nodes, None])
            else:
                terms = self._log_weights - cost * self._precisions
                if cost < 0:
                    note_failure(ValueError(NOT_A_SUM_OF_SQUARES))
                    terms[:] = np.nan
            if not np.isfinite(largest := terms.max()):
                return FactorLaw(largest, np.full(1, np.nan), np.ones(1))
            kept = np.flatnonzero(terms >= largest - UNDERFLOW)
            weights = np.exp(terms[kept] - largest)
        total = weights.sum()
        return FactorLaw(largest + np.log(total), self._factors[nodes][kept], weights / total)

    def _nodes_that_matter(self, cost: Callable[[Array], Array]) -> Array:
        """Close in on the integrand's one peak, since each node takes a sum over the residuals."""
        nodes, before = np.arange(len(self._factors)), np.inf
        while (stride := len(nodes) // _NODES_AT_ONCE) > 2 and len(nodes) < before / 2:
            few, before = nodes[::stride], len(nodes)
            terms = self._log_weights[few] - cost(self._precisions[few, None])
            high = np.flatnonzero(~(terms < terms.max() - UNDERFLOW))
            nodes = nodes[max(high[0] - 1, 0) * stride : (high[-1] + 1) * stride + 1]
        return nodes

    def misfits_at(self, log_likelihoods: Array) -> Array:
        """Invert `law`, so that stored log-likelihoods tell their Φ without a solve."""
        ends = np.array([self._misfit_at(each(log_likelihoods)) for each in (np.min, np.max)])
        if not ends[0] > (1 + 1e-6) * ends[1] > 0:
            return np.array([self._misfit_at(each) for each in log_likelihoods])
        misfits = np.geomspace(ends[0], ends[1], INTERPOLATION_NODES)
        known = [self.law(misfit).log_likelihood for misfit in misfits]
        return np.exp(CubicSpline(known, np.log(misfits))(log_likelihoods))

    def _misfit_at(self, log_likelihood: float) -> float:
        def excess(log_misfit: float) -> float:
            return self.law(np.exp(log_misfit)).log_likelihood - log_likelihood

        low, high = -4 * REACH, 10 * REACH
        if not np.isfinite(log_likelihood) or excess(high) > 0:
            return np.nan
        return 0.0 if excess(low) <= 0 else float(np.exp(brentq(excess, low, high)))


def _quadrature(prior: Any, n_observations: int) -> tuple[Array, Array]:
    """Return values of s and the logarithms of their prior weights.

    They are evenly spaced in log(s - low) - log(high - s). That crowds them at the ends of a
    bounded prior, where s piles up if the data would have it beyond.
    """
    low, high = max(float(prior.support()[0]), 0.0), float(prior.support()[1])
    with np.errstate(all="ignore"):
        marks = np.append(prior.ppf([0.25, 0.5, 0.75]), first_guess(prior)) - low
        *quartiles, guess = np.log(marks) if np.isinf(high) else logit(marks / (high - low))
        gaps = np.diff(quartiles)
    step = min(
        (2 * n_observations) ** -0.5 / NODES_PER_DEVIATION,
        gaps.min(where=np.isfinite(gaps), initial=np.inf) / NODES_PER_QUARTILE,
    )
    reach = min(REACH, step * MOST_NODES / 2)
    to_median = np.clip(quartiles[1] - guess, -reach, reach)
    even = guess + np.arange(min(to_median, 0) - reach, max(to_median, 0) + reach, step)
    if np.isinf(high):
        factors, widths = low + np.exp(even), np.exp(even)
    else:
        factors, widths = low + (high - low) * expit(even), expit(even) * expit(-even)
    with np.errstate(all="ignore"):
        log_weights = prior.logpdf(factors) + np.log(widths)
    usable = np.isfinite(log_weights)
    return factors[usable], log_weights[usable] - logsumexp(log_weights[usable])
