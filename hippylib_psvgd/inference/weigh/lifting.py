"""Carry what chains on a surrogate's functionals have found to the model's own mesh.

Means are linear, and are carried exactly. Pointwise second moments are interpolated from the coarse
mesh, and a few of the kept draws, as fine fields, add what the interpolation lacks. The draws stay
short: a field is made when one is asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...common import Columns
from ...model.transfer import interpolation, whole_places
from ..estimate.draws import MOST_DRAWS, Draws, deviation_of, draws_to_weigh, split_trace
from ..estimate.factored import Factored
from ..estimate.moments import Moments
from ..estimate.sums import Sums, Tally
from ..evidence import Bridge
from ..posterior import Ensemble, Posterior
from ..reduce.reduction import Reduction
from ..state import Outcome, Quantity
from ..subspace.gaussian import Gaussian
from .importance import few_rows, moments_from

Interpolate = Callable[[Columns], Columns]
_SUMMED = 0.035
"""Over the squared tolerance, the draws for what the interpolation lacks. That is a few percent,
and their noise is in the errors. Changed variables have poorer controls, and take all the draws."""
_N_RESTS = 256
"""Prior draws of what the functionals do not see. Each serves a stretch of one chain, with either
sign in turn, so their noise is in the chains' scatter."""
_N_LINEAR = 2
"""Of the sums' fields: the first moment and its control."""


def most_kept(posterior: Posterior, has_quantities: bool) -> int:
    """Return how many short draws are kept. Fewer are, if each must be a field of its own."""
    as_fields = (
        has_quantities or posterior.changes_variables or posterior.problem.has_hyperparameters
    )
    return draws_to_weigh(posterior.grid.dimension) if as_fields else MOST_DRAWS


def lifted(space: Reduction, outcome: Outcome, tolerance: float) -> Outcome:
    """Return the surrogate's outcome on the model's mesh, but for its particles.

    It counts no evaluation.
    """
    fine, bridge, sums = space.surrogate, outcome.bridge, outcome.sums
    with fine.timed("levels"):
        interpolate = _interpolation(space)
        gaussian = replace(outcome.gaussian, subspace=space.subspace(outcome.gaussian.subspace))
        short = outcome.draws.thinned(most_kept(fine, bool(outcome.quantities)))
        draws = _draws(space, short, gaussian, bool(outcome.quantities))
        count = MOST_DRAWS if fine.changes_variables else int(_SUMMED / tolerance**2) + 1
        own = replace(outcome, draws=short)
        found = replace(
            outcome,
            gaussian=gaussian,
            draws=draws,
            sums=sums and _sums(space, own, gaussian, draws, interpolate, count),
            quantities=_at_kept_draws(outcome.quantities, draws),
            bridge=bridge and _bridge(space, bridge, outcome.gaussian, gaussian),
            map_point=None if outcome.map_point is None else space.lift(outcome.map_point[None])[0],
        )
    if found.sums is not None:
        return replace(found, moments=moments_from(fine, found, found.sums, outcome.controlled))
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


def _draws(space: Reduction, short: Draws, gaussian: Gaussian, has_quantities: bool) -> Draws:
    fine, basis, numbers = space.surrogate, space.functionals.basis, short.kept_sweeps()
    (room, n_chains), deviation = short.points.shape[:2], deviation_of(fine, gaussian)
    span = 2 * -(-len(numbers) * n_chains // (2 * _N_RESTS))
    if has_quantities or fine.changes_variables:  # Quantities have seen a rest for every draw.
        span = 1 if has_quantities else 2
    rests = np.empty((len(numbers[::span]) * n_chains, fine.grid.width), np.float32)
    for block, number in zip(np.split(rests, len(numbers[::span])), numbers[::span], strict=True):
        block[:] = space.unseen(n_chains, "fields", number)
    sweeps = np.arange(room)[:, None]
    picks = (-1) ** (sweeps % span) * (1 + sweeps // span * n_chains + np.arange(n_chains))

    def factored(vectors: Columns, rests: Columns, scales: Columns) -> Any:
        coefficients = np.zeros((room, n_chains, len(basis)), np.float32)
        rows = vectors.reshape(len(vectors) * n_chains, vectors.shape[2])
        coefficients.reshape(-1, len(basis))[: len(rows)] = space.coefficients(rows)
        return Factored(coefficients, basis, picks, rests, scales)

    return replace(
        short,
        points=factored(short.kept_points(), rests, np.ones(fine.grid.width)),
        residuals=factored(short.kept_residuals() * short.deviation, rests[:0], 1 / deviation),
        deviation=deviation,
    )


def _sums(
    space: Reduction,
    short: Outcome,
    gaussian: Gaussian,
    draws: Draws,
    interpolate: Interpolate,
    n_draws: int,
) -> Sums:
    fine, sums, traces = space.surrogate, short.sums, draws.trace_of_points()
    assert sums is not None
    (n_sweeps, n_chains), k = traces.shape[:2], sums.firsts.shape[2]
    n_groups, count = np.count_nonzero(sums.counts), min(n_sweeps, -(-n_draws // n_chains))
    scale, rough = sums.counts.sum() / (count * n_chains), sums.fields.copy()
    fields = np.zeros((*rough.shape[:2], fine.grid.width), np.float32)
    tallies = Tally(space.posterior, short.gaussian, sums, 0), Tally(fine, gaussian, sums, 0)
    # Unless the variables change, all that the rests would add is known: their variance.
    if not fine.changes_variables:
        basis = space.functionals.basis
        unseen = fine.prior_variance[0] - np.einsum("ij,ij->j", basis, basis)
        fields[:, _N_LINEAR] = sums.counts[:, None] * unseen
        fields[:, _N_LINEAR + 1] = -fields[:, _N_LINEAR]
    centre, mean = short.gaussian.mean(), gaussian.mean()
    for i, sweep in enumerate(np.arange(count) * n_sweeps // count):
        points = short.draws.points[sweep] + centre
        residuals = short.draws.residuals[sweep] * short.draws.deviation
        long = draws.points[sweep] + mean if fine.changes_variables else space.lift(points)
        pairs = (points, residuals), (long, space.lift(residuals))
        x, scores = (each[:, :k] for each in split_trace(traces[sweep])[1:])
        groups = (i * n_chains + np.arange(n_chains)) % n_groups
        sides = zip(tallies, pairs, (rough, fields), (-scale, scale), strict=True)
        for (tally, pair, into, factor), rows in product(sides, few_rows(fine.grid, n_chains)):
            terms = tally.pointwise(*(each[rows] for each in (x, scores, *pair)))
            for j, term in list(enumerate(terms))[_N_LINEAR:]:
                for group, row in zip(groups[rows], term, strict=True):
                    into[group, j] += factor * row
    for j in range(fields.shape[1]):
        fields[:, j] += (space.lift if j < _N_LINEAR else interpolate)(rough[:, j])
    return replace(sums, fields=fields)


def _bridge(space: Reduction, bridge: Bridge, short: Gaussian, gaussian: Gaussian) -> Bridge:
    point, known = space.lift(bridge.solved.points), bridge.approximation
    solved = Ensemble(point, bridge.solved.log_likelihood, point[:, :0], point[:, :0])
    is_same = known.subspace.basis is short.subspace.basis
    known = replace(known, subspace=gaussian.subspace) if is_same else space.approximation(known)
    return replace(bridge, posterior=space.surrogate, approximation=known, solved=solved)
