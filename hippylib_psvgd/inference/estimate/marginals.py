"""Control variates for the moments of entries that are mapped one by one.

An entry is φ(z), with z its Gaussian variable, standardised, and s the score of z. If g solves
g′ - z g = φ - E φ for a standard normal z, then g′ + g s has posterior mean zero, and it is φ less
a constant wherever the entry's posterior is the Gaussian's. So an entry that no datum touches has
no noise, however skewed the map.
"""

from __future__ import annotations

import numpy as np

from ...common import Array, Columns
from ..posterior import Posterior
from ..subspace.gaussian import Gaussian

_NODES = np.linspace(-7.0, 7.0, 57)
_SPACING = _NODES[1] - _NODES[0]


class MarginalControls:
    """g is a cubic between nodes. The mean is zero for any g, so its errors add only noise."""

    count = 2

    def __init__(self, posterior: Posterior, gaussian: Gaussian) -> None:
        variance, mean = gaussian.pointwise_variance(posterior), gaussian.mean()
        self._deviation = np.sqrt(np.maximum(variance, 1e-300))
        with np.errstate(all="ignore"):
            values = posterior.in_user_variables(mean + _NODES[:, None] * self._deviation)
            values = values - values[len(values) // 2]
            self._tables = [
                np.nan_to_num(_solution(each), False, 0, 0, 0) for each in (values, values**2)
            ]

    def __call__(self, offsets: Columns, scores: Columns) -> list[Columns]:
        """Take points less the Gaussian's mean, and their scores times its covariance."""
        place = (offsets / self._deviation - _NODES[0]) / _SPACING
        cell = place.clip(0, len(_NODES) - 2).astype(int)
        t, index = (place - cell).clip(0, 1), cell * offsets.shape[1] + np.arange(offsets.shape[1])
        per_step, controls = (t == place - cell) / _SPACING, []
        for table in self._tables:
            a, b, c, d = (each.take(index) for each in table)
            g, slope = a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)
            controls.append(slope * per_step + g * scores / self._deviation)
        return controls


def _solution(values: Array) -> Array:
    """Return the coefficients of g in each cell, as a polynomial in the share of the cell."""
    z = _NODES[:, None]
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
