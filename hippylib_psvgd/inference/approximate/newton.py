"""The MAP point by inexact Newton steps, and the Laplace approximation there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array, Columns
from ..posterior import Ensemble, Posterior
from ..state import Settings
from ..subspace.approximation import Approximation
from ..subspace.gaussian import laplace_gaussian
from ..subspace.hessian import Action, Sketch, difference_action
from .hessian_check import MOST_EVALUATIONS, actions_are_wrong

_MOST_ITERATIONS = 40
_CHECK_EVERY = 8
"""Right actions seldom need so many steps, and wrong ones may creep on to the last."""
_ARRIVED = 0.5
"""Nats still to gain: the point is then within one standard deviation of the mode."""
_SMALL_GAIN = 0.02
"""A Krylov space is large enough for a step once a block adds only this share to its gain."""
_STEP_LENGTHS = 0.5 ** np.array([[0, 1, 2], [3, 4, 6], [8, 11, 14], [18, 24, 30]])
"""One row is one batch of the line search."""
_LEAST_RISE = 0.01
"""A step that promised much and gains less is creeping along a wall, or has a poor Hessian."""
_SAME_HESSIAN = 1e-4
_PLAUSIBLE_HESSIAN = 10.0
"""Even at the start, far from the data, a Gauss-Newton Hessian is within this factor."""


@dataclass(frozen=True)
class Limits:
    """How far Newton's method goes."""

    block_size: int
    rank_tolerance: float
    evaluations: float
    """It makes no more actions once the run has spent so many."""

    @classmethod
    def of(cls, settings: Settings, evaluations: float | None = None) -> Limits:
        """By default, half of the budget is left for what follows."""
        evaluations = settings.max_evaluations / 2 if evaluations is None else evaluations
        return cls(settings.block_size, settings.rank_tolerance, evaluations)


@dataclass(frozen=True)
class Ascent:
    """An optimiser's state."""

    here: Ensemble
    use_hessian: bool
    """Whether the model's own Hessian actions are used, and not differences of gradients."""
    sketch: Sketch | None = None
    """The Hessian here, where it is known."""
    iteration: int = 0
    arrived: bool = False
    given_up: bool = False

    @property
    def ended(self) -> bool:
        return self.arrived or self.given_up


def log_posterior(posterior: Posterior, ensemble: Ensemble) -> tuple[Array, Columns]:
    """Return the log-posterior, but for a constant, and its gradient."""
    pull = posterior.precision(ensemble.points)
    heights = ensemble.log_likelihood - 0.5 * posterior.grid.dots(ensemble.points, pull)
    return heights, ensemble.gradients - pull


def hessian_report(laplace: Approximation, ascent: Ascent) -> dict[str, Any]:
    return {
        "rank": laplace.subspace.rank,
        "eigenvalues": laplace.subspace.eigenvalues.tolist(),
        "by_differences": not ascent.use_hessian,
    }


def first_ascent(posterior: Posterior, starts: Ensemble) -> Ascent:
    """Begin at the best of the prior mean or a guess, the particles, and their mean."""
    means = np.array([posterior.first_guess(), starts.points.mean(axis=0)])
    candidates = posterior.evaluate(means).followed_by(starts[:64])
    best = int(np.argmax(log_posterior(posterior, candidates)[0]))
    return Ascent(candidates[[best]], posterior.problem.forward.has_curvature)


def newton_step(posterior: Posterior, limits: Limits, ascent: Ascent) -> Ascent:
    """Compress the Hessian as far as this step needs, and search along the Newton direction."""
    grid, here = posterior.grid, ascent.here
    (height,), slope = log_posterior(posterior, here)
    use_hessian = ascent.use_hessian and (
        ascent.iteration > 0 or _hessian_is_plausible(posterior, here)
    )
    action = _action(posterior, here, use_hessian)
    sketch = ascent.sketch or Sketch.seeded(slope)

    def solve() -> tuple[Array, float]:
        slopes = grid.inner(slope, sketch.basis)[0]
        step = sketch.newton_step(slopes)
        return step, float(step @ slopes) / 2

    step, gain = solve()
    while sketch.remainder > 1 and _may_grow(posterior, limits, sketch):
        sketch, before = sketch.grown(posterior, action, limits.block_size), gain
        step, gain = solve()
        if gain > _ARRIVED and gain - before < _SMALL_GAIN * gain:
            break
    if gain <= _ARRIVED:
        sketch = _completed(posterior, limits, sketch, action)
    step, gain = solve()
    iteration = ascent.iteration + 1
    if np.isnan(sketch.remainder) and use_hessian:
        return Ascent(here, False, None, iteration)

    # What the Krylov space lacks of the gradient has little curvature but the prior's.
    outside: Columns = slope - grid.inner(slope, sketch.basis) @ sketch.dual
    direction = step @ sketch.basis
    if sketch.remainder <= 1:
        direction = direction + (rest := posterior.covariance(outside))[0]
        gain += float(grid.dots(outside, rest)[0]) / 2
    there = _line_search(posterior, here, height, direction, thorough=gain > _ARRIVED)
    arrived = gain <= _ARRIVED
    is_due = arrived or iteration % _CHECK_EVERY == 0
    if use_hessian and is_due and _should_check(posterior, limits):
        subspace = sketch.subspace(posterior, limits.rank_tolerance)
        on_its_way = not arrived and iteration == _CHECK_EVERY
        if actions_are_wrong(posterior, there or here, subspace, on_its_way):
            return Ascent(there or here, use_hessian=False)
    if arrived:
        return Ascent(there or here, use_hessian, sketch, iteration, arrived=True)
    last = iteration >= _MOST_ITERATIONS or not _affordable(posterior, limits)
    if there is None and use_hessian and not last:
        return Ascent(here, False, None, iteration)
    if there is None or last:
        return Ascent(there or here, use_hessian, sketch, iteration, given_up=True)
    same = _same_hessian(posterior, sketch, here, there)
    return Ascent(there, use_hessian, sketch if same else None, iteration)


