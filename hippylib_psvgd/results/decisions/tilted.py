"""A problem that is drawn towards an event, by one made-up observation.

It is of the quantity itself, if an adjoint gives its gradient, and else of a linear functional.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...common import Array, Columns
from ...model.forward import Forward, Level, Slopes, Weights
from ...model.noise import Noise
from ...model.space import Space
from ...parallel import Grid, failing_together
from .kept import KeptDraws

_MOST_FITTED = 1024
"""Draws. The regression's time is cubic in their number."""
_RIDGES = 10.0 ** np.arange(-10, 2)
"""Of the largest eigenvalue. Draws that are held out choose among them."""


def sampled_with(
    kept: KeptDraws, forward: Forward, place: int, datum: float, scale: float, **options: Any
) -> KeptDraws:
    """Sample as if the forward map's further prediction, in this place, had been observed.

    That likelihood is bounded, so the tilted posterior is proper whatever the tails are.
    """
    problem, made_up = kept.problem, Noise.gaussian(np.array([datum]), scale)
    noise = problem.noise
    if (unknown := kept.reruns.hyperpriors().get("noise")) is not None:  # But not this one's.
        is_list = isinstance(unknown, (list, tuple))
        options["noise"] = [*(unknown if is_list else [unknown]), None]
        noise = noise if is_list else noise.in_group(0)
    made_up = replace(made_up, constants=np.zeros(1)).in_group(noise.groups.max() + 1)
    noise = Noise.joined([noise, made_up])[np.insert(np.arange(len(noise)), place, len(noise))]
    return kept.rerun(replace(problem, forward=forward, noise=noise), **options)


def differentiable(kept: KeptDraws, quantity: Any, value: float) -> tuple[Forward, int] | None:
    """Return the model's forward map with the quantity, which has this value at the first draw."""
    with failing_together(kept.grid.comm):
        row, found = kept.grid.to_every_group(kept.record.draws_at(kept.rows[:1])), None
        with suppress(NotImplementedError):
            if more := kept.problem.forward.also_predicting(quantity):
                ours = np.insert(kept.problem.forward.predict(row)[0], more[1], value)
                found = more if np.allclose(more[0].predict(row)[0], ours, 1e-6) else None
    return found if all(kept.grid.collect(bool(found))) else None


def with_functional(kept: KeptDraws, dual: Columns) -> tuple[Forward, int]:
    problem, row = kept.problem, kept.grid.to_every_group(dual[None])[0]
    return _WithFunctional(problem.forward, problem.space, row), len(problem.noise)


def along(kept: KeptDraws, dual: Columns) -> Array:
    blocks = np.array_split(kept.rows, -(-len(kept.rows) // 256))
    return kept.grid.sum(np.concatenate([kept.record.draws_at(each) @ dual for each in blocks]))


def normal_scores(values: Array) -> Array:
    """Equal values share their middle rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2)[places] / len(values))


def regressed(kept: KeptDraws, values: Array, known: Columns) -> Columns:
    """Return the functional that predicts the values best: a multiple of `known`, and a ridge fit.

    It is fitted to the even groups of draws, so the odd ones can judge it.
    """
    grid, before = kept.grid, along(kept, known)
    slope = np.cov(before, values)[0, 1] / before.var() if before.var() else 0.0
    left = values - slope * before
    fitted, held = (np.flatnonzero(kept.groups % 2 == each) for each in (0, 1))
    fitted, held = (each[:: -(-len(each) // _MOST_FITTED)] for each in (fitted, held))
    x, others = (kept.record.draws_at(kept.rows[each]) for each in (fitted, held))
    mean, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    x, others = (x - mean) / scale, (others - mean) / scale
    squares, axes = _principal(grid, x)
    shrunk = (
        (left[fitted] - left[fitted].mean()) @ axes / (squares + squares.max() * _RIDGES[:, None])
    )
    duals = np.vstack([shrunk @ axes.T @ x, 0 * mean])
    best = np.argmin(np.var(grid.inner(duals, others) - left[held], axis=1))
    return slope * known + duals[grid.from_first(best)] / scale


def _principal(grid: Grid, x: Columns) -> tuple[Array, Array]:
    """Return the squared singular values and the left vectors, by the shorter side."""
    if grid.dimension >= len(x):
        return grid.from_first(np.linalg.eigh(grid.inner(x, x)))
    axes, values, _ = np.linalg.svd(grid.gather(x, everywhere=True), full_matrices=False)
    return grid.from_first((values**2, axes))


class _WithFunctional(Forward):
    """A forward map with one more prediction, which takes no solve."""

    def __init__(self, forward: Forward, space: Space, dual: Array) -> None:
        self._forward, self._space, self._dual = forward, space, dual
        self.batched, self.has_curvature = forward.batched, forward.has_curvature
        self.acceleration, self.width = forward.acceleration, forward.width

    def predict(self, parameters: Array) -> Array:
        return np.column_stack([self._forward.predict(parameters), self._along(parameters)])

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        values, last = self._along(parameters), np.zeros(len(parameters))

        def own_slopes(rows: slice, predictions: Array) -> Array:
            slopes = slopes_of(rows, np.column_stack([predictions, values[rows]]))
            last[rows] = slopes[:, -1]
            return slopes[:, :-1]

        return self._forward.gradients(parameters, own_slopes) + np.outer(last, self._dual)

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        return self._forward.pull_back(parameter, weights[:, :-1]) + weights[:, -1:] * self._dual

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        def own_weights(predictions: Array) -> Array:
            return weights_of(np.append(predictions, 0.0))[:-1]

        actions = self._forward.curvature(parameter, directions, own_weights)
        return actions + np.outer(self._along(directions), self._dual)

    def coarse_levels(self, n_experiments: int = 1) -> list[Level]:
        levels = self._forward.coarse_levels(n_experiments)
        return [replace(each, build=partial(self._moved, each)) for each in levels]

    def _moved(self, level: Level) -> tuple[Forward, Space]:
        forward, space = level.build()
        dual = self._space.sum(self._space.interpolation_from(space).T @ self._dual)
        return _WithFunctional(forward, space, dual[space.indices]), space

    def _along(self, rows: Array) -> Array:
        return self._space.sum(rows @ self._dual)
