"""Fit the coarse model's correction, at the price of one fine adjoint solve an observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...common import Array, Columns
from ...subspace.approximation import Approximation
from ...targets.posterior import Posterior
from ...targets.stand_in import Correction, StandIn
from ..default.laplace import gaussian_draws

_MOST_AXES = 400
"""With more observations, only the combinations that the informed subspace moves are corrected."""
_DRAWS_FOR_OFFSET = 32
"""Their noise adds a thirty-second to the variance of the weights."""


def stand_in_of(posterior: Posterior, correction: Correction | None) -> tuple[Posterior, StandIn]:
    """Return the stand-in's posterior and target, under this correction."""
    stand_in = posterior.stand_in
    assert stand_in is not None
    target = stand_in.target
    assert isinstance(target, StandIn)
    target.use(correction or Correction.none(posterior.grid, target.n_residuals), posterior.grid)
    return stand_in, target


def fit_correction(posterior: Posterior, laplace: Approximation) -> Correction | None:
    """Match the fine model at the uncorrected stand-in's mode; None if either fails there."""
    stand_in, target = stand_in_of(posterior, None)
    anchor = laplace.subspace.lift(laplace.main.centre)
    correction = replace(Correction.none(posterior.grid, target.n_residuals), anchor=anchor)
    if target.n_residuals:
        correction = _linearised(posterior, laplace, correction)
        stand_in_of(posterior, correction)
    fine, coarse = (
        each.evaluate(correction.anchor[None], precondition=False) for each in (posterior, stand_in)
    )
    if fine.failed[0] or coarse.failed[0]:
        return None
    level = float(fine.log_likelihood[0] - coarse.log_likelihood[0])
    correction = replace(correction, level=level, tilt=fine.gradients[0] - coarse.gradients[0])
    if not target.n_residuals:
        return correction
    # Draws are rougher than the mode, and the two meshes answer to roughness differently.
    stand_in_of(posterior, correction)
    gaps = _gaps(posterior, gaussian_draws(stand_in, laplace, _DRAWS_FOR_OFFSET, "offset"))
    gaps = gaps[np.isfinite(gaps).all(axis=1)]
    return replace(correction, offset=correction.offset + gaps.sum(axis=0) / max(len(gaps), 1))


def _linearised(posterior: Posterior, laplace: Approximation, correction: Correction) -> Correction:
    stand_in, target = stand_in_of(posterior, correction)
    grid, where = posterior.grid, posterior.in_every_group(correction.anchor)
    axes = np.eye(min(target.n_residuals, _MOST_AXES))
    if target.n_residuals > _MOST_AXES:
        basis = laplace.subspace.basis
        moves = _shared(stand_in, lambda rows: target.push_forward(where, rows), basis)
        axes = grid.from_first(np.linalg.svd(np.nan_to_num(moves), full_matrices=False)[2])
        axes = axes[:_MOST_AXES]
    offset = _gaps(posterior, correction.anchor[None])[0]
    owners = np.arange(len(axes)) % grid.n_groups
    mine = axes[owners == grid.group]
    with posterior.solving(len(axes)):
        slopes = target.fine_observations.pull_back(where, mine)
    with stand_in.solving(len(axes)):
        slopes -= target.likelihood.pull_back(where, mine)
    return replace(correction, offset=offset, axes=axes, slopes=grid.to_columns(slopes, owners))


def _gaps(posterior: Posterior, points: Columns) -> Array:
    """Return the fine model's residuals less the stand-in's, at each point."""
    stand_in = posterior.stand_in
    assert stand_in is not None
    target, values = stand_in.target, points + posterior.prior_mean
    assert isinstance(target, StandIn)
    fine = _shared(posterior, lambda rows: [*map(target.fine_observations.residuals, rows)], values)
    return fine - _shared(stand_in, lambda rows: [*map(target.residuals, rows)], values)


def _shared(
    posterior: Posterior, solve: Callable[[Array], Array | list[Array]], rows: Columns
) -> Array:
    """Share the rows among the groups, one evaluation each; return all the answers everywhere."""
    grid = posterior.grid
    owners = np.arange(len(rows)) % grid.n_groups
    mine = grid.to_rows(rows, owners)
    with posterior.solving(len(rows)):
        answers = solve(mine)
    return np.array(grid.in_order(answers, owners))
