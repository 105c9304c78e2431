"""Figures that say how far draws are from the posterior."""

from __future__ import annotations

import numpy as np

from ...common import Array
from .draws import Draws, split_trace


def stein_discrepancy(draws: Draws) -> float:
    """Return a polynomial Stein discrepancy.

    For each standardised coefficient x with score s, and Hermite polynomial h up to degree three,
    the posterior mean of h(x) s + h'(x) is zero. This is the root mean square of the sample means.
    """
    _, x, s = split_trace(draws.kept_trace())
    if x.shape[-1] == 0:
        return 0.0
    terms = [
        s,
        x * s + 1,
        ((x**2 - 1) * s + 2 * x) / np.sqrt(2),
        ((x**3 - 3 * x) * s + 3 * (x**2 - 1)) / np.sqrt(6),
    ]
    overall = np.dstack(terms).mean(axis=(0, 1))
    return float(np.sqrt(np.mean(overall**2)))


def true_errors(
    mean: Array, variance: Array, exact_mean: Array, exact_variance: Array
) -> dict[str, float]:
    """Return the mean's error in standard deviations, and the variance's relative error."""
    return {
        "mean": float(np.linalg.norm(mean - exact_mean) / np.sqrt(exact_variance.sum())),
        "variance": float(
            np.linalg.norm(variance - exact_variance) / np.linalg.norm(exact_variance)
        ),
    }
