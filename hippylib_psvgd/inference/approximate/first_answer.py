"""The Laplace approximation as a result, and as the least that a run cut short returns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...common import Columns, remark
from ..estimate.draws import Draws
from ..estimate.groups import MOST_GROUPS
from ..estimate.pareto import pareto_k
from ..posterior import Posterior
from ..state import Outcome, Settings, Weighing
from ..subspace.approximation import Approximation
from .distance import Distance, laplace_moments
from .gaussian_check import gaussian_draws, main_gaussian, unsolved_draws

_FEWEST_KEPT, _MOST_KEPT, _KEPT_ENTRIES = 256, 1024, 2**22
"""Draws take long on a fine mesh, and `expectation` may solve a slow model at each."""
_NOTICEABLE = 0.1


def has_first_answer(posterior: Posterior) -> bool:
    """With hyperparameters, even short chains do better than a Gaussian."""
    return not posterior.problem.has_hyperparameters


def laplace_outcome(
    posterior: Posterior, settings: Settings, laplace: Approximation, distance: Distance | None
) -> Outcome:
    """Return the approximation itself, with its `distance` as the error. It makes no solve."""
    gaussian, n = main_gaussian(laplace), settings.n_particles
    draws = Draws.empty(posterior, MOST_GROUPS, gaussian)
    cheap = min(_MOST_KEPT, _KEPT_ENTRIES // posterior.grid.dimension, settings.max_evaluations)
    wanted = max(_FEWEST_KEPT, cheap, n)
    for sweep in range(min(-(-wanted // MOST_GROUPS), len(draws.points))):
        draws.add(unsolved_draws(posterior, laplace, sweep))
    # In mirrored pairs their mean is the MAP point, where a run that starts from them begins.
    half = gaussian_draws(posterior, laplace, (n + 1) // 2, "particles")
    particles = np.repeat(half, 2, axis=0)
    particles[1::2] = 2 * gaussian.mean() - half
    moments, weighing = laplace_moments(posterior, laplace, distance), Weighing(0, 0.0)
    if distance is None:
        problem = "No draws could be weighed, so the Laplace approximation's error is not known."
    else:
        weighing = Weighing(len(distance.log_weights), distance.effective_draws())
        problem = _too_far(*moments.relative_errors(posterior.grid), settings.tolerance)
    return Outcome(
        particles[:n],
        gaussian,
        moments,
        draws,
        exact=False,
        controlled=True,
        problems=[remark("laplace" if distance else "budget", problem)] if problem else [],
        draw_bias=distance.departure if distance else np.inf,
        laplace=weighing,
        pareto_k=pareto_k(distance.log_weights) if distance else None,
    )


def _too_far(mean_error: float, variance_error: float, tolerance: float) -> str:
    if mean_error <= tolerance and variance_error <= tolerance:
        return ""
    return (
        f"As far as the weighed draws can tell, the posterior may be {mean_error:.2g} standard "
        f"deviations from the Laplace approximation in its mean, and {variance_error:.1%} in its "
        f"variance; the tolerance is {tolerance:g}."
    )


def drawn_towards(posterior: Posterior, outcome: Outcome, laplace: Approximation) -> Outcome:
    """Shrink the moments of short chains towards the Laplace approximation's.

    With e their error and g the gap between the two, each in the 2-norm, the share e²/g² of the gap
    is noise, and is taken off (James and Stein). Short chains share a bias from their start, as
    large as their scatter, so e is two standard errors.
    """
    own, other = outcome.moments, laplace_moments(posterior, laplace, None)

    def shrunk(value: Columns, error: Columns, goal: Columns) -> tuple[Columns, Columns, float]:
        noise, gap = posterior.grid.sum([np.sum((2 * error) ** 2), np.sum((goal - value) ** 2)])
        share = float(noise / gap) if noise < gap else 1.0
        return value + share * (goal - value), np.maximum(error, share * abs(goal - value)), share

    mean, mean_error, of_mean = shrunk(own.mean, own.mean_error, other.mean)
    variance, variance_error, of_variance = shrunk(own.variance, own.variance_error, other.variance)
    moments = replace(
        own, mean=mean, variance=variance, mean_error=mean_error, variance_error=variance_error
    )
    note = (
        f"The draws are few, so the mean was moved {of_mean:.0%} of the way to the Laplace "
        f"approximation's, and the variance {of_variance:.0%}."
    )
    notes = [remark("budget", note)] * (max(of_mean, of_variance) > _NOTICEABLE)
    return replace(outcome, moments=moments, notes=outcome.notes + notes)
