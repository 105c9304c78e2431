"""How far the posterior is from its Laplace approximation, by weighed draws from that.

Let x be a point less the MAP point, and r the approximation's covariance Σ times the gradient of
log(posterior / approximation). By Stein's identity the posterior has E x = E r and E x² - diag Σ =
E x r. Those averages have the noise of r, and so none where the approximation is exact.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ..estimate.groups import MOST_GROUPS
from ..estimate.marginals import MarginalControls
from ..estimate.moments import Moments, estimate_moments
from ..estimate.sums import Sums, Tally
from ..posterior import Ensemble, Posterior
from ..subspace.approximation import Approximation
from ..subspace.gaussian import Gaussian, Located
from .gaussian_check import main_gaussian, unsolved_draws

_NODES = np.linspace(-7.0, 7.0, 281)
"""In standard deviations. The rule is exact for a smooth map, and misses a step by 1% of it."""
_MIN_EFFECTIVE_SHARE = 0.25
"""Weights are tempered until they leave this share of the draws, lest one draw decide alone."""
_MOST_FOR_DEPARTURE, _SWEEPS_FOR_MOMENTS = 256, 16


@dataclass(frozen=True)
class Distance:
    mean: Columns
    variance: Columns
    """The approximation's own."""
    mean_gap: Columns
    variance_gap: Columns
    """All are pointwise and in the user's variables. The gaps include their own noise."""
    departure: float
    """The root mean square of r along the worst direction, in standard deviations."""
    log_weights: Array

    def effective_draws(self) -> float:
        return _effective(self.log_weights)


def laplace_moments(
    posterior: Posterior, laplace: Approximation, distance: Distance | None
) -> Moments:
    """Return the Gaussian's moments in the user's variables. Their errors are its `distance`."""
    if distance is None:
        unknown = np.full(posterior.grid.width, np.inf)
        return replace(_own_moments(posterior, laplace), mean_error=unknown, variance_error=unknown)
    mean, variance = distance.mean, distance.variance
    # However well the draws agree, a region with this much of the mass may have gone unseen.
    unseen = 1 / len(distance.log_weights)
    mean_error = np.hypot(distance.mean_gap, unseen * np.sqrt(variance))
    return Moments(mean, variance, mean_error, np.hypot(distance.variance_gap, unseen * variance))


def distance_of(posterior: Posterior, laplace: Approximation, draws: Ensemble) -> Distance | None:
    """Weigh solved draws from `laplace`, with no further solve. None if nearly all have failed."""
    if np.count_nonzero(~draws.failed) < 2:
        return None
    gaussian = main_gaussian(laplace)
    with posterior.timed("moments"), np.errstate(all="ignore"):
        here = gaussian.locate(posterior.grid, draws)
        log_weights = here.log_weights()
        weights = _tempered(log_weights)
        own, is_scaled = _own_moments(posterior, laplace), posterior.problem.to_user.scaling
        mean, variance, gaps = own.mean, own.variance, [own.mean_error, own.variance_error]
        if not is_scaled:
            gaps = [_size_of_mean(weights, each) for each in _stein_terms(posterior, here, mean)]
        if is_scaled or draws.failed.any():  # Stein's identity sees no wall, but the weights do.
            offsets = posterior.in_user_variables(draws.points) - mean
            shares, terms = weights - 1 / len(draws), (offsets, offsets**2 - variance)
            gaps = [
                np.sqrt(gap**2 + (shares @ each) ** 2 + shares**2 @ each**2)
                for gap, each in zip(gaps, terms, strict=True)
            ]
        unknown = posterior.prior_variance[1] / gaussian.pointwise_variance(posterior) * variance
        variance_gap = np.hypot(gaps[1], np.nan_to_num(unknown))
        departure = _departure(posterior, here[~draws.failed][:_MOST_FOR_DEPARTURE])
    return Distance(mean, variance, gaps[0], variance_gap, departure, log_weights)


def _own_moments(posterior: Posterior, laplace: Approximation) -> Moments:
    """They are exact, unless hyperparameters mix the entries: draws then estimate them."""
    gaussian = main_gaussian(laplace)
    if not posterior.problem.to_user.scaling:
        return Moments(*_mapped_moments(posterior, gaussian), *np.zeros((2, posterior.grid.width)))
    sums = Sums.empty(posterior, MOST_GROUPS, gaussian)
    tally = Tally(posterior, gaussian, sums, MOST_GROUPS)
    for sweep in range(_SWEEPS_FOR_MOMENTS):
        draws = unsolved_draws(posterior, laplace, sweep)
        tally.visit(np.arange(MOST_GROUPS), draws, np.ones(MOST_GROUPS))
    return estimate_moments(posterior, gaussian, sums.plus(tally))


def _mapped_moments(posterior: Posterior, gaussian: Gaussian) -> tuple[Columns, Columns]:
    centre, variance = gaussian.mean(), np.maximum(gaussian.pointwise_variance(posterior), 0.0)
    origin = posterior.in_user_variables(centre[None])[0]
    if not posterior.changes_variables:
        return origin, variance
    first, second = np.zeros((2, len(centre)))
    density = np.exp(-(_NODES**2) / 2)
    for node, weight in zip(_NODES, density / density.sum(), strict=True):
        values = posterior.in_user_variables((centre + node * np.sqrt(variance))[None])[0] - origin
        first, second = first + weight * values, second + weight * values**2
    return origin + first, np.maximum(second - first**2, 0.0)


def _stein_terms(posterior: Posterior, here: Located, mean: Columns) -> tuple[Columns, Columns]:
    """Return terms whose posterior means are what the Gaussian lacks of the two moments."""
    centre = here.gaussian.mean()
    offsets = here.ensemble.points - centre
    if not posterior.changes_variables:
        return here.residual, here.residual * offsets
    controls = MarginalControls(posterior, here.gaussian)
    pairs = zip(controls(offsets, 0 * offsets), controls(offsets, here.residual), strict=True)
    first, second = (without - given for without, given in pairs)
    return first, second - 2 * (mean - posterior.in_user_variables(centre[None])[0]) * first


def _size_of_mean(weights: Array, terms: Columns) -> Columns:
    """Return the size of the weighted mean, widened by its standard error."""
    mean = weights @ terms
    return np.sqrt(mean**2 + weights**2 @ (terms - mean) ** 2)


def _departure(posterior: Posterior, here: Located) -> float:
    white = here.gaussian.rescale(posterior.grid, here.residual, -0.5)
    gram = posterior.grid.inner(white, posterior.precision(white)) / len(here)
    if not np.isfinite(gram).all():
        return np.inf
    return float(np.sqrt(max(np.linalg.eigvalsh((gram + gram.T) / 2)[-1], 0.0)))


def _tempered(log_weights: Array) -> Array:
    wanted = _MIN_EFFECTIVE_SHARE * np.isfinite(log_weights).sum()
    while _effective(log_weights) < wanted:
        log_weights = 0.8 * log_weights
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _effective(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))
