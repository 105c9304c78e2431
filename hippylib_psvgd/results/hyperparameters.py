"""The posterior of the unknown factors, from the kept draws."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..common import Array, Columns
from ..inference import Outcome
from ..inference.estimate.draws import split_trace
from ..inference.estimate.functions import Estimates, allowing_for_gaps, estimate_functions
from ..inference.estimate.groups import error_of_variance, group_means, regress
from ..inference.estimate.weights import corrected_estimates, weighed_shares
from ..inference.posterior import Posterior
from ..inference.state import Quantity
from ..model.hyperparameters.unknowns import given_points, hierarchy_of, solves_for_noise
from ..model.problem import Problem
from ..parallel import Grid, failing_together
from ..storage.layouts import members
from .record import Record

_MOST_SOLVES = 1024
"""For the noise of several misfits. A draw gives each one's whole law, so few are enough."""
_DEGREE = 4
_PARALLEL = 1e-8
"""A direction with so small a square outside a factor's entry is that factor's alone."""


def infer_factors(
    posterior: Posterior, outcome: Outcome
) -> tuple[dict[str, Quantity], Array | None]:
    """Return each factor's posterior, and the misfit at kept draws and their own noise."""
    if not (problem := posterior.problem).has_hyperparameters:
        return {}, None
    offsets, trace = outcome.draws.kept_points(), outcome.draws.trace_of_points()
    sweeps = np.arange(len(trace))
    if solves_for_noise(problem):
        sweeps = _sweeps_to_solve_at(posterior, outcome)
        posterior.count.n_evaluations += len(sweeps) * trace.shape[1]
    found = [_at_sweep(posterior, outcome, int(i), offsets[i], trace[i]) for i in sweeps]
    factors = {
        name: _quantity(np.array([each[name] for each, _ in found]), sweeps, outcome)
        for name in found[0][0]
    }
    hierarchy = hierarchy_of(problem)
    if hierarchy and outcome.exact and outcome.controlled and not solves_for_noise(problem):
        for name, column in hierarchy.entries.items():
            values = factors[name].values.reshape(trace.shape[:2])
            factors[name] = _along_its_coordinate(posterior, outcome, column, values)
    return factors, np.array([misfits for _, misfits in found])


