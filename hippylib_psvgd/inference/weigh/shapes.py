"""Compare the modes and the tails of the two models, and find the finer one's MAP point.

Weights correct a coarse model only where its draws go. They look even when every draw lies in the
wrong mode, or none enters a tail, so those places are solved at on purpose.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...common import Array, Columns
from ...options import LEVELS, SEARCH
from ..approximate.lbfgs import climb
from ..approximate.modes import search_modes
from ..approximate.walks import heights_at, walks
from ..estimate.draws import split_trace
from ..posterior import Ensemble, Posterior
from ..reduce.reduction import FullSpace
from ..state import Outcome, Report, Settings
from ..subspace.approximation import Approximation
from ..subspace.mixture import weights_of

_DRAWS_A_COMPONENT = 4
_OTHER_WEIGHTS = "it gives the model's modes or tails other weights"


def why_shapes_differ(
    ladder: list[Posterior],
    space: FullSpace,
    middle: Posterior | None,
    settings: Settings,
    outcomes: tuple[Outcome, Outcome],
    starts: Ensemble | None,
) -> tuple[str | None, Report]:
    """Return any reason to set the coarse model aside, and how wide the search for modes was.

    `starts` are prior draws, solved finely.
    The `outcomes` are in the chains' space and in the model's. A `middle` level searches in the
    model's place, and in the chains' space, if it follows the model out to those prior draws.
    """
    own, outcome = outcomes
    short = starts and middle and replace(starts, points=space.project(starts.points))
    if middle and short and _follows(middle, short, outcome):
        assert outcome.bridge is not None
        between = partial(_level_between, ladder[2], ladder[1], outcome.bridge.approximation)
        if between(1)[0] is None and between(_DRAWS_A_COMPONENT)[0] is None:  # One may be chance.
            return _OTHER_WEIGHTS, {}
        if middle is space.posterior:  # The chains' own searches were its.
            return None, {}
        return _searched(middle, space.posterior, settings, own, None)
    scout = ladder[0] if starts is not None and _follows(ladder[0], starts, outcome) else None
    return _searched(ladder[-1], ladder[0], settings, outcome, scout)


def _searched(
    posterior: Posterior,
    coarse: Posterior,
    settings: Settings,
    outcome: Outcome,
    scout: Posterior | None,
) -> tuple[str | None, Report]:
    assert outcome.bridge is not None
    grid, known = posterior.grid, outcome.bridge.approximation
    level, tilts = _level_between(posterior, coarse, known, _DRAWS_A_COMPONENT)
    if level is None:
        return _OTHER_WEIGHTS, {}
    components, modes = (
        [replace(each, log_mass=each.log_mass + level) for each in part]
        for part in (known.components, known.modes)
    )
    known = replace(known, components=components, modes=modes)
    kept = np.concatenate(outcome.draws.kept_points()[-4:]) + outcome.gaussian.mean()
    log_weights = level + split_trace(outcome.draws.trace_of_points()[-4:])[0].ravel()
    log_weights -= known.log_density(known.subspace.project(grid, kept))
    search = search_modes(posterior, settings, known, log_weights, scout)
    if search.n_new or not search.complete:
        return "it lacks one of the model's modes", search.report
    if _tail_gap(posterior, coarse, known, level, tilts) > LEVELS.max_tail_gap:
        return "its tails are not the model's", search.report
    return None, search.report


def _level_between(
    above: Posterior, below: Posterior, known: Approximation, n_draws: int
) -> tuple[float | None, Array]:
    """Return the gap between two log-likelihoods, or None unless it is alike in every component.

    Also return its gradients in the subspace, at the draws where it was taken.
    """
    labels = np.repeat(np.arange(len(known.components)), n_draws)
    points = known.draws(above.grid, above.draw(len(labels), "mode weights"), labels)
    fine, rough = (each.evaluate(points, precondition=False) for each in (above, below))
    with np.errstate(invalid="ignore"):
        gaps = (fine.log_likelihood - rough.log_likelihood).reshape(-1, n_draws)
    # A draw beyond a wall says nothing of its component's mass.
    usable = (known.log_weights(above.grid, rough) > -SEARCH.negligible).reshape(gaps.shape)
    usable[:, 0] |= ~usable.any(axis=1)
    shifts = np.array([np.median(row[kept]) for row, kept in zip(gaps, usable, strict=True)])
    level = float(shifts[np.argmax(weights_of(known.components))])
    tilts = known.subspace.project_gradients(above.grid, fine.gradients - rough.gradients)
    alike = np.all(np.abs(shifts - level) < LEVELS.max_mode_gap)
    return level if alike else None, tilts[usable.ravel()]


def _follows(coarse: Posterior, starts: Ensemble, outcome: Outcome) -> bool:
    """Say whether the two models fall alike from the posterior to prior draws, within a half."""
    theirs = coarse.evaluate(starts.points, precondition=False).log_likelihood
    falls = np.abs(starts.log_likelihood - split_trace(outcome.draws.kept_trace())[0].mean())
    return bool(np.all(np.abs(theirs - starts.log_likelihood) < 1 + falls / 2))


def _tail_gap(
    posterior: Posterior, coarse: Posterior, known: Approximation, level: float, tilts: Array
) -> float:
    """Return the largest share of a direction's variance that one model has and the other lacks."""
    largest = 0.0
    for walk in walks(posterior, known, None, suspects=tilts):
        theirs = heights_at(coarse, known, walk.component, walk.straightened[1:])[0] + level
        other = replace(walk, heights=np.r_[walk.heights[0], theirs.clip(walk.level - 1e3)])
        walk, other = walk.refined(), other.refined()
        masses = walk.masses(walk.heights), walk.masses(other.heights)
        # The weights see to a part of the ratio.
        gaps = np.maximum(np.maximum(*masses) - np.e * np.minimum(*masses), 0.0)
        weight = np.exp(walk.component.log_mass - known.log_mass())
        largest = max(largest, float(weight * walk.variances(gaps).sum()))
    return largest


def polished_map_point(posterior: Posterior, outcome: Outcome) -> Columns | None:
    """Climb from the surrogate's MAP point to the model's, which takes a few solves."""
    if outcome.map_point is None or outcome.bridge is None:
        return None
    known = outcome.bridge.approximation
    w = known.subspace.project(posterior.grid, outcome.map_point[None])
    mode = min(known.modes, key=lambda each: np.sum(each.straightened(w) ** 2))
    start = posterior.evaluate(outcome.map_point[None])
    ends, heights = climb(posterior, known.metric(mode), start)
    return ends.points[0] if np.isfinite(heights[0]) else None
