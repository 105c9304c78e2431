"""Carry what chains on a surrogate's functionals have found to the model's own mesh.

Means are linear, and are carried exactly. Pointwise second moments are interpolated from the coarse
mesh, and the kept draws, as fine fields, add what the interpolation lacks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...common import Columns
from ...model.transfer import interpolation, whole_places
from ..estimate.draws import Draws, in_half_precision, split_trace
from ..estimate.moments import Moments
from ..estimate.sums import Sums, Tally
from ..evidence import Bridge
from ..posterior import Ensemble
from ..reduce.reduction import Reduction
from ..state import Outcome, Quantity
from ..subspace.gaussian import Gaussian
from .importance import moments_from

Interpolate = Callable[[Columns], Columns]
_MOST_SUMMED = 512
"""Draws for what the interpolation lacks. It is a few percent, and their noise is in the errors."""
_N_LINEAR = 2
"""Of the sums' fields: the first moment and its control."""


def lifted(space: Reduction, outcome: Outcome) -> Outcome:
    """Return the surrogate's outcome on the model's mesh. It counts no evaluation."""
    with space.surrogate.timed("levels"):
        interpolate, bridge = _interpolation(space), outcome.bridge
        gaussian = replace(outcome.gaussian, subspace=space.subspace(outcome.gaussian.subspace))
        draws, sums = _draws_and_sums(space, outcome, gaussian, interpolate)
        found = replace(
            outcome,
            particles=space.fields(outcome.particles, "particles' fields"),
            gaussian=gaussian,
            draws=draws,
            sums=sums,
            quantities=_at_kept_draws(outcome.quantities, draws),
            bridge=bridge and _bridge(space, bridge),
            map_point=None if outcome.map_point is None else space.lift(outcome.map_point[None])[0],
        )
    if sums is not None:
        return replace(
            found, moments=moments_from(space.surrogate, found, sums, outcome.controlled)
        )
    rough = outcome.moments
    pointwise = np.array([rough.mean, rough.variance, rough.mean_error, rough.variance_error])
    return replace(found, moments=Moments(*interpolate(pointwise)))


def _at_kept_draws(quantities: dict[str, Quantity], draws: Draws) -> dict[str, Quantity]:
    kept, found, first = draws.kept_values(), {}, 0
    for name, each in quantities.items():
        mine = slice(first, first := first + each.values[0].size)
        found[name] = replace(each, values=kept[..., mine].reshape(-1, *each.values.shape[1:]))
    return found


def _interpolation(space: Reduction) -> Interpolate:
    problem, grid = space.surrogate.problem, space.posterior.grid
    places, n_nodes = whole_places(problem.space), space.coarse_space.dimension
    further = places[problem.parameter_space.dimension :]  # Those of the hyperparameters.
    known = np.vstack([whole_places(space.coarse_space), further])
    spread = interpolation(known, places := places[space.surrogate.grid.columns])
    entries = np.r_[:n_nodes, grid.dimension - len(further) : grid.dimension]

    def interpolate(columns: Columns) -> Columns:
        nodes = grid.gather(columns, everywhere=True)[..., entries]
        found = spread @ nodes.reshape(-1, spread.shape[1]).T
        return found.T.reshape(*columns.shape[:-1], len(places))

    return interpolate


def _draws_and_sums(
    space: Reduction, outcome: Outcome, gaussian: Gaussian, interpolate: Interpolate
) -> tuple[Draws, Sums | None]:
    fine, coarse, sums = space.surrogate, outcome.draws, outcome.sums
    draws, step = coarse.thinned(fine, gaussian)
    n_sweeps, n_chains = draws.kept_points().shape[:2]
    rest, numbers = np.zeros(0), draws.kept_sweeps()
    centre, mean = outcome.gaussian.mean(), gaussian.mean()
    if sums is not None:
        n_groups, k = np.count_nonzero(sums.counts), sums.firsts.shape[2]
        count = min(n_sweeps, -(-_MOST_SUMMED // n_chains))
        summed = [i * n_sweeps // count for i in range(count)]
        scale, rough = sums.counts.sum() / (len(summed) * n_chains), sums.fields.copy()
        fields = np.zeros((*rough.shape[:2], fine.grid.width))
        tallies = Tally(space.posterior, outcome.gaussian, sums, 0), Tally(fine, gaussian, sums, 0)
    for sweep, trace in enumerate(draws.trace_of_points()):
        points = coarse.points[step * sweep, :n_chains] + centre
        residuals = coarse.residuals[step * sweep, :n_chains] * coarse.deviation
        # A draw of the rest serves twice, with either sign, unless quantities have seen another.
        is_mirrored = sweep % 2 and not outcome.quantities
        rest = -rest if is_mirrored else space.unseen(n_chains, "fields", numbers[sweep])
        pairs = (points, residuals), (space.lift(points) + rest, space.lift(residuals))
        draws.points[sweep] = pairs[1][0] - mean
        draws.residuals[sweep] = in_half_precision(pairs[1][1], draws.deviation)
        if sums is None or sweep not in summed:
            continue
        x, scores = (each[:, :k] for each in split_trace(trace)[1:])
        groups = (summed.index(sweep) * n_chains + np.arange(n_chains)) % n_groups
        for tally, pair, into, sign in zip(tallies, pairs, (rough, fields), (-1, 1), strict=True):
            for i, term in list(enumerate(tally.pointwise(x, scores, *pair)))[_N_LINEAR:]:
                for group, row in zip(groups, term, strict=True):
                    into[group, i] += sign * scale * row
    if sums is None:
        return draws, None
    for i in range(fields.shape[1]):
        fields[:, i] += (space.lift if i < _N_LINEAR else interpolate)(rough[:, i])
    return draws, replace(sums, fields=fields)


def _bridge(space: Reduction, bridge: Bridge) -> Bridge:
    surrogate, point = space.surrogate, space.lift(bridge.solved.points)
    solved = Ensemble(point, bridge.solved.log_likelihood, point[:, :0], point[:, :0])
    approximation = space.approximation(bridge.approximation)
    return replace(bridge, posterior=surrogate, approximation=approximation, solved=solved)
