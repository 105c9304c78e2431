"""What formats 3 and 4 stored of a state, and what the earlier ones are turned into."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ...common import Columns
from ...inference.estimate.draws import Draws
from ...inference.estimate.sums import Sums
from ...inference.estimate.weights import Weighed
from ...inference.posterior import Ensemble
from ...inference.subspace.approximation import Approximation
from ...inference.subspace.gaussian import Gaussian
from ...inference.subspace.informed import Subspace
from ...model.surrogate import Correction


@dataclass(frozen=True)
class Lasting:
    """The work of a run. Whatever it has not come to yet is None."""

    positions: Ensemble
    iteration: int = 0
    best: Ensemble | None = None
    """The highest point of the ascent to the MAP point."""
    map_point: Columns | None = None
    """The highest of the MAP points, in the phases after the ascent."""
    subspace: Subspace | None = None
    """The one that pSVGD moves in."""
    approximation: Approximation | None = None
    other_modes: list[Gaussian] = field(default_factory=list)
    """Those that have a subspace of their own, as in format 2."""
    frame: Gaussian | None = None
    sums: Sums | None = None
    draws: Draws | None = None
    departure: float | None = None
    """If the posterior was found Gaussian, how far it may be from that."""

    # With a coarse model, all of the above is that model's.
    fine_starts: Ensemble | None = None
    fine_draws: Ensemble | None = None
    correction: Correction | None = None
    weighed: Weighed | None = None

    records: dict[str, Any] = field(default_factory=dict)
    """Counts and other plain values, by name."""
