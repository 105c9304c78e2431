"""Look for modes that the draws have missed.

Nothing in one mode tells of another. So the prior is probed, and optimisers climb from some of the
probes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...common import Array
from ...options import SEARCH
from ...parallel import Grid
from ..posterior import Ensemble, Posterior
from ..state import Report, Settings
from ..subspace.approximation import Approximation
from .lbfgs import climb
from .newton import Ascent, Limits, laplace_mode, log_posterior, newton_step
from .probes import ascent_starts

_SAME_POINT = 0.04
"""A squared distance, in a mode's deviations, that two ascents to it may end apart."""


@dataclass(frozen=True)
class Search:
    approximation: Approximation
    """With the new modes, and without those that no longer matter."""
    n_new: int
    complete: bool
    """Whether the search ran dry."""
    report: Report
    """How wide it was."""


def search_modes(
    posterior: Posterior,
    settings: Settings,
    known: Approximation,
    log_weights: Array,
    scout: Posterior | None = None,
) -> Search:
    """Go on until twice as many ascents as there are modes have found nothing new.

    `log_weights` are those of points that chains have reached. An ascent whose own comes to be
    hardly higher is on a ridge that they follow. A `scout` is a cheap copy of the posterior, which
    does the first part of each ascent.
    """
    grid, found, fruitless, attempt = posterior.grid, known, 0, 0
    width = {"probes": 0, "ascents": 0}
    map_point = known.subspace.lift(known.modes[known.main.mode].centre[None])
    top = posterior.evaluate(map_point, precondition=False)
    reached = max(np.quantile(log_weights, 0.99), known.log_weights(grid, top)[0])

    def is_unexplained(points: Ensemble) -> Array:
        return known.log_weights(grid, points) > reached + SEARCH.unexplained

    def is_new(point: Ensemble) -> bool:
        return bool(is_unexplained(point)[0]) and not _is_known(grid, found, point)[0]

    # pSVGD is for many processes, most of which a few slow ascents would leave idle.
    is_promising = is_unexplained if settings.method == "psvgd" and settings.has_chains else None
    limits = Limits.of(settings)

    while fruitless < 2 * _notable(found).sum() and len(found.modes) <= SEARCH.max_modes:
        n_found, n_ascents = len(found.modes), _n_ascents(settings, int(_notable(found).sum()))
        metric, n = found.metric(found.main), n_ascents
        starts, n_probes = ascent_starts(scout or posterior, settings, found, metric, attempt, n)
        width["probes"] += n_probes
        width["ascents"] += len(starts)
        ends = _ascend(posterior, found, metric, top, starts, scout, is_promising)
        for i in range(len(ends)):
            ascent = Ascent(ends[[i]], posterior.problem.forward.has_curvature)
            while (new := is_new(ascent.here)) and not ascent.ended:
                ascent = newton_step(posterior, limits, ascent)
            if new:  # One of no weight is kept for now, lest every later ascent end there too.
                found = found.with_mode(posterior, laplace_mode(posterior, limits, ascent))
        fruitless = 0 if _notable(found)[n_found:].any() else fruitless + n_ascents
        attempt += 1
    masses = found.mode_masses()
    order = np.argsort(-masses, kind="stable")[: SEARCH.max_modes]
    kept = [int(i) for i in order if masses[i] > masses.max() - SEARCH.negligible]
    n_new, complete = sum(i >= len(known.modes) for i in kept), len(masses) <= SEARCH.max_modes
    return Search(found.with_only(kept) if n_new else known, n_new, complete, width)


def _notable(known: Approximation) -> Array:
    """Leave out the spikes of next to no mass, of which the neck of a funnel has any number."""
    masses = known.mode_masses()
    return masses > masses.max() - 2 * SEARCH.negligible


def _n_ascents(settings: Settings, n_modes: int) -> int:
    """Each known mode draws ascents to itself, so a round has more of them the more are known."""
    return min(n_modes * settings.block_size, max(settings.n_particles, settings.block_size))


def _ascend(
    posterior: Posterior,
    known: Approximation,
    metric: Approximation,
    top: Ensemble,
    starts: Ensemble,
    scout: Posterior | None,
    is_promising: Callable[[Ensemble], Array] | None,
) -> Ensemble:
    """Return the ends of the ascents that may be new modes, the highest first."""
    main, height = known.main, log_posterior(posterior, top)[0][0]
    information = -np.log(main.scales).sum()
    # A lower MAP point may be wider, and so hold as much mass; but no wider than the prior.
    wider = np.clip(information, 0.0, 5 + len(main.scales) / 2)
    worthwhile = max(height, main.log_mass + information) - SEARCH.negligible - wider
    is_known = partial(_is_known, posterior.grid, known)
    if scout is not None:  # Its heights may be far off, so none of its ends is too low.
        starts, heights = climb(scout, metric, starts, is_known)
        if len(starts := starts[np.isfinite(heights)]):
            starts = posterior.evaluate(starts.points)
    ends, heights = climb(
        posterior, metric, starts, is_known, worthwhile, is_promising=is_promising
    )
    order = np.argsort(-heights, kind="stable")
    return ends[order[heights[order] > worthwhile]]


def _is_known(grid: Grid, known: Approximation, here: Ensemble) -> Array:
    """Say which points lie within two deviations of a known MAP point, and slope towards it.

    The distance alone would not do: a mode's Gaussian can hold other modes, if it is flat-topped or
    they are narrow. Nor is a point known that is far higher than the MAP point.
    """
    w = known.subspace.project(grid, here.points)
    scores = known.subspace.project_gradients(grid, here.gradients) - w
    found, heights = np.zeros(len(here), bool), here.log_likelihood - 0.5 * np.sum(w**2, axis=1)
    for mode in known.modes:
        xi = mode.straightened(w)
        distance = np.sum(xi**2, axis=1)
        unforeseen = np.sum((xi + mode.straightened_gradients(w, scores)) ** 2, axis=1)
        near = (distance < 4) & ((unforeseen < distance / 2) | (distance < _SAME_POINT))
        found |= near & (heights < mode.log_mass - np.log(mode.scales).sum() + SEARCH.unexplained)
    return found