def laplace_mode(posterior: Posterior, limits: Limits, ascent: Ascent) -> Approximation:
    """Return the Laplace approximation where the ascent ended."""
    assert ascent.sketch is not None
    with posterior.timed("subspace"):
        subspace = ascent.sketch.subspace(posterior, limits.rank_tolerance)
        gaussian = laplace_gaussian(posterior, subspace, ascent.here.points[0])
    log_mass = gaussian.locate(posterior.grid, ascent.here).log_weights()[0]
    return Approximation.of(gaussian, float(log_mass))


def find_map(posterior: Posterior, limits: Limits, start: Ensemble) -> Ascent:
    """Climb from one solved point to the end."""
    ascent = Ascent(start, posterior.problem.forward.has_curvature)
    while not ascent.ended:
        ascent = newton_step(posterior, limits, ascent)
    return ascent


def complete_sketch(posterior: Posterior, limits: Limits, ascent: Ascent) -> Sketch:
    """Return the Hessian where an ascent ended, also if it gave up with only a part of one."""
    if ascent.arrived and ascent.sketch is not None:
        return ascent.sketch
    action = _action(posterior, ascent.here, ascent.use_hessian)
    return _completed(posterior, limits, Sketch.seeded(ascent.here.gradients), action)


def _completed(posterior: Posterior, limits: Limits, sketch: Sketch, action: Action) -> Sketch:
    while sketch.remainder > limits.rank_tolerance and _may_grow(posterior, limits, sketch):
        sketch = sketch.grown(posterior, action, limits.block_size)
    return sketch


def _action(posterior: Posterior, here: Ensemble, use_hessian: bool) -> Action:
    if not use_hessian:
        return difference_action(posterior, here)
    posterior.count.charge(1)  # The model solves at the point once more, to linearise there.
    return lambda directions: posterior.curvature(here.points[0], directions)


def _should_check(posterior: Posterior, limits: Limits) -> bool:
    """Only the user's actions are in doubt. Ours for a coarse level or a hierarchy are rough."""
    record = posterior.problem.forward.acceleration
    is_rough = posterior.is_coarse or posterior.problem.has_hyperparameters
    if is_rough or not _affordable(posterior, limits, MOST_EVALUATIONS):
        return False
    return not all(posterior.grid.collect(record and record.makes_hessian and not record.differs))


def _hessian_is_plausible(posterior: Posterior, here: Ensemble) -> bool:
    """Compare the model's action with a difference of gradients, along the steepest ascent."""
    grid = posterior.grid
    length = np.sqrt(max(grid.dots(here.gradients, here.preconditioned)[0], 0.0))
    direction = here.preconditioned / length if length > 0 else posterior.draw(1, "Hessian check")
    own, measured = (
        1 + abs(grid.dots(direction, _action(posterior, here, use)(direction))[0])
        for use in (True, False)
    )
    return bool(1 / _PLAUSIBLE_HESSIAN < own / measured < _PLAUSIBLE_HESSIAN)


def _affordable(posterior: Posterior, limits: Limits, first: int = 0) -> bool:
    """Say whether the budget allows another block of actions, after `first` evaluations."""
    spent = posterior.n_evaluations + first + limits.block_size
    return spent <= limits.evaluations


def _may_grow(posterior: Posterior, limits: Limits, sketch: Sketch) -> bool:
    size = len(sketch.basis)
    return size == 0 or (size < posterior.ledger.most_directions and _affordable(posterior, limits))


def _line_search(
    posterior: Posterior, here: Ensemble, height: float, direction: Columns, thorough: bool
) -> Ensemble | None:
    """Return the highest of a batch of trial points, or None if none is above `height`."""
    for lengths in _STEP_LENGTHS if thorough else [np.ones(1)]:
        trials = posterior.evaluate(here.points + lengths[:, None] * direction)
        heights, _ = log_posterior(posterior, trials)
        if heights.max() > height + _LEAST_RISE * thorough:
            return trials[[int(np.argmax(heights))]]
    return None


def _same_hessian(posterior: Posterior, sketch: Sketch, here: Ensemble, there: Ensemble) -> bool:
    """Say whether the sketch foretold the change in the gradient, as it does in a linear model."""
    grid = posterior.grid
    foretold = grid.inner(there.points - here.points, sketch.dual)[0] @ sketch.core
    error = grid.inner(here.gradients - there.gradients, sketch.basis)[0] - foretold
    return bool(np.linalg.norm(error) <= _SAME_HESSIAN * np.linalg.norm(foretold))
