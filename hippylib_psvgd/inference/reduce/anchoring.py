"""Fit each level's correction, at the price of one fine adjoint solve a prediction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ...model.surrogate import Coarse, Correction
from ..approximate.gaussian_check import gaussian_draws
from ..posterior import Ensemble, Posterior
from ..subspace.approximation import Approximation
from .levels import MOST_AXES, Multilevel
from .reduction import FullSpace, widened

_DRAWS_FOR_OFFSET = 16
"""Their noise adds a sixteenth to the variance of the weights."""
_STEP = 1e-5
"""In prior deviations, for a difference of residuals."""


@dataclass(frozen=True)
class Anchor:
    """What the fine model gives at a point near the MAP point, and at some draws around it."""

    start: Columns
    """That point in the run's own space. All else is in the field's."""
    solved: Ensemble
    points: Columns
    """The point, and then the draws."""
    residuals: Array
    axes: Array
    jacobian: Columns
    """Of those combinations of the residuals."""

    @classmethod
    def at(cls, levels: Multilevel, level: int, space: FullSpace, laplace: Approximation) -> Anchor:
        """`laplace` is that of the level's surrogate, in the run's own space."""
        field, order = levels.of_the_field, levels.problem.noise.order
        start = laplace.subspace.lift(laplace.main.centre[None])
        has_every_row = len(order) <= MOST_AXES and not levels.is_given
        known = levels.ledger.inherited if has_every_row else None
        earlier = known.linearisation if known else None
        solved = field.evaluate(
            earlier[0] if earlier else levels.fields_of(start), precondition=False
        )
        if not levels.coarse(level).is_matched:
            return cls(start, solved, *[start[:0]] * 4)
        if len(order) > MOST_AXES:
            basis = levels.grid.regridded(laplace.subspace.basis, field.grid)
            around = np.vstack([solved.points, solved.points + _STEP * basis])
            found = _residuals(levels.corrected(level, space.correction), around)
            moves = np.nan_to_num(found[1:] - found[0])
            axes = field.grid.from_first(np.linalg.svd(moves, full_matrices=False)[2])[:MOST_AXES]
        else:
            axes = np.eye(len(order))[order]
        if earlier:
            jacobian, new = earlier[1][earlier[2]].astype(float), earlier[2] < 0
            jacobian[new] = field.pulled_back(solved.points[0], axes[new])
        else:
            jacobian = field.pulled_back(solved.points[0], axes)
        if has_every_row:
            levels.ledger.linearisation = solved.points, jacobian
        draws = gaussian_draws(space.surrogate, laplace, _DRAWS_FOR_OFFSET, "offset")
        points = np.vstack([solved.points, levels.fields_of(draws)])
        return cls(start, solved, points, field.residuals(points), axes, jacobian)


def matched_at(levels: Multilevel, level: int, point: Columns) -> Correction:
    """Return the correction that gives a level the model's residuals at one point."""
    field, points = levels.of_the_field, levels.fields_of(point[None])
    correction, noise = Correction.none(field.grid), levels.problem.noise
    if not levels.coarse(level).is_matched:
        return correction
    gaps = field.residuals(points) - _residuals(levels.corrected(level, correction), points)
    return replace(correction, offset=np.nan_to_num(gaps[0] * ~noise.is_misfit)[noise.order])


def fit_correction(
    levels: Multilevel, level: int, anchor: Anchor, in_part: bool = False
) -> tuple[Correction, float]:
    """Return a level's correction, and about the variance that its log-weights will have.

    That is infinite if either model fails at the anchor. `in_part` says that the level will see
    only what a coarser one's functionals tell of a field.
    """
    point, noise = anchor.solved.points, levels.problem.noise
    correction = replace(Correction.none(levels.of_the_field.grid), anchor=point[0])
    if is_matched := levels.coarse(level).is_matched:
        surrogate, order = levels.corrected(level, correction), noise.order
        offset = anchor.residuals[0] - _residuals(surrogate, point)[0]
        axes = anchor.axes[:, order]
        own = _own_jacobian(surrogate, levels.coarse(level), point[0], axes)
        correction = replace(
            correction, offset=offset[order], axes=axes, slopes=anchor.jacobian, own=own
        )
    surrogate = levels.corrected(level, correction)
    coarse = surrogate.evaluate(point, precondition=False)
    if anchor.solved.failed[0] or coarse.failed[0]:
        return correction, np.inf
    gap = float(anchor.solved.log_likelihood[0] - coarse.log_likelihood[0])
    tilt = anchor.solved.gradients[0] - coarse.gradients[0]
    correction = replace(correction, level=gap, tilt=tilt)
    if not is_matched:
        return correction, 0.0
    draws, grid = anchor.points[1:], levels.of_the_field.grid
    if in_part:
        space = levels.chains(level, correction, True)
        seen = space.lift(space.project(widened(grid, levels.grid, draws)))
        draws = levels.grid.regridded(seen, grid)
    with np.errstate(invalid="ignore"):
        gaps = anchor.residuals[1:] - _residuals(surrogate, draws)
    if not len(gaps := gaps[np.isfinite(gaps).all(axis=1)]):
        return correction, 0.0
    # Draws are rougher than the mode, and the two meshes answer to roughness differently.
    correction = replace(correction, offset=correction.offset + gaps.mean(axis=0)[order])
    # A log-weight is the gaps times the weighted residuals, which are about a unit each.
    at = anchor.residuals[:1]
    weights = noise.weights(noise.predictions(at)) / noise.slopes(at) ** 2
    return correction, float(weights[0] ** (1 + noise.is_misfit) @ gaps.var(axis=0))


def _own_jacobian(surrogate: Posterior, coarse: Coarse, point: Columns, axes: Array) -> Array:
    """Return that of a level's residuals along the axes, by its own field."""
    grid, problem = surrogate.grid, coarse.problem
    where, owners = surrogate.in_every_group(point), np.arange(len(axes)) % grid.n_groups
    weights = axes[owners == grid.group][:, np.argsort(problem.noise.order)]
    with surrogate.solving(len(axes)):
        rows = problem.space.whole(problem.pull_back(coarse.restrict(where[None])[0], weights))
    return np.array(grid.in_order(rows, owners))


def _residuals(surrogate: Posterior, points: Columns) -> Array:
    """Leave out a surrogate's further prediction."""
    return surrogate.residuals(points)[:, :-1]
