"""The posterior of a function, from its values at a result's kept draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import Array, real_array
from ..inference.estimate.functions import allowing_for_gaps, estimate_functions
from ..inference.estimate.weights import corrected_estimates
from ..inference.posterior import map_over
from ..inference.state import Quantity
from ..model.problem import Problem
from ..model.space import ArraySpace
from ..parallel import Grid, failing_together
from .record import Record
from .resolution import Resolution


def at_draws(record: Record, grid: Grid, problem: Problem | None, quantity: Any) -> Quantity:
    """There is no `problem` for a result that was loaded without its model. Collective."""
    function = problem.forward.as_function(quantity) if problem else quantity
    if problem and problem.space.mesh_comm and isinstance(quantity, (list, tuple, np.ndarray)):
        points, unwrap = real_array(quantity, "the points"), problem.space.unwrap
        with failing_together(grid.comm):
            predict = problem.forward.at_points(np.atleast_2d(points)).predict

        def function(parameter: Any) -> Array:
            return predict(unwrap(parameter)[None]).reshape(points.shape[:-1])

    return estimated(record, values_at_draws(record, grid, problem, function))


def values_at_draws(
    record: Record, grid: Grid, problem: Problem | None, function: Callable[[Any], Any]
) -> Array:
    rows, step = np.arange(record.draw_trace[..., 0].size), max(128, 4 * grid.n_groups)
    space = problem.space if problem else ArraySpace(record.dofs)
    acceleration = problem.forward.acceleration if problem else None
    trusted = acceleration and not acceleration.differs
    values = [
        map_over(grid, function, space, record.draws_at(block))
        for block in np.split(rows, range(step, len(rows), step))
    ]
    if acceleration and trusted and acceleration.differs_anywhere(grid):
        return values_at_draws(record, grid, problem, function)  # With the model's own solves.
    return np.concatenate(values)


def estimated(record: Record, values: Array) -> Quantity:
    trace, controlled = record.draw_trace, record.controlled
    effective = min(record.summary["diagnostics"]["effective_sample_size"] or np.inf, len(values))
    by_chain = values.reshape(*record.draw_offsets.shape[:2], -1)
    found = estimate_functions(by_chain, trace, controlled, effective)
    found = allowing_for_gaps(found, by_chain, trace, controlled, record.leading_moments)
    if record.draw_corrections is not None:
        found = corrected_estimates(found, values, record.draw_corrections)
    biases = Resolution.of(record).biases
    with np.errstate(invalid="ignore"):  # An unknown bias is infinite.
        error = np.hypot(found.error, np.fmax(biases[0] * np.sqrt(found.variance), 0.0))
        variance_error = np.hypot(found.variance_error, np.fmax(biases[1] * found.variance, 0.0))
    return Quantity(replace(found, error=error, variance_error=variance_error), values)
