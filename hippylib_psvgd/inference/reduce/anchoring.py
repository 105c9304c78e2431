"""Fit each level's correction, at the price of one fine adjoint solve an observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ...model.surrogate import Correction
from ..approximate.gaussian_check import gaussian_draws
from ..posterior import Ensemble, Posterior
from ..subspace.approximation import Approximation
from .levels import MOST_AXES, Levels
from .reduction import FullSpace

_DRAWS_FOR_OFFSET = 32
"""Their noise adds a thirty-second to the variance of the weights."""


@dataclass(frozen=True)
class Anchor:
    """What the fine model gives at a point near the MAP point, and at some draws around it."""

    start: Columns
    """That point in the run's own space. All else is in the model's."""
    solved: Ensemble
    draws: Columns
    answers: Array
    """The residuals at the point and then at each draw; without residuals, the log-likelihoods."""
    axes: Array
    jacobian: Columns
    """Of those combinations of the residuals."""

    @classmethod
    def at(cls, levels: Levels, rung: int, space: FullSpace, laplace: Approximation) -> Anchor:
        """`laplace` is that of the rung's stand-in, in the run's own space."""
        posterior, stand_in = levels.model, levels.corrected(rung, space.correction)
        target, grid = levels.target(rung), posterior.grid
        start = laplace.subspace.lift(laplace.main.centre[None])
        solved = posterior.evaluate(levels.in_model(start), precondition=False)
        draws = levels.in_model(
            gaussian_draws(space.stand_in, laplace, _DRAWS_FOR_OFFSET, "offset")
        )
        if not target.n_residuals:
            draws = draws[: len(draws) * (len(levels) > 1)]  # Only to choose a level by.
            around = posterior.evaluate(draws, precondition=False) if len(draws) else solved[:0]
            answers = np.append(solved.log_likelihood, around.log_likelihood)[:, None]
            return cls(start, solved, draws, answers, np.zeros((0, 0)), draws[:0])
        where, observations = posterior.in_every_group(solved.points[0]), target.fine_observations
        axes = np.eye(min(target.n_residuals, MOST_AXES))
        if target.n_residuals > MOST_AXES:
            basis = space.stand_in.grid.regridded(laplace.subspace.basis, grid)
            moves = _shared(stand_in, lambda rows: target.push_forward(where, rows)[0], basis)
            axes = grid.from_first(np.linalg.svd(np.nan_to_num(moves), full_matrices=False)[2])
            axes = axes[:MOST_AXES]
        jacobian = posterior.pulled_back(observations.pull_back, where, axes)
        values = np.vstack([solved.points, draws]) + posterior.prior_mean
        answers = _shared(posterior, observations.residuals, values)
        return cls(start, solved, draws, answers, axes, jacobian)


def matched_at(levels: Levels, rung: int, point: Columns) -> Correction:
    """Return the correction that gives a rung the model's residuals at one point."""
    posterior, correction = levels.model, levels.uncorrected(rung)
    stand_in, target = levels.corrected(rung, correction), levels.target(rung)
    values = levels.in_model(point[None]) + posterior.prior_mean
    if not target.n_residuals:
        return correction
    gaps = _shared(posterior, target.fine_observations.residuals, values)
    gaps = gaps - _shared(stand_in, target.corrected_residuals, values)
    return replace(correction, offset=np.nan_to_num(gaps[0]))


def fit_correction(levels: Levels, rung: int, anchor: Anchor) -> tuple[Correction, float]:
    """Return a rung's correction, and about the variance that its log-weights will have.

    That is infinite if either model fails at the anchor.
    """
    posterior, point = levels.model, anchor.solved.points[0]
    correction = replace(levels.uncorrected(rung), anchor=point)
    stand_in = levels.corrected(rung, correction)
    target, values = levels.target(rung), np.vstack([point, anchor.draws]) + posterior.prior_mean
    if target.n_residuals:
        offset = anchor.answers[0] - _shared(stand_in, target.corrected_residuals, values[:1])[0]
        slopes = stand_in.pulled_back(
            target.pull_back, posterior.in_every_group(point), anchor.axes
        )
        slopes = np.subtract(anchor.jacobian, slopes, out=slopes)
        correction = replace(correction, offset=offset, axes=anchor.axes, slopes=slopes)
    coarse = levels.corrected(rung, correction).evaluate(point[None], precondition=False)
    if anchor.solved.failed[0] or coarse.failed[0]:
        return correction, np.inf
    level = float(anchor.solved.log_likelihood[0] - coarse.log_likelihood[0])
    tilt = anchor.solved.gradients[0] - coarse.gradients[0]
    correction = replace(correction, level=level, tilt=tilt)
    levels.corrected(rung, correction)
    if not len(anchor.draws):
        return correction, 0.0
    with np.errstate(invalid="ignore"):
        if target.n_residuals:
            gaps = anchor.answers[1:] - _shared(stand_in, target.corrected_residuals, values[1:])
        else:
            theirs = stand_in.evaluate(anchor.draws, precondition=False).log_likelihood
            gaps = anchor.answers[1:] - theirs[:, None]
    if not len(gaps := gaps[np.isfinite(gaps).all(axis=1)]):
        return correction, 0.0
    if not target.n_residuals:
        return correction, float(gaps.var())
    # Draws are rougher than the mode, and the two meshes answer to roughness differently.
    correction = replace(correction, offset=correction.offset + gaps.mean(axis=0))
    # A log-weight is the gaps times the weighted residuals, which are about a unit each.
    return correction, float(target.fine_observations.law(anchor.answers[:1])[1][0] @ gaps.var(0))


def _shared(posterior: Posterior, solve: Callable[[Array], Array], rows: Columns) -> Array:
    """Share the rows among the groups, one evaluation each; return all the answers everywhere."""
    grid = posterior.grid
    owners = np.arange(len(rows)) % grid.n_groups
    mine = grid.to_rows(rows, owners)
    with posterior.solving(len(rows)):
        answers = solve(mine)
    return np.array(grid.in_order(answers, owners))
