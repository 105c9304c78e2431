"""Numbers that tell one model from another."""

from __future__ import annotations

import numpy as np

from ..common import Array, Columns, InputError, random_stream
from ..parallel import Grid, failing_together
from .prior import IMPROPER
from .problem import Problem

LIKELIHOOD = "likelihood (the model, its data or its noise)"


def probe_field(dimension: int) -> Array:
    return random_stream(0, "fingerprint").standard_normal(dimension)


def fingerprint(problem: Problem) -> tuple[dict[str, list[float]], Array]:
    """Return figures of the prior and of the likelihood, and the two points that were solved."""
    probe = probe_field(problem.space.dimension)[problem.space.indices]

    def dot(left: Array, right: Array) -> float:
        return float(problem.space.sum(float(left @ right)))

    smooth = problem.prior.covariance(probe[None])[0]
    if not (length := dot(probe, smooth)) > 0:
        raise InputError(f"the prior's covariance is not positive definite. {IMPROPER}")
    points = problem.prior.mean + np.outer([0.5, -0.2], smooth / np.sqrt(length))
    values, gradients = problem.evaluate(points)
    return {
        "prior": [length, dot(probe, problem.prior.mean)],
        LIKELIHOOD: [*values.tolist(), dot(gradients[0], smooth) / length**0.5],
    }, points


def log_densities(problem: Problem, grid: Grid, points: Columns) -> Array:
    """Return two rows: the log-likelihood and the log-prior. The points include the prior mean."""
    owners = np.arange(len(points)) % grid.n_groups
    rows, found = grid.to_rows(points, owners), []
    with failing_together(grid.comm):
        if len(rows):
            offsets = rows - problem.prior.mean
            squares = problem.space.sum(np.sum(offsets * problem.prior.precision(offsets), axis=1))
            found = [*zip(problem.evaluate(rows)[0], -squares / 2, strict=True)]
    return np.reshape(grid.in_order(found, owners), (-1, 2)).T


def differ(was: Array, now: Array) -> Array:
    """Compare log-densities. A thousandth of a nat moves no posterior, and may be a solver's."""
    return ~np.isclose(now, was, rtol=1e-6, atol=1e-3, equal_nan=True)