def _sweeps_to_solve_at(posterior: Posterior, outcome: Outcome) -> Array:
    """The solves of one sweep, or of all the weighed ones, were set aside for this."""
    n_sweeps, n_chains = outcome.draws.trace_of_points().shape[:2]
    if outcome.draw_corrections is not None:
        return np.flatnonzero(weighed_shares(outcome.draw_corrections).any(axis=1))
    spare = min(posterior.budget - posterior.n_evaluations, _MOST_SOLVES)
    n = int(np.clip(spare // n_chains + 1, 1, n_sweeps))
    return np.linspace(n_sweeps - 1, 0, n).astype(int)[::-1]


def of_the_parameter(
    posterior: Posterior, outcome: Outcome, record: Record
) -> tuple[Record, Grid, Problem]:
    """Return the record without any factors' entries, with its grid and its problem."""
    problem, old = posterior.problem, posterior.grid
    if (hierarchy := hierarchy_of(problem)) is None:
        return record, old, problem
    stated = problem.of_the_field()
    new = Grid(old.comm, stated.space.mesh_comm, stated.space.indices, stated.space.dimension)

    def cut(columns: Columns) -> Array:
        if columns.ndim == 3:
            return np.array([cut(sweep) for sweep in columns])
        rows = old.regridded(np.atleast_2d(columns).astype(float), new)
        return rows.reshape(*columns.shape[:-1], new.width).astype(columns.dtype)

    if stated.to_user.entrywise:
        points = outcome.particles + posterior.prior_mean
        latent = posterior.apply(lambda rows: hierarchy.padded(hierarchy(rows).parameters), points)
        record = replace(record, latent_particles=latent)
    if list(hierarchy.entries) == ["noise"]:
        basis, variances = _marginal(old, record.basis, record.basis_variances)
    else:  # The sampler's Gaussian is against another prior than the parameter's.
        basis, variances = record.basis[:0], np.zeros(0)
    record = replace(record, basis=basis, basis_variances=variances)
    names = [member.attribute for member in members("Record") if member.is_columns]
    arrays = {name: getattr(record, name) for name in names}
    changes: dict[str, Any] = {k: cut(v) for k, v in arrays.items() if v is not None}
    return replace(record, **changes), new, stated


def _marginal(grid: Grid, basis: Columns, variances: Array) -> tuple[Columns, Array]:
    """Return the basis and the variances of a Gaussian whose last entry is integrated out."""
    is_last = np.arange(grid.columns.start, grid.columns.stop) == grid.dimension - 1
    last = grid.sum(basis[:, is_last].sum(axis=1))
    squares, axes = grid.from_first(np.linalg.eigh(np.eye(len(last)) - np.outer(last, last)))
    lengths, axes = np.sqrt(squares[squares > _PARALLEL]), axes[:, squares > _PARALLEL]
    marginal = np.diag(1 - lengths**2) + (axes * lengths).T * variances @ (axes * lengths)
    variances, turn = grid.from_first(np.linalg.eigh(marginal))
    return (axes / lengths @ turn).T @ basis, variances


def _at_sweep(
    posterior: Posterior,
    outcome: Outcome,
    sweep: int,
    offsets: Array,
    trace: Array,
) -> tuple[dict[str, Array], Array]:
    """Return each factor's (mean, variance, draw) given each draw, and the draws' misfits."""
    grid, owners = posterior.grid, np.arange(len(offsets)) % posterior.grid.n_groups
    mine = np.flatnonzero(owners == grid.group)
    points = grid.to_rows(offsets + outcome.gaussian.mean(), owners) + posterior.problem.prior.mean
    log_likelihoods, answers = split_trace(trace)[0][mine], []
    if outcome.bridge is not None:  # The mean by which a surrogate's fall short of the model's.
        log_likelihoods = log_likelihoods + outcome.bridge.shift[0]
    with failing_together(grid.comm):
        if len(mine):
            streams = [posterior.random("factors", sweep, int(i)) for i in mine]
            laws, misfits = given_points(posterior.problem, points, log_likelihoods, streams)
            answers = [({k: v[i] for k, v in laws.items()}, each) for i, each in enumerate(misfits)]
    rows, all_squares = zip(*grid.in_order(answers, owners), strict=True)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}, np.array(all_squares)


def _along_its_coordinate(
    posterior: Posterior, outcome: Outcome, column: int, values: Array
) -> Quantity:
    """Estimate a factor with control variates that are polynomials in its own coordinate.

    A wide factor's variance lies in a tail that few draws reach, and linear controls miss.
    """
    grid, gaussian = posterior.grid, outcome.gaussian
    mine = np.arange(grid.columns.start, grid.columns.stop) == column
    coordinate = grid.sum(outcome.draws.kept_points()[..., mine].sum(axis=-1))
    loadings = grid.sum(gaussian.subspace.basis[:, mine].sum(axis=-1))
    loadings = (loadings * np.sqrt(gaussian.variances)) @ gaussian.directions
    pull = split_trace(outcome.draws.trace_of_points())[2] @ loadings
    z, rate = coordinate / coordinate.std(), loadings @ loadings / coordinate.std()
    controls = [z**k * pull + rate * k * z ** max(k - 1, 0) for k in range(_DEGREE + 1)]
    centred = values - values.mean()
    counts, means = group_means(np.dstack([centred, centred**2, *controls]))
    controls = list(means.T[2:, :, None])
    (mean, square), noise = regress(counts, means[:, :2], *controls)
    # The scatter does not show a tail that no draw reached; what the last terms add hints at it.
    tail = np.array([mean, square]) - regress(counts, means[:, :2], *controls[:-2])[0]
    noise = np.vstack([noise, tail / 2])
    variance = max(square - mean**2, 0.0)
    unseen = np.hypot(outcome.draw_bias or 0.0, 1 / values.size)
    figures = (
        values.mean() + mean,
        variance,
        np.hypot(np.linalg.norm(noise[:, 0]), unseen * np.sqrt(variance)),
        np.hypot(error_of_variance(mean, *noise.T), unseen * variance),
        False,
    )
    found = Estimates(*(np.array([each]) for each in figures))
    if outcome.draw_corrections is not None:
        found = corrected_estimates(found, values, outcome.draw_corrections)
    return Quantity(found, values.ravel())


def _quantity(laws: Array, sweeps: Array, outcome: Outcome) -> Quantity:
    """Combine (sweeps, chains, 3) conditional laws by the law of total variance."""
    trace, draws = outcome.draws.trace_of_points()[sweeps], laws[..., 2]
    found = estimate_functions(laws[..., :2], trace, outcome.controlled, laws[..., 0].size)
    if outcome.exact and outcome.draw_bias is None:
        leading = outcome.moments.leading
        found = allowing_for_gaps(found, laws[..., :2], trace, outcome.controlled, leading)
    if outcome.draw_corrections is not None:
        found = corrected_estimates(found, laws[..., :2], outcome.draw_corrections[sweeps])
        # A result pairs values with all kept draws. Those without a weight only count as a whole.
        draws = np.resize(draws, outcome.draw_corrections.shape)
        draws[sweeps] = laws[..., 2]
    errors = np.where(np.ptp(laws[..., :2], axis=(0, 1)) > 0, found.error, 0.0)
    variance = found.variance[:1] + found.mean[1]
    bias = outcome.draw_bias or 0.0
    estimates = replace(
        found,
        mean=found.mean[:1],
        variance=variance,
        error=np.hypot(found.error[:1], bias * np.sqrt(variance)),
        variance_error=np.hypot(np.hypot(found.variance_error[:1], errors[1]), bias * variance),
        unresolved=found.unresolved[:1],
    )
    return Quantity(estimates, draws.ravel())
