"""Quantities of interest that are tracked at every draw, so that a run can wait for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Array, Columns, InputError
from ...options import STOPPING
from ..estimate.draws import Draws, split_trace, trace_of
from ..estimate.functions import Estimates, Totals, allowing_for_gaps, estimate_functions
from ..estimate.moments import Moments
from ..estimate.sums import Sums
from ..posterior import Posterior
from ..state import Quantity, Settings
from ..subspace.gaussian import Located


@dataclass(frozen=True)
class TrackedQuantities:
    """The quantities side by side, as one row of numbers a draw."""

    shapes: dict[str, list[int]]
    shift: Array
    """Their first values' mean, which is taken off lest the sums of squares lose their digits."""

    @classmethod
    def start(cls, posterior: Posterior, settings: Settings, points: Columns) -> TrackedQuantities:
        answers = _answers(posterior, settings, points[:8], 0)
        shapes = {name: list(values.shape[1:]) for name, values in answers.items()}
        return cls(shapes, _side_by_side(answers, len(points[:8])).mean(axis=0))

    def width(self, n_directions: int) -> int:
        return 2 * len(self.shift) + n_directions * bool(self.shapes)

    def observe(
        self, posterior: Posterior, settings: Settings, here: Located, sweep: int
    ) -> tuple[Array, Array]:
        """Return the values at each point, and the row that it adds to the sums."""
        values = _side_by_side(
            _answers(posterior, settings, here.ensemble.points, sweep), len(here)
        )
        if not self.shapes:
            return values, values
        shifted = values - self.shift
        return values, np.hstack([shifted, shifted**2, split_trace(trace_of(here))[2]])

    def estimate(
        self, sums: Sums, draws: Draws, controlled: bool, effective: float, moments: Moments
    ) -> dict[str, Quantity]:
        if not self.shapes:
            return {}
        counts, *_, tracked, _ = sums.means()
        parts = np.split(tracked, [len(self.shift), 2 * len(self.shift)], axis=1)
        kept = draws.kept_values()
        totals = Totals(counts, *parts, self.shift, np.arange(len(counts)) % 2)  # type: ignore[call-arg]
        trace = draws.trace_of_points()
        found = estimate_functions(kept, trace, controlled, effective, totals)
        share = trace[..., 0].size / counts.sum()
        found = allowing_for_gaps(found, kept, trace, controlled, moments.leading, share)
        quantities, first = {}, 0
        for name, shape in self.shapes.items():
            mine = slice(first, first := first + int(np.prod(shape)))
            own = Estimates(*(each[mine] for each in vars(found).values()))
            quantities[name] = Quantity(own, kept[..., mine].reshape(-1, *shape))
        return quantities


def quantity_shortfall(quantity: Quantity, tolerance: float) -> float:
    """Return how many times more draws the quantity needs."""
    found = quantity.estimates
    scale = found.variance.sum(), np.sum(found.variance**2)
    if scale[1] == 0:
        return 2.0  # Nothing has been seen yet, so nothing can be foretold.
    return float(
        max(
            np.sum(found.error**2 * (found.variance > 0)) / scale[0] / tolerance**2,
            np.sum(found.variance_error**2 * (found.variance > 0))
            / scale[1]
            / STOPPING.quantity_variance_error**2,
        )
    )


def edited_quantities(
    posterior: Posterior,
    settings: Settings,
    tracked: TrackedQuantities,
    draws: Draws,
    origin: Columns,
    point: Columns,
) -> list[str]:
    """Name those that no longer have their stored values at the kept draws.

    Those are offsets from `origin`. Any `point` of the posterior shows the shapes.
    """
    if not settings.quantities:
        return []
    shapes = TrackedQuantities.start(posterior, settings, point[None]).shapes
    if names := [name for name in shapes if shapes[name] != tracked.shapes[name]]:
        return names
    if draws.n_sweeps == 0:
        return []
    owners = np.repeat(list(shapes), [int(np.prod(shape)) for shape in shapes.values()])
    kept, stored = draws.kept_points(), draws.kept_values()
    deviations = stored.std(axis=(0, 1))

    def values_at(offsets: Columns, sweep: int) -> Array:
        return _side_by_side(_answers(posterior, settings, offsets + origin, sweep), len(offsets))

    for offsets, was, sweep in zip(
        kept[::-1], stored[::-1], draws.kept_sweeps()[::-1], strict=True
    ):
        now = values_at(offsets, sweep)
        excess = np.abs(now - was) - 1e-3 * deviations - 1e-6 * np.abs(was)
        if np.any(excess > 0):  # The draws were rounded, and a quantity may be random.
            noise = np.abs(values_at(np.nextafter(offsets, np.float32(np.inf)), sweep) - now).max(
                axis=0
            )
            if (edited := np.any(excess > 10 * noise, axis=0)).any():
                return sorted(set(owners[edited].tolist()))
        # Where values tie, as an event's do, only a few draws may show that its threshold moved.
        if len(was) > 1 and np.diff(np.sort(was, axis=0), axis=0).all():
            break
    return []


def _answers(
    posterior: Posterior, settings: Settings, points: Columns, sweep: int
) -> dict[str, Array]:
    if not settings.quantities:
        return {}
    with posterior.timed("quantities"):
        answers = posterior.answers(settings.quantities, points, sweep)
    for name, answer in answers.items():
        if not np.isfinite(answer).all():
            raise InputError(f"the quantity {name!r} is not finite at a draw from the posterior.")
    return answers


def _side_by_side(answers: dict[str, Array], n: int) -> Array:
    return np.hstack([np.zeros((n, 0)), *(values.reshape(n, -1) for values in answers.values())])
