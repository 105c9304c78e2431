"""Control variates for the moments of entries that are mapped one by one.

An entry is φ(z), with z its Gaussian variable, standardised, and s the score of z. If g solves
g′ - z g = φ - E φ for a standard normal z, then g′ + g s has posterior mean zero, and it is φ less
a constant wherever the entry's posterior is the Gaussian's. So an entry that no datum touches has
no noise, however skewed the map.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...common import Array, Columns
from ..posterior import Posterior
from ..subspace.gaussian import Gaussian

NODES = np.linspace(-7.0, 7.0, 57)
_SPACING = NODES[1] - NODES[0]


class MarginalControls:
    count = 2

    def __init__(self, posterior: Posterior, gaussian: Gaussian) -> None:
        variance, mean = gaussian.pointwise_variance(posterior), gaussian.mean()
        self._deviation = np.sqrt(np.maximum(variance, 1e-300))
        with np.errstate(all="ignore"):
            values = posterior.in_user_variables(mean + NODES[:, None] * self._deviation)
            self._solutions = SteinSolutions(values - values[len(values) // 2])

    def __call__(self, offsets: Columns, scores: Columns) -> list[Columns]:
        """Take points less the Gaussian's mean, and their scores times its covariance."""
        solutions = self._solutions(offsets / self._deviation)
        return [slope + g * scores / self._deviation for g, slope in solutions]


class SteinSolutions:
    """The g of φ and that of φ², given columns of φ's values at the `NODES`.

    g is a cubic between nodes. A control's mean is zero for any g, so its errors add only noise.
    """

    def __init__(self, values: Array) -> None:
        self._tables = [
            np.nan_to_num(_solution(each), False, 0, 0, 0) for each in (values, values**2)
        ]

    def __call__(self, z: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each g, and its slope."""
        place = (z - NODES[0]) / _SPACING
        cell = place.clip(0, len(NODES) - 2).astype(int)
        t, index = (place - cell).clip(0, 1), cell * z.shape[1] + np.arange(z.shape[1])
        per_step = (t == place - cell) / _SPACING
        for table in self._tables:
            a, b, c, d = (each.take(index) for each in table)
            yield a + t * (b + t * (c + t * d)), (b + t * (2 * c + 3 * t * d)) * per_step


def _solution(values: Array) -> Array:
    """Return the coefficients of g in each cell, as a polynomial in the share of the cell."""
    z = NODES[:, None]
    density = np.exp(-(z**2) / 2)
    centred = values - np.sum(density * values, axis=0) / density.sum()
    terms = centred * density
    # The trapezoidal rule with its end correction, from whichever tail is nearer.
    correction = _SPACING / 12 * (np.gradient(centred, axis=0) - _SPACING * z * centred) * density
    from_left = _SPACING * (np.cumsum(terms, axis=0) - terms / 2)
    from_right = _SPACING * (terms / 2 - np.cumsum(terms[::-1], axis=0)[::-1])
    g = (np.where(z < 0, from_left, from_right) - correction) / density
    slopes, rise = _SPACING * (z * g + centred), np.diff(g, axis=0)
    left, right = slopes[:-1], slopes[1:]
    return np.array([g[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])
