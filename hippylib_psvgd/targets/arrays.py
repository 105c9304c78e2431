"""Models that are plain NumPy functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..common import Array, InputError
from .priors import GaussianPrior, IndependentPrior
from .protocol import Places


@dataclass(frozen=True)
class ArrayModel:
    """A log-likelihood with its gradient, and a prior.

    The function maps a parameter (d,) to a number and a gradient (d,); if `batched`, it maps
    (n, d) to (n,) and (n, d). It returns NaN where it fails. Give `n_observations` if it is
    exactly -1/2 of a sum of that many squared standardised residuals: the data are then checked
    against the posterior's predictions.
    """

    log_likelihood_and_gradient: Callable[[Array], tuple[Any, Any]]
    prior: GaussianPrior | IndependentPrior
    _: KW_ONLY
    batched: bool = False
    n_observations: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.log_likelihood_and_gradient):
            raise InputError("an ArrayModel's first argument must be a function.")
        if not isinstance(self.prior, (GaussianPrior, IndependentPrior)):
            raise InputError(
                "an ArrayModel's prior must be a GaussianPrior, UniformPrior or IndependentPrior."
            )


class ArrayTarget:
    """An `ArrayModel` as a `Target`."""

    mesh_comm = None
    path = "array model"

    def __init__(self, model: ArrayModel) -> None:
        self._function, prior = model.log_likelihood_and_gradient, model.prior
        self._mapped = prior if isinstance(prior, IndependentPrior) else None
        self._prior = (
            GaussianPrior(np.zeros(prior.size), 1.0)
            if isinstance(prior, IndependentPrior)
            else prior
        )
        self.to_user: Callable[[Array, Array], Array] | None = None
        if self._mapped is not None:
            self.to_user = self._mapped._to_user
        self.prior_mean, self.dimension = self._prior.mean, self._prior.mean.size
        self.indices = np.arange(self.dimension)
        self.batched, self.n_observations = model.batched, model.n_observations

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values = points if self._mapped is None else self._mapped._to_user(points, self.indices)
        with np.errstate(all="ignore"):
            if self.batched:
                log_likelihood, gradients = self._call(values)
            else:
                log_likelihood, gradients = map(
                    np.array, zip(*map(self._call, values), strict=True)
                )
            if self._mapped is not None:
                gradients = gradients * self._mapped._slope(points, values)
        return log_likelihood, gradients

    def _call(self, values: Array) -> tuple[Array, Array]:
        try:
            answer = self._function(values.copy())
        except (ArithmeticError, np.linalg.LinAlgError):
            if values.ndim == 2 and len(values) > 1:  # Lose only the points that are at fault.
                each = [self._call(row[None]) for row in values]
                return np.concatenate([a for a, _ in each]), np.concatenate([b for _, b in each])
            return np.full(values.shape[:-1], np.nan), np.zeros(values.shape)
        if not isinstance(answer, (tuple, list)) or len(answer) != 2:
            raise InputError("the model's function must return (log-likelihood, gradient).")
        value, gradient = np.array(answer[0], dtype=float), np.array(answer[1], dtype=float)
        if value.size != values.size // self.dimension or gradient.shape != values.shape:
            raise InputError(
                f"given an array of shape {values.shape}, the model's function returned shapes "
                f"{value.shape} and {gradient.shape}, not {values.shape[:-1]} and {values.shape}."
            )
        return value.reshape(values.shape[:-1]), gradient

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        noise = np.array([stream.standard_normal(self.dimension) for stream in streams])
        return self._prior._colour(noise.reshape(-1, self.dimension))

    def covariance(self, rows: Array) -> Array:
        return self._prior._covariance(rows)

    def precision(self, rows: Array) -> Array:
        return self._prior._precision(rows)

    def exact_prior_variance(self) -> Array | None:
        return self._prior._variance

    def places(self) -> Places:
        return Places(self.indices, np.zeros((self.dimension, 0)), np.zeros(self.dimension, int))

    def wrap(self, row: Array) -> Array:
        return np.array(row, dtype=float)

    def unwrap(self, vector: Any) -> Array:
        return np.asarray(vector, dtype=float)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        return quantity
