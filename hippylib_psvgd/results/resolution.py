"""What a result's kept draws can tell: how far into the tails, and with what bias."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..common import Array, InputError
from ..inference import CHAIN_METHODS
from ..inference.estimate.draws import MOST_DRAWS, affordable_draws, draws_to_weigh
from ..inference.estimate.factored import Factored
from .record import Record

_FEWEST_BEYOND = 3
"""If so many draws are expected beyond a quantile, there is at least one 19 times in 20."""


@dataclass(frozen=True)
class Resolution:
    n_sweeps: int
    n_chains: int
    corrections: Array | None
    """What each draw's share gains, if a coarse model made them."""
    shares: Array | None
    room: int
    """The most draws that a run like this one keeps."""
    summary: dict[str, Any]

    @classmethod
    def of(cls, record: Record) -> Resolution:
        n_sweeps, n_chains = record.draw_offsets.shape[:2]
        corrections, dimension = record.draw_corrections, record.summary["dimension"]
        room = (affordable_draws if corrections is None else draws_to_weigh)(dimension)
        if isinstance(record.draw_offsets, Factored) and not (
            record.quantities or record.hyperparameters
        ):
            room = MOST_DRAWS
        return cls(n_sweeps, n_chains, corrections, record.draw_shares, room, record.summary)

    @property
    def biases(self) -> Array:
        """Return how far the draws' law may be from the posterior: in its mean and its variance."""
        found, biases = (
            self.summary["diagnostics"],
            np.full(2, self.summary.get("draw_bias") or 0.0),
        )
        if found["rhat"] is None:  # Uncorrected particles: take the parameter's own bias.
            return np.maximum(biases, (found["mean_error"], found["variance_error"]))
        return biases

    def with_bias(self, error: Array, variance: Array, probability: float) -> Array:
        """Widen a quantile's error by what those biases would do to a Gaussian's."""
        shift = np.hypot(self.biases[0], self.biases[1] * (ndtri(probability) / 2 or 1e-300))
        with np.errstate(invalid="ignore"):  # An unknown bias is infinite.
            return np.hypot(error, np.fmax(shift * np.sqrt(variance), 0.0))

    def checked(self, probability: Any) -> float:
        """Refuse a quantile that would be no more than the most extreme of the draws."""
        if not isinstance(probability, numbers.Real) or not 0 <= float(probability) <= 1:
            raise InputError(f"a quantile's probability is from 0 to 1, not {probability!r}.")
        n, tail = self.n_sweeps * self.n_chains, min(float(probability), 1 - float(probability))
        if n * tail >= _FEWEST_BEYOND * (1 - 1e-9):
            return float(probability)
        least = np.ceil(1e4 * _FEWEST_BEYOND / n) / 1e4
        reach = f"those from {least:g} to {1 - least:g}" if least < 0.5 else "none"
        raise InputError(
            f"the {n:,} kept draws cannot resolve the quantile at {probability}; they resolve "
            f"{reach}. {self._way_out(_FEWEST_BEYOND / max(tail, 1e-300))}"
        )

    def _way_out(self, needed: float) -> str:
        summary, n, room = self.summary, self.n_sweeps * self.n_chains, self.room
        if needed > room / 2:  # A full room is thinned to its half.
            return (
                f"No tolerance is sure to do, since a run keeps {room // 2:,} to {room:,} draws at "
                "most. For a chance so small, give sample() the event in `quantities`, as in "
                "lambda m: m[0] > 3; the run then goes on until that meets the tolerance."
            )
        if summary["method"] not in CHAIN_METHODS and summary["diagnostics"]["rhat"] is None:
            return f"n_particles={int(np.ceil(needed))} would do."
        # An error falls as the root of the draws, or sooner, and is never below one over them.
        error = max(summary["diagnostics"][name] for name in ("mean_error", "variance_error"))
        tolerance = max(np.sqrt(max(error**2 - n**-2, 0.0) * n / needed) / 2, 1 / needed)
        digit = 10 ** np.floor(np.log10(tolerance))
        return f"A run with tolerance={np.floor(tolerance / digit) * digit:.1g} should keep enough."
