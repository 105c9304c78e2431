"""The particles that a run begins with: prior draws, or a warm start."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..common import Array, Columns, InputError
from ..inference.gradient_checks import GRADIENT_SOUND, NOT_REPEATABLE, gradient_error
from ..inference.posterior import Ensemble, Posterior
from ..model.hyperparameters.unknowns import hierarchy_of
from ..model.transfer import interpolation
from ..parallel import failing_together
from ..results import placement
from ..results.result import Result

_RETRIES = 10
_BLOCK = 16
_WILD = 15.0
"""With draws this far from the mean, exp(m) spans more digits than a solver has."""
_WEIGHT_IS_NO_PRIOR = (
    "A Tikhonov weight from a deterministic inversion is far too wide as a prior: set the noise's "
    "true variance and divide the penalty by it, or choose a prior whose draws are plausible."
)


def starting_points(posterior: Posterior, n: int, start: Any) -> Columns:
    draws = posterior.draw(n, "start")
    if start is None:
        return draws
    if hierarchy := hierarchy_of(posterior.problem):
        # The start gives the parameter's entries, and the further ones keep their draws.
        grid = posterior.grid
        field = Posterior(posterior.problem.of_the_field(), grid.comm, posterior)
        points = field.apply(hierarchy.latent, starting_points(field, n, start))
        points = field.grid.regridded(points, grid)
        further = np.arange(grid.columns.start, grid.columns.stop) >= field.grid.dimension
        return np.where(further, draws, points)
    if isinstance(start, Result):
        return _from_result(posterior, start, draws)
    with failing_together(posterior.grid.comm):
        if (gaussian := posterior.problem.prior.unwrap_gaussian(start)) is None:
            raise InputError(
                "start must be a Result or, for a hIPPYlib model, a hippylib.GaussianLRPosterior "
                f"(on FEniCSx, a hippylibX.LaplaceApproximator); not a {type(start).__name__}."
            )
    return _from_gaussian(posterior, *gaussian, draws)


def first_ensemble(posterior: Posterior, points: Columns) -> Ensemble:
    """Solve at the points. Where that fails, try others, ever nearer to those that worked."""
    ensemble = posterior.evaluate(points)
    for attempt in range(3 * _RETRIES):
        failed = ensemble.failed
        if not failed.any() or posterior.n_evaluations + failed.sum() > posterior.budget:
            break
        solved = ensemble.points[~failed]
        if attempt >= _RETRIES:
            # Under a prior that is too wide, a run from such points would only spend its budget.
            if failed.all() or _prior_reach(posterior) > _WILD:
                break
            solved = solved[:1]  # The model may fail at their mean.
        anchor = solved.mean(axis=0) if len(solved) else 0.0
        fresh = anchor + 0.8**attempt * posterior.draw(int(failed.sum()), "retry", attempt)
        ensemble.overwrite(failed, posterior.evaluate(fresh))
    if ensemble.failed.any():
        advice, what = _why_solves_fail(posterior), "gives a log-likelihood of -inf"
        if posterior.count.first_failure:
            what = f"fails, or gives NaN ({posterior.count.first_failure}),"
        with failing_together(posterior.grid.comm):
            raise InputError(
                f"the model {what} at {ensemble.failed.sum()} of {len(points)} starting points, "
                f"even after retries. {advice}"
            )
    return ensemble


def _why_solves_fail(posterior: Posterior) -> str:
    if posterior.n_evaluations >= posterior.budget:
        return "Check that it solves at the prior mean, and that the prior is not too wide."
    if posterior.evaluate(np.zeros((1, posterior.grid.width)), precondition=False).failed[0]:
        return "It fails at the prior mean too: check that it solves there."
    return (
        "It solves at the prior mean, so the prior is too wide for it: its draws stray up to "
        f"{_prior_reach(posterior):.3g} from the mean. {_WEIGHT_IS_NO_PRIOR}"
    )


def why_not_repeatable(jitter: float) -> str:
    return (
        f"The run stopped at its starting particles, since {NOT_REPEATABLE}, by about "
        f"{jitter:.2g}. Fix the model's random numbers, and start each solve from one state; "
        "check_gradient=False goes on regardless."
    )


def why_gradient_is_wrong(posterior: Posterior, error: float) -> str:
    """Tell a faulty adjoint from solves that lose all their digits at the prior's draws."""
    reach = _prior_reach(posterior)
    if reach > _WILD and posterior.n_evaluations < posterior.budget:
        near = posterior.evaluate(posterior.draw(1, "reach") / reach)
        there = None if near.failed[0] else gradient_error(posterior, near)
        if there is not None and there < GRADIENT_SOUND:
            return (
                f"The prior seems too wide for the model: its draws stray up to {reach:.3g} from "
                f"its mean. The gradient is right near that mean, but {error:.2%} from finite "
                f"differences at the draws, so the run stopped there. {_WEIGHT_IS_NO_PRIOR} If "
                "they are plausible, check the adjoint at one."
            )
    return (
        f"The gradient is wrong: it differs from finite differences by {error:.2%}, so the "
        "run stopped at its starting particles. Check the adjoint (hippylib.modelVerify "
        "shows it) and the solvers' tolerances; check_gradient=False goes on regardless."
    )


def _prior_reach(posterior: Posterior) -> float:
    return float(max(posterior.grid.collect(np.abs(posterior.draw(8, "reach")).max(initial=0.0))))


def _from_gaussian(
    posterior: Posterior, centre: Array, curvatures: Array, directions: Array, draws: Columns
) -> Columns:
    grid = posterior.grid
    columns = grid.from_first_group(np.vstack([centre, directions]))
    mean, basis = columns[0], columns[1:]
    shrink = 1 - (1 + np.maximum(grid.from_first(curvatures), 0.0)) ** -0.5
    coefficients = grid.inner(draws, posterior.precision(basis))
    return mean - posterior.prior_mean + draws - (coefficients * shrink) @ basis


def _from_result(posterior: Posterior, result: Result, draws: Columns) -> Columns:
    grid, record, old_grid = posterior.grid, result._record, result._grid
    space = posterior.problem.space
    places = space.places()
    new = grid.from_first_group(np.vstack([places.coordinates.T, places.components])).T
    old = old_grid.gather(np.vstack([record.coordinates, record.components]), everywhere=True).T
    stored = placement.whole_places(old_grid, record.dofs, record.coordinates, record.components)
    order = placement.stored_entries(stored, placement.model_places(space, grid))
    with failing_together(grid.comm):
        if (record.latent_particles is None) != (posterior.problem.to_user.entrywise is None):
            raise InputError("the start has another kind of prior than the model.")
        same_size = len(old) == grid.dimension
        if old.shape[1] != new.shape[1] or (old.shape[1] == 1 and not same_size):
            raise InputError(f"the start, with {len(old)} parameters, does not fit this model.")
        if order is not None:
            transfer = scipy.sparse.identity(len(old), format="csr")[order[grid.columns]]
        else:
            transfer = interpolation(old, new)
    particles = record.particles if record.latent_particles is None else record.latent_particles
    chosen = np.arange(len(draws)) % len(particles)
    blocks = np.split(chosen, range(_BLOCK, len(chosen), _BLOCK))
    points = np.vstack([(transfer @ old_grid.gather(particles[b], True).T).T for b in blocks])
    # An affine map cannot part particles that coincide, so the repeats are parted here.
    points[len(particles) :] += 0.02 * draws[len(particles) :]
    return points - posterior.prior_mean
