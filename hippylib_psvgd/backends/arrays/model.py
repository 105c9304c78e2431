"""Models that are plain NumPy functions."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...common import Array, InputError, real_array
from ...model import noise_laws
from ...model.failures import note_failure
from ...model.protocol import Likelihood, Prior, Target
from ...model.space import ArraySpace
from .forward import ForwardLikelihood, ForwardModel
from .priors import GaussianPrior, IndependentPrior, check_prior


@dataclass(frozen=True)
class ArrayModel:
    """A log-likelihood with its gradient, and a prior.

    Parameters
    ----------
    log_likelihood_and_gradient
        Maps a parameter (d,) to a number and a gradient (d,). A log-likelihood of -inf rules a
        point out. NaN is a failed solve, which a run tolerates only far from the posterior.
    prior
        A `GaussianPrior`, `UniformPrior` or `IndependentPrior`.
    batched
        Whether the function instead maps (n, d) to (n,) and (n, d).
    n_observations
        Give it if the log-likelihood is exactly -1/2 of a sum of that many squared standardised
        residuals. The fit to the data is then checked.
    hessian_action
        Maps a parameter (d,) and a direction (d,) to the product of that direction with the
        Hessian of minus the log-likelihood, or better its Gauss-Newton part. Without it,
        differences of gradients stand in. A wrong one costs time, not correctness.
    log_normaliser
        The constant that makes the log-likelihood the log-density of the data: -Σ log(σᵢ √(2π))
        for Gaussian noise, or 0 if it is one already. It is added to the evidence.

    Examples
    --------
    One observation, 1 ± 0.5, of the first of three parameters:

    >>> import numpy as np
    >>> import hippylib_psvgd as psvgd
    >>> def log_likelihood(x):
    ...     return -2 * (x[0] - 1) ** 2, np.array([-4 * (x[0] - 1), 0, 0])
    >>> model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior(np.zeros(3), 1.0))
    >>> print(round(psvgd.sample(model, progress=False).mean[0], 2))
    0.8
    """

    log_likelihood_and_gradient: Callable[[Array], tuple[Any, Any]]
    prior: GaussianPrior | IndependentPrior
    _: KW_ONLY
    batched: bool = False
    n_observations: int | None = None
    hessian_action: Callable[[Array, Array], Any] | None = None
    log_normaliser: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.log_likelihood_and_gradient):
            raise InputError("an ArrayModel's first argument must be a function.")
        if not (self.hessian_action is None or callable(self.hessian_action)):
            raise InputError("hessian_action must be a function of a point and a direction.")
        constant = self.log_normaliser
        if not (constant is None or (isinstance(constant, numbers.Real) and np.isfinite(constant))):
            raise InputError(f"log_normaliser must be a finite number, not {constant!r}.")
        check_prior(self.prior)


class ArrayTarget(Target):
    """An `ArrayModel` or a `forward_model` as a `Target`."""

    def __init__(self, model: ArrayModel | ForwardModel) -> None:
        gaussian = model.prior
        if isinstance(gaussian, IndependentPrior):
            self.to_user = gaussian._to_user
            gaussian = GaussianPrior(np.zeros(gaussian.size), 1.0)
        space = ArraySpace(np.arange(gaussian.mean.size))
        likelihood = (
            ForwardLikelihood(model)
            if isinstance(model, ForwardModel)
            else _ArrayLikelihood(model, space)
        )
        super().__init__(likelihood, _ArrayPrior(gaussian), space, "array model")
        self.prior.has_scale = gaussian is model.prior


class _ArrayLikelihood(Likelihood):
    def __init__(self, model: ArrayModel, space: ArraySpace) -> None:
        self._function, self._space = model.log_likelihood_and_gradient, space
        self._mapped = model.prior if isinstance(model.prior, IndependentPrior) else None
        self.batched, self.n_observations = model.batched, model.n_observations
        self.noise_law = noise_laws.gaussian(model.n_observations) if model.n_observations else None
        self.log_normaliser = model.log_normaliser
        self._hessian_action = model.hessian_action
        self.has_curvature = model.hessian_action is not None

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values = (
            points if self._mapped is None else self._mapped._to_user(points, self._space.indices)
        )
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

    def curvature(self, point: Array, directions: Array) -> Array:
        assert self._hessian_action is not None
        values, slope = point, np.ones(self._space.dimension)
        if self._mapped is not None:
            values = self._mapped._to_user(point[None], self._space.indices)[0]
            slope = self._mapped._slope(point[None], values[None])[0]
        actions = np.full(directions.shape, np.nan)
        for direction, action in zip(directions * slope, actions, strict=True):
            with suppress(ArithmeticError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                answer = real_array(
                    self._hessian_action(values.copy(), direction), "hessian_action's answer"
                )
                if answer.shape != point.shape:
                    raise InputError(
                        f"hessian_action returned shape {answer.shape}, not {point.shape}."
                    )
                action[:] = slope * answer
        return actions

    def _call(self, values: Array) -> tuple[Array, Array]:
        try:
            answer = self._function(values.copy())
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            note_failure(error)
            if values.ndim == 2 and len(values) > 1:  # Lose only the points that are at fault.
                each = [self._call(row[None]) for row in values]
                return np.concatenate([a for a, _ in each]), np.concatenate([b for _, b in each])
            return np.full(values.shape[:-1], np.nan), np.zeros(values.shape)
        if not isinstance(answer, (tuple, list)) or len(answer) != 2:
            raise InputError("the model's function must return (log-likelihood, gradient).")
        value = real_array(answer[0], "the model's log-likelihood")
        gradient = real_array(answer[1], "the model's gradient")
        if value.size != values.size // self._space.dimension or gradient.shape != values.shape:
            raise InputError(
                f"given an array of shape {values.shape}, the model's function returned shapes "
                f"{value.shape} and {gradient.shape}, not {values.shape[:-1]} and {values.shape}."
            )
        return value.reshape(values.shape[:-1]), gradient


class _ArrayPrior(Prior):
    def __init__(self, gaussian: GaussianPrior) -> None:
        self._gaussian, self.mean = gaussian, gaussian.mean

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        noise = np.array([stream.standard_normal(self.mean.size) for stream in streams])
        return self._gaussian._colour(noise.reshape(-1, self.mean.size))

    def covariance(self, rows: Array) -> Array:
        return self._gaussian._covariance(rows)

    def precision(self, rows: Array) -> Array:
        return self._gaussian._precision(rows)

    def exact_variance(self) -> Array | None:
        return self._gaussian._variance
