"""From a problem's latent variables, which are Gaussian, to the parameter that the model takes.

Hyperparameters first scale and stretch the Gaussian field, and an entrywise map then bends it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import Array
from .entrywise import Entrywise
from .prior import Prior, Stretch
from .space import Space


@dataclass(frozen=True)
class Mapped:
    """What a batch of points stands for."""

    parameters: Array
    pull_back: Callable[[Array, Array], Array]
    """Maps a log-likelihood's derivatives by the parameters and by `log_noises` to its gradients
    by the points, with those of `log_jacobians`."""
    log_noises: Array | None = None
    """The logarithms of factors on the stated noise."""
    log_jacobians: Array | float = 0.0
    """What a change of variables adds to the log-likelihoods; -inf rules a point out."""


class Scaling:
    """Given hyperparameters, `logs` = (log τ, log ρ, log s).

    The field is τ L(ρ) times a draw of the prior, and the noise is s times the stated one.
    """

    def __init__(self, prior: Prior, space: Space, stretch: Stretch | None, logs: Array) -> None:
        self.field_prior, self.field_space, self.logs = prior, space, logs
        self.stretch = stretch or Stretch()

    def __call__(self, points: Array) -> Mapped:
        mean, log_noises = self.field_prior.mean, np.full(len(points), self.logs[2])
        fields = mean + self.push(points - mean)
        return Mapped(fields, lambda rows, _: self.pull(rows), log_noises if self.logs[2] else None)

    def push(self, directions: Array) -> Array:
        return np.exp(self.logs[0]) * self.stretch.apply(self.logs[1], directions)

    def pull(self, rows: Array) -> Array:
        """Transpose `push`. The rows of failed solves stay NaN, and are kept from L."""
        sound = self.field_space.sum(np.sum(~np.isfinite(rows), axis=1)) == 0
        pulled = np.full(rows.shape, np.nan)
        pulled[sound] = np.exp(self.logs[0]) * self.stretch.transposed(self.logs[1], rows[sound])
        return pulled

    def curvature(self, directions: Array) -> Array | float:
        """Return what the Hessian has beside the field's part."""
        return 0.0


@dataclass(frozen=True)
class Transform:
    entrywise: Entrywise | None = None
    scaling: Scaling | None = None

    def __call__(self, points: Array, space: Space) -> Mapped:
        """`space` is the parameter's."""
        mapped = self.scaling(points) if self.scaling else Mapped(points, lambda rows, _: rows)
        if self.entrywise is None:
            return mapped
        values, slopes = self.entrywise.function(mapped.parameters, space.indices)

        def pull_back(gradients: Array, by_log_noises: Array) -> Array:
            return mapped.pull_back(gradients * slopes, by_log_noises)

        return replace(mapped, parameters=values, pull_back=pull_back)

    def linearised(self, point: Array, space: Space) -> tuple[Array, Any, Any]:
        """Return a point's parameter, a map of directions to that one's, and its transpose.

        The hyperparameters are held at their reference values.
        """
        scaling, slopes = self.scaling, np.ones(1)
        (parameter,) = scaling(point[None]).parameters if scaling else point[None]
        if self.entrywise:
            (parameter,), slopes = self.entrywise.function(parameter[None], space.indices)
        if scaling:
            return parameter, lambda x: scaling.push(x) * slopes, lambda x: scaling.pull(x * slopes)
        times = (lambda rows: rows * slopes) if self.entrywise else (lambda rows: rows)
        return parameter, times, times
