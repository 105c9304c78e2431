"""Where ascents to other modes start: at probes of the prior, and at the ends of some leads.

No ascent feels a narrow peak from afar, such as that of a precise reading which may be an outlier.
So three kinds of lead are followed: a probe on a steep slope, a faint slope where the likelihood is
otherwise flat, and the residual of a reading that Student-t noise has discounted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...common import Array, Columns
from ...model.hyperparameters.unknowns import noise_factors
from ...model.noise import STUDENT
from ...options import SEARCH
from ...parallel import Grid
from ..posterior import Ensemble, Posterior
from ..state import Settings
from ..subspace.approximation import Approximation

_MOST_LEADS = 4
_IMPRECISION = 1e-4
"""Of a gradient, the share that a Hessian from differences may leave unexplained."""
_STRIDES = 0.5 ** np.arange(1, 17)
"""In prior deviations. The best of them ends within a third of the way to a peak."""
_DISCOUNTED = 4.0
"""In noise scales. Student's law pulls hardest at the root of its degrees of freedom."""


def ascent_starts(
    posterior: Posterior,
    settings: Settings,
    known: Approximation,
    metric: Approximation,
    attempt: int,
    n: int,
) -> tuple[Ensemble, int]:
    """Return n starts or fewer and those of any leads, and the number of probes.

    `metric` is the main component's Gaussian.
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
            flat = _FlatDirections(grid, laplace, probes)
            chosen = stiff = faint = probes[:0]
            # No known law of noise levels off, so without one there is more to fear.
            if flat.exist and posterior.problem.noise.n_observations is None:
                wanted *= SEARCH.flat_factor
        chosen = _least_explained(grid, laplace, chosen.followed_by(probes), n)
        stiff = _stiffest(grid, metric, stiff.followed_by(probes))
        faint = flat.steepest(faint.followed_by(probes))
        done += len(probes)

    leads = [
        *_along_their_valleys(posterior, laplace, metric, centre, stiff),
        *_up_faint_slopes(posterior, flat, metric, centre, faint),
        *_fitting_discounted_readings(posterior, metric, centre),
    ]
    starts = replace(chosen, preconditioned=posterior.covariance(chosen.gradients))
    return starts.followed_by(posterior.evaluate(np.vstack(leads))) if leads else starts, done


def _least_explained(grid: Grid, known: Approximation, probes: Ensemble, n: int) -> Ensemble:
    """Return n or fewer: half that lie furthest above the approximation, and half at random."""
    surprise = known.log_weights(grid, probes)
    # Where the known modes foretell the density, an ascent would only lead back to them.
    unexplained = np.flatnonzero(np.isfinite(surprise) & (np.abs(surprise) > 1))
    at_random, others = unexplained[: n // 2], unexplained[n // 2 :]
    strangest = others[np.argsort(-surprise[others], kind="stable")][: n // 2]
    return probes[np.append(at_random, strangest)]


def _moved(
    posterior: Posterior, metric: Approximation, base: Columns, duals: Columns, changes: Array
) -> Columns:
    """Return the points nearest to `base` at which each linear functional has changed so much."""
    grid = posterior.grid
    ways = metric.times_covariance(grid, duals, posterior.covariance(duals))
    return base + ways * (changes / np.maximum(grid.dots(duals, ways), 1e-300))[:, None]


def _stiffest(grid: Grid, metric: Approximation, probes: Ensemble) -> Ensemble:
    """Return those whose slope is steepest, for their distance from the mode: in narrow basins."""
    subspace, main = metric.subspace, metric.main
    w, gradients = (
        subspace.project(grid, probes.points),
        subspace.project_gradients(grid, probes.gradients),
    )
    x, scores = main.straightened(w), main.straightened_gradients(w, gradients - w)
    excess, distance = (np.linalg.norm(each, axis=1) for each in (x + scores, x))
    rows = np.argsort(-excess / (1 + distance), kind="stable")[:_MOST_LEADS]
    return probes[rows[(excess[rows] > 1 + distance[rows]) & ~probes.failed[rows]]]


def _along_their_valleys(
    posterior: Posterior,
    laplace: Approximation,
    metric: Approximation,
    centre: Columns,
    probes: Ensemble,
) -> list[Columns]:
    """Bring probes to the mode, in all but their stiffest direction.

    In many dimensions, what an ascent gains in the others would carry it out of a narrow basin.
    """
    if len(probes) == 0:
        return []
    grid, duals = posterior.grid, _unexplained(posterior.grid, laplace, probes)
    # One step of the power method, by a move that changes the log-likelihood by a hundredth.
    nearby = _moved(posterior, metric, probes.points, duals, np.full(len(probes), 0.01))
    duals = posterior.evaluate(nearby, precondition=False).gradients - probes.gradients
    return [_moved(posterior, metric, centre, duals, grid.dots(duals, probes.points - centre))]


def _unexplained(grid: Grid, laplace: Approximation, points: Ensemble) -> Columns:
    """Return the gradients of log(posterior / approximation)."""
    w = laplace.subspace.project(grid, points.points)
    foretold = w + laplace.mixture.with_score(w)[2]
    return points.gradients - foretold @ laplace.subspace.dual


class _FlatDirections:
    """Those along which most of the first probes have no slope, or none but the known modes'."""

    def __init__(self, grid: Grid, laplace: Approximation, first: Ensemble) -> None:
        self._grid, self.laplace, first = grid, laplace, first[~first.failed]
        # An entry of its own shows a slope far below the others' rounding.
        self._entries = 2 * np.count_nonzero(first.gradients, axis=0) < len(first)
        self._is_gaussian = self._share(_unexplained(grid, laplace, first), first) < _IMPRECISION
        usual = self._share(self._rest(first), first)
        self._floor = max(100 * usual, 1e-14)
        has_room = self._is_gaussian or laplace.subspace.rank < grid.dimension
        self.exist = has_room and usual < _IMPRECISION

    def slopes(self, points: Ensemble) -> tuple[Columns, Array]:
        """Return the gradients along those directions, and their sizes."""
        own, rest = points.gradients * self._entries, self._rest(points)
        stands_out = self._sizes(rest) > self._floor * self._sizes(points.gradients)
        found = np.where((stands_out & ~points.failed)[:, None], rest, own)
        return found, self._sizes(found)

    def steepest(self, points: Ensemble) -> Ensemble:
        sizes = self.slopes(points)[1]
        rows = np.argsort(-sizes, kind="stable")[:_MOST_LEADS]
        return points[rows[sizes[rows] > 1e-290]]

    def _rest(self, points: Ensemble) -> Columns:
        if self._is_gaussian:
            return _unexplained(self._grid, self.laplace, points)
        subspace, gradients = self.laplace.subspace, points.gradients
        return gradients - subspace.project_gradients(self._grid, gradients) @ subspace.dual

    def _share(self, parts: Columns, points: Ensemble) -> float:
        """Return how much of the points' gradients these parts usually are."""
        shares = self._sizes(parts) / (self._sizes(points.gradients) + 1e-100)
        return float(np.median(shares)) if len(shares) else 1.0

    def _sizes(self, rows: Columns) -> Array:
        """Squares would underflow."""
        return self._grid.sum(np.abs(rows).sum(axis=1))


