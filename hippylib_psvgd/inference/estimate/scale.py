"""Control variates for a field whose spread is itself unknown.

The field is about τ x, where τ is a function of one of the point's entries, η. With Σ the
Gaussian's covariance, Stein's identity for the vector fields τ Σ eᵢ and τ² xᵢ Σ eᵢ does for its
moments what Σ eᵢ and xᵢ Σ eᵢ do for those of x. The leading directions and the rest each have their
own, lest the noisy scores of the first spoil the all but exact ones of the second.

What is left is mostly the noise of τ and τ², which all entries share. Those are maps of one entry,
so they have the controls of `marginals`.
"""

from __future__ import annotations

import numpy as np

from ...common import Array, Columns
from ...model.hyperparameters.unknowns import hierarchy_of
from ..posterior import Posterior
from ..subspace.gaussian import Gaussian
from .marginals import NODES, SteinSolutions


def has_unknown_scale(posterior: Posterior) -> bool:
    hierarchy = hierarchy_of(posterior.problem)
    return hierarchy is not None and "prior_scale" in hierarchy.entries


class ScaleControls:
    """For a Gaussian whose leading standardised coefficients multiply the `axes`."""

    count = 6

    def __init__(self, posterior: Posterior, gaussian: Gaussian, axes: Columns) -> None:
        hierarchy, grid = hierarchy_of(posterior.problem), posterior.grid
        assert hierarchy is not None
        self._grid, self._log_scale = grid, hierarchy.log_scale
        columns = np.arange(grid.columns.start, grid.columns.stop)
        self._is_entry = columns == hierarchy.entries["prior_scale"]
        basis, loadings = gaussian.subspace.basis, self._at_entry(axes)[:, 0]
        lean = ((gaussian.variances - 1) * self._at_entry(basis)[:, 0]) @ basis + self._is_entry
        variance, leading = gaussian.pointwise_variance(posterior), np.sum(axes**2, axis=0)
        self._variances = leading, variance - leading
        self._leans = loadings @ axes, lean - loadings @ axes
        """The covariances with η, of the leading part and of the rest."""
        self._centre, square = self._at_entry(np.array([gaussian.mean(), lean]))
        self._deviation = np.sqrt(square)
        self._loadings, self._level = loadings / self._deviation, self._log_scale(self._centre)[0]
        with np.errstate(all="ignore"):
            self._solutions = SteinSolutions(self._scales(NODES[:, None] * self._deviation)[0])

    def __call__(
        self, offsets: Columns, scores: Columns, leading: Columns, leading_scores: Columns
    ) -> list[Columns]:
        """Take points less the Gaussian's mean, scores times Σ, and the leading parts of both.

        Each control has one column, or one for each entry.
        """
        own, pull = self._at_entry(offsets), self._at_entry(scores) / self._deviation
        (scale, rate), controls = self._scales(own), []
        # The cross moment is symmetric, so its quieter side, the rest's score, serves for both.
        parts = (leading_scores, scores - leading_scores), (leading, offsets + leading)
        for score, partner, lean, variance in zip(
            *parts, self._leans, self._variances, strict=True
        ):
            controls.append(scale * (score + rate * lean))
            controls.append(scale**2 * ((score + 2 * rate * lean) * partner + variance))
        return controls + [g * pull + slope for g, slope in self._solutions(own / self._deviation)]

    def gains(self, x: Array, first: Array, second: Array) -> Array:
        """Return what the last two controls gain where η moves along the approximation's ridge.

        `first` and `second` are the c and M of `Component.controls` in the leading coefficients x,
        less the Gaussian's.
        """
        way = self._loadings[:, None]
        pull, spread = first @ way, self._loadings @ second @ way
        return np.stack([g * pull + slope * spread for g, slope in self._solutions(x @ way)], 1)

    def _scales(self, own: Array) -> tuple[Array, Array]:
        """Return τ over its value at the Gaussian's mean, and the slope of log τ."""
        logs, slopes = self._log_scale(self._centre + own)
        return np.exp(logs - self._level), slopes

    def _at_entry(self, columns: Columns) -> Array:
        return self._grid.sum(columns[:, self._is_entry].sum(axis=1, keepdims=True))
