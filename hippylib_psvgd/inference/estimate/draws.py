"""A fixed amount of room for draws, kept evenly spread over a run of any length."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ...parallel.world import release_free_memory
from ..posterior import Posterior
from ..subspace.gaussian import Gaussian, Located

MOST_DRAWS = 4096
_MOST_BYTES = 3 * 2**26
_FEWEST_SWEEPS, _FEWEST_TO_WEIGH = 4, 1024
_TRACE_DRAWS = 8192
MOST_TRACED_CHAINS = 1024
_KNOWN_VARIANCE = 0.05
"""The relative error up to which an estimated variance serves to standardise an entry."""


@dataclass
class Draws:
    """Thinned sweeps of the chains. When the room is full, every other sweep makes way."""

    n_sweeps: int
    points: Columns
    """(room, kept chains, d) in single precision, less the Gaussian's mean."""
    trace: Array
    """(a multiple of that room, as many chains or more, 1 + 2 t): the log-likelihood, standardised
    coefficients along the Gaussian's `directions`, and their scores."""
    values: Array
    """(room, kept chains, any): the quantities of interest at `points`."""
    deviation: Columns
    """The Gaussian's, pointwise. NaN where it is not known well enough to standardise by."""
    residuals: Columns
    """As `points`, in half precision: `Located.residual` over the deviation. NaN if not known."""

    @classmethod
    def empty(
        cls,
        posterior: Posterior,
        n_chains: int,
        gaussian: Gaussian,
        width: int = 0,
        once: bool = False,
    ) -> Draws:
        """Make room for `width` values a draw; with `once`, for one sweep of all the chains."""
        grid, room, trace_room = posterior.grid, 1, 1
        kept = traced = n_chains
        if not once:
            affordable = affordable_draws(grid.dimension, width)
            kept = min(n_chains, max(affordable // _FEWEST_SWEEPS, 8))
            traced = min(n_chains, MOST_TRACED_CHAINS)
            room = trace_room = max(_FEWEST_SWEEPS, affordable // kept // 2 * 2)
            while 2 * trace_room * traced <= _TRACE_DRAWS:
                trace_room *= 2
        points = np.zeros((room, kept, grid.width), dtype=np.float32)
        trace = np.zeros((trace_room, traced, 1 + 2 * gaussian.directions.shape[1]))
        deviation = deviation_of(posterior, gaussian)
        values, residuals = np.zeros((room, kept, width)), np.zeros(points.shape, np.float16)
        return cls(0, points, trace, values, deviation, residuals)

    def thinned(self, most: int) -> Draws:
        """Return about so many of the kept draws, if they are more."""
        (room, kept), n_kept, step = self.points.shape[:2], len(self.kept_points()), 1
        while room % 2 == 0 and n_kept // step * kept > most and room >= 2 * _FEWEST_SWEEPS:
            room, step = room // 2, 2 * step
        step = _stride(self.n_sweeps, room) // _stride(self.n_sweeps, len(self.points))
        kept = min(kept, max(most // max(n_kept // step, 1), 8))
        stores = {name: getattr(self, name) for name in ("points", "values", "residuals")}
        return replace(self, **{name: each[::step, :kept][:room] for name, each in stores.items()})

    def add(self, here: Located, values: Array | None = None) -> None:
        if self.n_sweeps == 0:
            release_free_memory()
            self.points.fill(0)  # Claim the room now that the warm-up's is free, and never grow.
            self.residuals.fill(0)
        kept = self.points.shape[1]
        if (place := self._make_room(self.trace)) is not None:
            self.trace[place] = trace_of(here[: self.trace.shape[1]])
        if (place := self._make_room(self.points)) is not None:
            self.points[place] = here.ensemble.points[:kept] - here.gaussian.mean()
        if (place := self._make_room(self.residuals)) is not None:
            self.residuals[place] = in_half_precision(here.residual[:kept], self.deviation)
        if (place := self._make_room(self.values)) is not None and values is not None:
            self.values[place] = values[:kept]
        self.n_sweeps += 1

    def kept_sweeps(self) -> range:
        """Return the numbers of the sweeps whose points are kept."""
        return range(0, self.n_sweeps, _stride(self.n_sweeps, len(self.points)))

    def kept_points(self) -> Columns:
        return self._kept(self.points)

    def kept_residuals(self) -> Columns:
        return self._kept(self.residuals)

    def kept_values(self) -> Array:
        return self._kept(self.values)

    def kept_trace(self) -> Array:
        return self._kept(self.trace)

    def trace_of_points(self) -> Array:
        """Return the trace at just the draws whose points are kept."""
        step = _stride(self.n_sweeps, len(self.points)) // _stride(self.n_sweeps, len(self.trace))
        return self.kept_trace()[::step, : self.points.shape[1]]

    def _kept(self, store: Array) -> Array:
        return store[: -(-self.n_sweeps // _stride(self.n_sweeps, len(store)))]

    def _make_room(self, store: Array) -> int | None:
        stride = _stride(self.n_sweeps + 1, len(store))
        if stride > _stride(self.n_sweeps, len(store)):
            for i in range(1, len(store) // 2):
                store[i] = store[2 * i]
        return None if self.n_sweeps % stride else self.n_sweeps // stride


def affordable_draws(dimension: int, width: int = 0) -> int:
    return min(MOST_DRAWS, _MOST_BYTES // (6 * dimension + 8 * width))


def draws_to_weigh(dimension: int) -> int:
    """Return how many fine fields a run on levels may hold. Its weights need some hundreds."""
    return max(affordable_draws(dimension), _FEWEST_TO_WEIGH)


def deviation_of(posterior: Posterior, gaussian: Gaussian) -> Columns:
    variance, error = gaussian.pointwise_variance(posterior), posterior.prior_variance[1]
    return np.sqrt(np.where(_KNOWN_VARIANCE * variance > error, variance, np.nan))


def in_half_precision(vectors: Columns, deviation: Columns) -> Columns:
    with np.errstate(over="ignore"):
        return (vectors / deviation).astype(np.float16)


def _stride(n_sweeps: int, room: int) -> int:
    return 1 << max((n_sweeps - 1) // room, 0).bit_length()


def trace_of(here: Located) -> Array:
    along = (each @ here.gaussian.directions for each in here.standardised())
    return np.column_stack([here.ensemble.log_likelihood, *along])


def split_trace(trace: Array) -> tuple[Array, Array, Array]:
    """Return a trace's log-likelihoods, standardised coefficients and scores."""
    x, scores = np.split(trace[..., 1:], 2, axis=-1)
    return trace[..., 0], x, scores
