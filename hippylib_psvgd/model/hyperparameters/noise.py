"""An unknown factor s on the noise's deviation, integrated out of the likelihood.

With n observations and the misfit Φ = χ²/2 at the stated noise, the likelihood becomes
∫ p(s) s⁻ⁿ exp(-Φ/s²) ds. Like exp(-Φ), it leaves out the normalising constant at the stated noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit, logit, logsumexp

from ...common import Array, InputError
from ..protocol import Rung, Target
from ..wrapper import Wrapper
from .factors import Conditional, first_guess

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


class NoiseFactor:
    """The integral over s, by a trapezoid rule whose nodes do not depend on Φ.

    The likelihood is thus smooth, and its gradient is exact for it.
    """

    def __init__(self, prior: Any, n_observations: int) -> None:
        self.prior, self.n_observations = prior, n_observations
        self._factors, log_weights = _quadrature(prior, n_observations)
        self._precisions = self._factors**-2.0
        self._log_weights = log_weights - n_observations * np.log(self._factors)
        beyond = prior.cdf(self._factors[0]) + prior.sf(self._factors[-1])
        self.log_mass = float(np.log1p(-beyond)) if beyond > OUT_OF_REACH else 0.0
        """Of the prior among the nodes. `given` leaves it out, as stored log-likelihoods do."""

    def given(self, misfit: float) -> tuple[float, float]:
        """Return the log-likelihood, and E[s⁻² | Φ], which is minus its derivative in Φ."""
        if not np.isfinite(misfit):
            return (-np.inf if misfit == np.inf else np.nan), np.nan
        log_likelihood, nodes, weights = self._law(misfit)
        return log_likelihood, float(weights @ self._precisions[nodes])

    def misfit_at(self, log_likelihood: float) -> float:
        """Invert `given`, so that a stored log-likelihood tells the misfit without a solve."""

        def excess(log_misfit: float) -> float:
            return self._law(np.exp(log_misfit))[0] - log_likelihood

        low, high = -4 * REACH, 10 * REACH
        if not np.isfinite(log_likelihood) or excess(high) > 0:
            return np.nan
        return 0.0 if excess(low) <= 0 else float(np.exp(brentq(excess, low, high)))

    def misfits_at(self, log_likelihoods: Array) -> Array:
        """Do the same for many, by interpolation between the least and the largest."""
        ends = np.array([self.misfit_at(each(log_likelihoods)) for each in (np.min, np.max)])
        if not ends[0] > (1 + 1e-6) * ends[1] > 0:
            return np.array([self.misfit_at(each) for each in log_likelihoods])
        misfits = np.geomspace(ends[0], ends[1], INTERPOLATION_NODES)
        known = [self._law(misfit)[0] for misfit in misfits]
        return np.exp(CubicSpline(known, np.log(misfits))(log_likelihoods))

    def conditional(self, misfits: Array, streams: Sequence[np.random.Generator]) -> Conditional:
        found = np.full((len(misfits), 3), np.nan)
        for misfit, row, stream in zip(misfits, found, streams, strict=True):
            if np.isfinite(misfit):
                _, nodes, weights = self._law(misfit)
                factors = self._factors[nodes]
                mean = weights @ factors
                draw = np.interp(stream.random(), np.cumsum(weights) - weights / 2, factors)
                row[:] = mean, weights @ (factors - mean) ** 2, draw
        return Conditional(*found.T)

    def _law(self, misfit: float) -> tuple[float, Array, Array]:
        """Return the log-likelihood, the nodes that matter, and their probabilities given Φ."""
        with np.errstate(over="ignore", invalid="ignore"):
            terms = self._log_weights - misfit * self._precisions
            largest = terms.max()
            nodes = np.flatnonzero(terms >= largest - UNDERFLOW)
            weights = np.exp(terms[nodes] - largest)
        return float(largest + np.log(weights.sum())), nodes, weights / weights.sum()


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


def observation_count(target: Target) -> int:
    if not target.likelihood.n_observations:
        raise InputError(
            "an unknown noise needs a misfit that is half a sum of squared standardised "
            "residuals, and their number. Give an ArrayModel n_observations, and a hIPPYlib "
            "model a DiscreteStateObservation, or a MisfitTD or MultiStateMisfit of those."
        )
    return target.likelihood.n_observations


def check_sum_of_squares(log_likelihoods: Array) -> None:
    if np.any(log_likelihoods > 0):
        raise InputError(
            f"the log-likelihood is {np.nanmax(log_likelihoods):g} at one point, so it is not "
            "-χ²/2. For an unknown noise, leave out its normalising constant."
        )


class UnknownNoise(Wrapper):
    """One factor for all of a target's observations."""

    def __init__(self, inner: Target, prior: Any) -> None:
        super().__init__(inner, "unknown noise")
        self.factor = NoiseFactor(prior, observation_count(inner))
        self.log_offset += self.factor.log_mass
        self.n_observations = self.noise_law = None  # The log-likelihood is no longer -χ²/2.
        self.observations = (stated := inner.likelihood.observations) and stated.under(self._law)
        self._weighed_at: Array | None = None
        self._weight = np.nan

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        stated, gradients = self.inner.likelihood.evaluate(points)
        check_sum_of_squares(stated)
        values, weights = np.reshape([self.factor.given(-each) for each in stated], (-1, 2)).T
        if len(points):
            self._weighed_at, self._weight = points[-1].copy(), weights[-1]
        with np.errstate(all="ignore"):
            return values, gradients * weights[:, None]

    def _law(self, residuals: Array) -> tuple[Array, Array]:
        found = [self.factor.given(0.5 * each @ each) for each in residuals]
        values, weights = np.reshape(found, (-1, 2)).T
        return values, np.broadcast_to(weights[:, None], residuals.shape)

    def coarse_levels(self) -> list[Rung]:
        if self.observations is None:
            return super().coarse_levels()
        return self.inner.likelihood.coarse_levels()

    def curvature(self, point: Array, directions: Array) -> Array:
        # The term that is left out, -Var[s⁻² | Φ] ∇Φ ∇Φᵀ, is negative.
        return self._weight_at(point) * self.inner.likelihood.curvature(point, directions)

    def residuals(self, point: Array) -> Array | None:
        stated = self.inner.likelihood.residuals(point)
        if stated is None:
            return None
        return stated * self.factor.given(0.5 * stated @ stated)[1] ** 0.5

    def noise(
        self, points: Array, log_likelihoods: Array | None, streams: Sequence[np.random.Generator]
    ) -> dict[str, Conditional]:
        if log_likelihoods is None:
            misfits = -self.inner.likelihood.evaluate(points)[0]
        else:
            misfits = self.factor.misfits_at(log_likelihoods)
        return {"noise": self.factor.conditional(misfits, streams)}

    def _weight_at(self, point: Array) -> float:
        """A solve here is the one that the curvature needs, and is charged for, in any case."""
        moved = self._weighed_at is None or not np.array_equal(point, self._weighed_at)
        if self.space.sum(int(moved)):
            self.evaluate(point[None])
        return self._weight
