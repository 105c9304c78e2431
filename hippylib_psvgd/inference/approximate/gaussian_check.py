"""Test whether the posterior is its Laplace approximation, and if so draw from that for nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Columns
from ..estimate.draws import Draws
from ..estimate.groups import MOST_GROUPS
from ..estimate.moments import estimate_moments
from ..estimate.pareto import has_heavy_tail, pareto_k
from ..estimate.sums import Sums
from ..evidence import Bridge
from ..gradient_checks import unexplained_rise
from ..posterior import Ensemble, Posterior
from ..state import Outcome, Settings, summed
from ..subspace.approximation import Approximation
from ..subspace.gaussian import Gaussian, Located

TAIL_RADIUS = 2.5
"""Draws stretched this much meet a wall or a bend that holds a thousandth of the mass."""
MOST_DRAWS = 2048
_TOLERATED_DEPARTURE = 0.02
"""In standard deviations, along the worst direction. It allows for eigenvalues left out."""


@dataclass(frozen=True)
class GaussianCheck:
    """Weighted draws from a Gaussian that passed."""

    laplace: Approximation
    ensemble: Ensemble
    sums: Sums
    departure: float

    @property
    def gaussian(self) -> Gaussian:
        return main_gaussian(self.laplace)

    def error(self, posterior: Posterior) -> float:
        moments = estimate_moments(posterior, self.gaussian, self.sums)
        return max(moments.relative_errors(posterior.grid))

    def outcome(self, posterior: Posterior, settings: Settings) -> Outcome:
        gaussian = self.gaussian
        draws = Draws.empty(posterior, MOST_GROUPS, gaussian)
        for sweep in range(len(draws.points)):
            draws.add(unsolved_draws(posterior, self.laplace, sweep))
        moments = estimate_moments(posterior, gaussian, self.sums)
        log_weights = gaussian.locate(posterior.grid, self.ensemble).log_weights()
        return Outcome(
            self.ensemble.points,
            gaussian,
            moments,
            draws,
            exact=True,
            controlled=True,
            problems=[],
            draw_bias=self.departure,
            sums=self.sums,
            bridge=Bridge(posterior, self.laplace, self.ensemble[[0]], log_weights),
            map_point=gaussian.mean(),
            pareto_k=pareto_k(log_weights),
        )


def unsolved_draws(posterior: Posterior, laplace: Approximation, sweep: int) -> Located:
    """Return draws with the log-likelihood and the gradient that the Gaussian implies."""
    gaussian = main_gaussian(laplace)
    points = gaussian_draws(posterior, laplace, MOST_GROUPS, "Gaussian draws", sweep)
    w = gaussian.subspace.project(posterior.grid, points)
    unused = points[:, :0]
    ensemble = Ensemble(points, laplace.log_density(w), unused, unused)
    gradients = w - (w - gaussian.centre) / gaussian.variances
    return Located(gaussian, ensemble, w, gradients, np.zeros_like(points))


def main_gaussian(laplace: Approximation) -> Gaussian:
    return Gaussian.of(laplace.subspace, laplace.main.centre, laplace.main.scales**2)


def gaussian_draws(
    posterior: Posterior, laplace: Approximation, n: int, *purpose: str | int
) -> Columns:
    noise = posterior.draw(n, *purpose)  # type: ignore[arg-type]
    return laplace.draws(posterior.grid, noise, np.zeros(n, int))


def check_gaussian(
    posterior: Posterior,
    settings: Settings,
    laplace: Approximation,
    map_point: Ensemble,
    first: Ensemble,
) -> GaussianCheck | None:
    """Return the evidence if the posterior is this Gaussian, given a few `first` draws from it.

    The log-likelihood must be quadratic, far into the tails, with its own gradient; the scores must
    be the Gaussian's; and the moments from the weighted draws must meet the tolerance.
    """
    grid, gaussian, tolerance = posterior.grid, main_gaussian(laplace), settings.tolerance
    n = max(settings.n_particles, 2 * MOST_GROUPS, int(np.ceil(2 / tolerance)))
    limit = min(tolerance, _TOLERATED_DEPARTURE)

    def is_quadratic(points: Ensemble, radius: float = 1.0) -> bool:
        rises = unexplained_rise(posterior, map_point, points)
        return bool(np.sqrt(np.mean(rises**2)) <= limit * radius**2)

    if settings.quantities or n > max(MOST_DRAWS, settings.n_particles) or not is_quadratic(first):
        return None
    ways = gaussian_draws(posterior, laplace, MOST_GROUPS, "tails") - map_point.points
    if not is_quadratic(posterior.evaluate(map_point.points + TAIL_RADIUS * ways), TAIL_RADIUS):
        return None
    ensemble = posterior.evaluate(gaussian_draws(posterior, laplace, n, "Gaussian check"))
    if not is_quadratic(ensemble):
        return None
    here = gaussian.locate(grid, ensemble)
    few = here.residual[: 4 * MOST_GROUPS]
    white = gaussian.rescale(grid, few, -0.5)
    gram = grid.inner(white, posterior.precision(white)) / len(few)
    departure = float(np.sqrt(max(np.linalg.eigvalsh((gram + gram.T) / 2)[-1], 0.0)))
    if departure > min(2 * tolerance, _TOLERATED_DEPARTURE):
        return None
    if has_heavy_tail(log_weights := here.log_weights()):
        return None
    weights = np.exp(log_weights - log_weights.mean())
    laplace = Approximation.of(gaussian, float(log_weights.mean() + np.log(weights.mean())))
    sums = summed(posterior, here, weights / weights.mean())
    check = GaussianCheck(laplace, ensemble[: settings.n_particles], sums, departure)
    return check if check.error(posterior) <= tolerance else None