def _up_faint_slopes(
    posterior: Posterior,
    flat: _FlatDirections,
    metric: Approximation,
    base: Columns,
    probes: Ensemble,
) -> list[Columns]:
    """Follow each slope while it steepens, then to its top. Return those, and the mode moved there.

    The moves add up, since the highest peak fits all of several such readings.
    """
    grid, found = posterior.grid, []
    for here in (probes[[row]] for row in range(len(probes))):
        slope, size = flat.slopes(here)
        while True:
            dual = slope / size
            way = posterior.covariance(dual)
            way /= np.sqrt(grid.dots(dual, way))
            trials = posterior.evaluate(here.points + _STRIDES[:, None] * way, precondition=False)
            slopes, sizes = flat.slopes(trials)
            if sizes[best := np.argmax(sizes)] < 2 * size[0]:
                break
            here, slope, size = trials[[best]], slopes[[best]], sizes[[best]]
        surprise = flat.laplace.log_weights(grid, trials)
        if surprise.max() > surprise[0] + 1:  # The longest stride is back on the flat.
            top = trials.points[[np.argmax(surprise)]]
            base = _moved(posterior, metric, base, dual, grid.dots(dual, top - base))
            found += [top, base]
    return found


def _fitting_discounted_readings(
    posterior: Posterior, metric: Approximation, centre: Columns
) -> list[Columns]:
    """Return where each would be fitted, and where all of them would, to first order."""
    grid, is_student = posterior.grid, posterior.problem.noise.kinds == STUDENT
    if not is_student.any():
        return []
    (residuals,) = posterior.residuals(centre)
    scales = noise_factors(posterior.problem, posterior.in_every_group(centre[0]), residuals)
    rows = np.flatnonzero(is_student & (np.abs(residuals) > _DISCOUNTED * scales))
    rows = grid.from_first(rows[: SEARCH.max_modes])
    if len(rows) == 0:
        return []
    units = (rows[:, None] == np.arange(len(residuals))).astype(float)
    duals = np.nan_to_num(posterior.pulled_back(centre[0], units))
    steps = _moved(posterior, metric, 0 * centre, duals, np.ones(len(rows)))
    together = np.linalg.lstsq(grid.inner(duals, steps), -residuals[rows], rcond=1e-6)[0]
    return [centre - residuals[rows, None] * steps, centre + grid.from_first(together) @ steps]
