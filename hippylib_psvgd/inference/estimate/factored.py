"""Draws that are kept short, and become fields only when they are asked for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...common import Array, Columns


@dataclass(frozen=True)
class Factored:
    """Stands for an array (sweeps, chains, d) in single precision.

    A slice of its sweeps is another of this kind. Any other index of its draws gives their vectors,
    and `[..., columns]` gives those entries of them all. None of that is collective.
    """

    coefficients: Array
    """(sweeps, chains, k), of the `basis`."""
    basis: Columns
    picks: Array
    """(sweeps, chains): i adds the i-th of the `rests`, counted from 1, and -i takes it away."""
    rests: Columns
    """Prior draws of what the basis lacks; perhaps none."""
    scales: Columns
    """They multiply the entries."""

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.picks.shape, len(self.scales)

    def __len__(self) -> int:
        return len(self.picks)

    def __iter__(self) -> Iterator[Columns]:
        return (self[sweep] for sweep in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, coefficients=self.coefficients[index], picks=self.picks[index])
        if isinstance(index, tuple) and index[0] is Ellipsis:
            return self._vectors(..., index[1])
        return self._vectors(index, slice(None))

    def _vectors(self, draws: Any, columns: Any) -> Columns:
        picks, scales = self.picks[draws], self.scales[columns]
        coefficients = self.coefficients[draws].reshape(picks.size, len(self.basis))
        found = coefficients.astype(float) @ self.basis[:, columns]
        if len(self.rests):
            signs = np.sign(picks).reshape(-1, 1).astype(np.float32)
            found += signs * self.rests[:, columns][np.abs(picks.ravel()) - 1]
        found *= scales
        return found.astype(np.float32).reshape(*picks.shape, len(scales))


def dense(draws: Columns | Factored, dtype: type = np.float32) -> Columns:
    if not isinstance(draws, Factored):
        return draws
    found: Columns = np.empty(draws.shape, dtype)
    for place, sweep in zip(found, draws, strict=True):
        with np.errstate(over="ignore"):
            place[:] = sweep
    return found


def rows_of(draws: Columns | Factored, rows: Array) -> Columns:
    """Return some of the draws, which are counted sweep by sweep."""
    return draws[np.unravel_index(rows, draws.shape[:2])]
