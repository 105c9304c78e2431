"""Where ascents to other modes start: at probes of the prior, and at the ends of some leads.

A precise reading that may be an outlier makes a narrow peak on a flat likelihood. No ascent feels
it from afar, so two kinds of lead are followed: a faint slope where the likelihood is otherwise
flat, and the residual of a reading that Student-t noise has discounted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...common import Array, Columns
from ...options import SEARCH
from ...subspace.approximation import Approximation
from ...subspace.gaussian import Gaussian
from ...targets.noise_laws import STUDENT
from ...targets.posterior import Ensemble, Posterior
from ..state import Settings

_MOST_LEADS = 4
_ROUNDING = 1e-7
"""Of a gradient, the share that may seem to lie outside a subspace that holds all of it."""
_STRIDES = 0.5 ** np.arange(1, 17)
"""In prior deviations. The best of them ends within a third of the way to a peak."""
_DISCOUNTED = 4.0
"""In noise scales. Student's law pulls hardest at the root of its degrees of freedom."""


def ascent_starts(
    posterior: Posterior,
    settings: Settings,
    known: Approximation,
    metric: Gaussian,
    attempt: int,
    n: int,
) -> tuple[Ensemble, int]:
    """Return n starts or fewer and those of any leads, and the number of probes.

    `metric` is the main component's Gaussian. Half of the n are the probes that the known modes
    explain least.
    """
    grid, size = posterior.grid, max(settings.n_particles, 64)
    centre = known.subspace.lift(known.modes[known.main.mode].centre[None])
    # So far out, a fitted shear's own errors would be the greatest surprises.
    laplace, wanted, done = replace(known, components=known.modes), SEARCH.n_probes, 0
    while done < (total := max(min(wanted, settings.max_evaluations // 20), settings.n_particles)):
        points = posterior.draw(min(size, total - done), "probes", attempt, done)
        points *= posterior.random("probes", attempt, done).uniform(1, 2, (len(points), 1))
        if done == 0:  # A model that sees only squares of the parameter has its twin here.
            points[0] = -centre[0]
        probes = posterior.evaluate(points, precondition=False)
        if done == 0:
            flat, chosen, faint = _FlatDirections(posterior, known, probes), probes[:0], probes[:0]
            # No known law of noise levels off, so without one there is more to fear.
            if flat.exist and posterior.target.likelihood.noise_law is None:
                wanted = SEARCH.n_probes_if_flat
        chosen, faint, done = (
            chosen.followed_by(probes),
            faint.followed_by(probes),
            done + len(probes),
        )
        surprise = laplace.log_weights(grid, chosen)
        # Where the known modes foretell the density, an ascent would only lead back to them.
        unexplained = np.flatnonzero(np.isfinite(surprise) & (np.abs(surprise) > 1))
        at_random, others = unexplained[: n // 2], unexplained[n // 2 :]
        strangest = others[np.argsort(-surprise[others], kind="stable")][: n // 2]
        chosen, faint = chosen[np.append(at_random, strangest)], flat.steepest(faint)

    leads = [
        *_without_the_explained(posterior, laplace, metric, centre, chosen),
        *_up_faint_slopes(posterior, flat, metric, centre, faint),
        *_fitting_discounted_readings(posterior, metric, centre),
    ]
    starts = replace(chosen, preconditioned=posterior.covariance(chosen.gradients))
    return starts.followed_by(posterior.evaluate(np.vstack(leads))) if leads else starts, done


def _moved(
    posterior: Posterior, metric: Gaussian, base: Columns, duals: Columns, changes: Array
) -> Columns:
    """Return the points nearest to `base` at which each linear functional has changed so much."""
    grid, subspace = posterior.grid, metric.subspace
    ways = posterior.covariance(duals)
    ways += subspace.lift((metric.variances - 1) * subspace.project_gradients(grid, duals))
    return base + ways * (changes / np.maximum(grid.dots(duals, ways), 1e-300))[:, None]


def _without_the_explained(
    posterior: Posterior,
    laplace: Approximation,
    metric: Gaussian,
    centre: Columns,
    probes: Ensemble,
) -> list[Columns]:
    """Bring the strangest probes to the mode, in all but the direction of their surprise.

    In many dimensions, what an ascent gains in the others would carry it out of a narrow basin.
    """
    grid, subspace = posterior.grid, metric.subspace
    surprise = laplace.log_weights(grid, probes)
    rows = np.argsort(-surprise, kind="stable")[:_MOST_LEADS]
    if not len(rows := rows[surprise[rows] > 1]):
        return []
    w, points = subspace.project(grid, probes.points[rows]), probes.points[rows]
    duals = probes.gradients[rows] - (w - (w - metric.centre) / metric.variances) @ subspace.dual
    return list(_moved(posterior, metric, centre, duals, grid.dots(duals, points - centre)))


class _FlatDirections:
    """Those along which most of the first probes have no slope at all."""

    def __init__(self, posterior: Posterior, known: Approximation, first: Ensemble) -> None:
        self._grid, self._subspace = grid, subspace = posterior.grid, known.subspace
        gradients = first.gradients[~first.failed]
        # An entry of its own shows a slope far below the others' rounding.
        self._entries = 2 * np.count_nonzero(gradients, axis=0) < len(gradients)
        shares = self._sizes(self._outside(gradients)) / (self._sizes(gradients) + 1e-300)
        self._floor = max(1e3 * float(np.median(shares)) if len(shares) else 1.0, 1e-14)
        self.exist = subspace.rank < grid.dimension and self._floor < 1e3 * _ROUNDING

    def slopes(self, points: Ensemble) -> tuple[Columns, Array]:
        """Return the gradients along those directions, and their sizes."""
        own, outside = points.gradients * self._entries, self._outside(points.gradients)
        stands_out = self._sizes(outside) > self._floor * self._sizes(points.gradients)
        found = np.where(stands_out[:, None], outside, own)
        return found, self._sizes(found)

    def steepest(self, points: Ensemble) -> Ensemble:
        sizes = self.slopes(points)[1]
        rows = np.argsort(-sizes, kind="stable")[:_MOST_LEADS]
        return points[rows[sizes[rows] > 1e-290]]

    def _outside(self, gradients: Columns) -> Columns:
        subspace = self._subspace
        return gradients - subspace.project_gradients(self._grid, gradients) @ subspace.dual

    def _sizes(self, rows: Columns) -> Array:
        """Squares would underflow."""
        return self._grid.sum(np.abs(rows).sum(axis=1))


def _up_faint_slopes(
    posterior: Posterior, flat: _FlatDirections, metric: Gaussian, base: Columns, probes: Ensemble
) -> list[Columns]:
    """Follow each slope for as long as it steepens. Return the ends, and the mode moved to each.

    The moves add up, since the highest peak fits all of several such readings.
    """
    grid, found = posterior.grid, []
    for here in (probes[[row]] for row in range(len(probes))):
        slope, size = flat.slopes(here)
        while size[0] * _STRIDES[-1] < 1:
            way = posterior.covariance(slope / size)
            way /= np.sqrt(grid.dots(slope / size, way))
            trials = posterior.evaluate(here.points + _STRIDES[:, None] * way, precondition=False)
            slopes, sizes = flat.slopes(trials)
            if sizes[best := np.argmax(sizes)] < 2 * size[0]:
                break
            here, slope, size = trials[[best]], slopes[[best]], sizes[[best]]
        change = grid.dots(slope / size, here.points - base)
        base = _moved(posterior, metric, base, slope / size, change)
        found += [here.points, base]
    return found


def _fitting_discounted_readings(
    posterior: Posterior, metric: Gaussian, centre: Columns
) -> list[Columns]:
    """Return where each would be fitted, and where all of them would, to first order."""
    grid, likelihood = posterior.grid, posterior.target.likelihood
    law, observations = likelihood.noise_law, likelihood.observations
    if law is None or STUDENT not in law.kinds or observations is None:
        return []
    where = posterior.in_every_group(centre[0])
    with posterior.solving(1):
        residuals = observations.residuals(where[None])[0]
    residuals = grid.from_first(residuals)
    rows = np.flatnonzero(np.abs(residuals) > _DISCOUNTED)[: SEARCH.max_modes]
    if len(rows) == 0:
        return []
    duals = posterior.pulled_back(observations.pull_back, where, np.eye(len(residuals))[rows])
    duals = np.nan_to_num(duals)
    steps = _moved(posterior, metric, 0 * centre, duals, np.ones(len(rows)))
    together = np.linalg.lstsq(grid.inner(duals, steps), -residuals[rows], rcond=1e-6)[0]
    return [centre - residuals[rows, None] * steps, centre + grid.from_first(together) @ steps]
