"""Control variates for a field whose spread is itself unknown.

The field is about τ x, with τ = exp(rate η) and η one of the point's entries. With Σ the Gaussian's
covariance, Stein's identity for the vector fields τ Σ eᵢ and τ² xᵢ Σ eᵢ does for its moments what
Σ eᵢ and xᵢ Σ eᵢ do for those of x. At η's own entry they serve the moments of τ, which all share.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...common import Array, Columns
from ...parallel import Grid


@dataclass(frozen=True)
class ScaleControls:
    entry: int
    rate: float
    count: int = 6

    def under(
        self, grid: Grid, basis: Columns, variances: Array, prior_variance: Columns
    ) -> Callable[[Columns, Columns], list[Columns]]:
        """Return them for a Gaussian with these `variances` along `basis`.

        The function takes points less its mean, and their scores times its covariance. It returns
        `count` arrays of posterior mean zero, each with one column or one for each entry.
        """
        is_entry = np.arange(grid.columns.start, grid.columns.stop) == self.entry

        def at_entry(columns: Columns) -> Array:
            return grid.sum(columns[:, is_entry].sum(axis=1, keepdims=True))

        change = variances - 1
        lean = self.rate * ((change * at_entry(basis)[:, 0]) @ basis + is_entry)
        variance = prior_variance + np.einsum("i,ij,ij->j", change, basis, basis)

        def controls(offsets: Columns, scores: Columns) -> list[Columns]:
            scale = np.exp(self.rate * at_entry(offsets))
            plain = [scores, scores * offsets + variance]
            scaled = [scale * (scores + lean), scale**2 * (plain[1] + 2 * lean * offsets)]
            return scaled + [at_entry(each) for each in plain + scaled]

        return controls
