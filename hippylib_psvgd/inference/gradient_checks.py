"""Whether the gradient belongs to the log-likelihood: at the start, and at the posterior."""

from __future__ import annotations

import numpy as np

from ..common import Array, Columns
from .posterior import Ensemble, Posterior

GRADIENT_SOUND, GRADIENT_WRONG = 0.005, 0.05
"""Relative errors. Even a stock hIPPYlib gradient has some: its form gets another quadrature."""
NOT_REPEATABLE = "the log-likelihood differs between two calls at the same point"
_DIFFERENCE_STEPS = 1e-4, 1e-6, 1e-2, 1e-8
"""In prior standard deviations; the likeliest to serve comes first."""
_TOLERATED_BIAS = 0.02
"""In posterior standard deviations, along the worst direction."""
_MOST_HALVINGS = 7
_LONGEST_SEGMENT = 0.5
_FAULTY_SHARE = 0.25
"""An inexact gradient is at fault on most segments; a kink, which does no harm, on a few."""


def unexplained_rise(posterior: Posterior, start: Ensemble, end: Ensemble) -> Array:
    """Return the rise in log-likelihood that the ends' gradients leave out: 0 if quadratic."""
    slopes = posterior.grid.dots(start.gradients + end.gradients, end.points - start.points)
    with np.errstate(invalid="ignore"):
        return np.asarray(end.log_likelihood - start.log_likelihood - slopes / 2)


def roughness(
    posterior: Posterior, ways: Columns, step_size: float, chains: Ensemble, tolerance: float
) -> str | None:
    """Return the reason, if there is one, why Stein's identity cannot hold where the chains are.

    Along a short segment, the mean of the slopes at its ends gives the rise in log-likelihood, to
    third order. Each segment that misses is halved, and the worse half kept. The miss soon vanishes
    for a smooth density; it only halves for a wrong gradient; and it stays at a jump. The segments
    point along `ways`, which are about as long as the posterior is wide.
    """
    first_length = length = min(step_size, _LONGEST_SEGMENT)
    n, bias = len(chains), min(_TOLERATED_BIAS, 2 * tolerance)
    left, right = chains, posterior.evaluate(chains.points + length * ways, precondition=False)
    misses = np.abs(unexplained_rise(posterior, left, right))
    for halving in range(_MOST_HALVINGS + 1):
        suspect = np.isfinite(misses) & (misses > bias * length)  # The paths count the walls.
        if not suspect.any():
            return None
        left, right, misses = left[suspect], right[suspect], misses[suspect]
        if halving == _MOST_HALVINGS:
            break
        middle = posterior.evaluate((left.points + right.points) / 2, precondition=False)
        halves = [
            np.abs(unexplained_rise(posterior, *ends)) for ends in ((left, middle), (middle, right))
        ]
        first = halves[0] >= halves[1]
        left, right = _either(first, left, middle), _either(first, middle, right)
        misses, length = np.maximum(*halves), length / 2
    if (jitter := _jitter(posterior, left)) > np.median(misses) / 4:
        return f"{NOT_REPEATABLE}, by about {jitter:.2g}"
    if len(misses) >= _FAULTY_SHARE * n and np.median(misses) < first_length:
        return (
            f"the gradient is off by {np.median(misses) / length:.2g} per posterior standard "
            "deviation (a missing term, or a loose solver tolerance)"
        )
    if misses.sum() > 0.5 * bias * n * first_length:
        return "the log-likelihood has jumps that its gradient does not show"
    return None


def _jitter(posterior: Posterior, solved: Ensemble) -> float:
    """Return how far the log-likelihood is from its earlier values, at a few solved points."""
    few = solved[: int(min(8, posterior.budget - posterior.n_evaluations))]
    if len(few) == 0:
        return 0.0
    gaps = posterior.evaluate(few.points, precondition=False).log_likelihood - few.log_likelihood
    return float(np.abs(gaps[np.isfinite(gaps)]).max(initial=0.0))


def jitter_behind(posterior: Posterior, ensemble: Ensemble, error: float) -> float | None:
    """Return the log-likelihood's jitter, if that accounts for a `gradient_error` at these."""
    if error <= GRADIENT_SOUND:
        return None
    best = ensemble[np.full(4, np.argmax(ensemble.log_likelihood))]
    slope = np.sqrt(posterior.grid.dots(best.gradients, best.preconditioned)[0])
    jitter = _jitter(posterior, best[:1]) and _jitter(posterior, best)
    return jitter if jitter / max(_DIFFERENCE_STEPS) > error * slope / 4 else None


def _either(mask: np.ndarray, chosen: Ensemble, other: Ensemble) -> Ensemble:
    return Ensemble(
        np.where(mask[:, None], chosen.points, other.points),
        np.where(mask, chosen.log_likelihood, other.log_likelihood),
        np.where(mask[:, None], chosen.gradients, other.gradients),
        np.empty((len(mask), 0, chosen.points.shape[1])),
    )


def gradient_error(posterior: Posterior, ensemble: Ensemble) -> float | None:
    """Return the gradient's relative error against central differences; None if that fails.

    It is taken at the best particle, which is on the right side of any wall. A large error is
    confirmed at the next best, for one point may lie at a kink.
    """
    errors = []
    for row in np.argsort(-ensemble.log_likelihood, kind="stable")[:2]:
        errors += _errors_at(posterior, ensemble[[row]])
        if errors and min(errors) <= GRADIENT_WRONG:
            break
    return min(errors, default=None)


def _errors_at(posterior: Posterior, here: Ensemble) -> list[float]:
    """Return the error for each usable step, along a prior draw and the gradient itself."""
    grid, errors = posterior.grid, []
    steepness = np.sqrt(max(grid.dots(here.gradients, here.preconditioned)[0], 0.0))
    directions = np.vstack(
        [posterior.draw(1, "gradient check"), here.preconditioned / (steepness or 1)]
    )
    slopes = grid.inner(directions, here.gradients)[:, 0]
    for step in _DIFFERENCE_STEPS:
        if posterior.n_evaluations + 4 > posterior.budget:
            break
        probes = here.points + step * np.vstack([directions, -directions])
        values = posterior.evaluate(probes, precondition=False).log_likelihood
        if np.isfinite(values).all():
            differences = (values[:2] - values[2:]) / (2 * step)
            scale = float(np.max([np.linalg.norm(differences), np.linalg.norm(slopes), 1e-3]))
            # A step that drowns in rounding shows nothing either way.
            if 1e-16 * np.abs(values).max() / step < 0.1 * GRADIENT_SOUND * scale:
                errors.append(float(np.linalg.norm(differences - slopes) / scale))
        if errors and errors[-1] < 0.2 * GRADIENT_SOUND:
            break
    return errors
