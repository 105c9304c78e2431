"""Models that are plain NumPy functions."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...common import Array, InputError, real_array
from ...model.entrywise import Entrywise
from ...model.failures import note_failure
from ...model.forward import Forward, Slopes, Weights
from ...model.noise import Noise
from ...model.prior import Prior
from ...model.problem import Problem
from ...model.space import ArraySpace
from ...model.transform import Transform
from .forward import ForwardModel, FunctionForward, shaped, surviving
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


@dataclass(frozen=True)
class _Composed:
    """The log-likelihood and gradient of a forward map with its noise, for rows of parameters."""

    forward: Forward
    noise: Noise

    def __call__(self, parameters: Array) -> tuple[Array, Array]:
        space = ArraySpace(np.arange(parameters.shape[1]))
        prior = _ArrayPrior(GaussianPrior(np.zeros(space.dimension), 1.0))
        return Problem(space, prior, Transform(), self.forward, self.noise).evaluate(parameters)


def model_of_parts(
    forward: Forward, noise: Noise, prior: GaussianPrior | IndependentPrior
) -> ArrayModel:
    """Return an `ArrayModel` whose problem has these very parts."""
    counts: dict[str, Any] = {
        "n_observations": noise.n_observations,
        "log_normaliser": noise.log_normaliser,
    }
    return ArrayModel(_Composed(forward, noise), prior, batched=True, **counts)


def array_problem(model: ArrayModel | ForwardModel) -> Problem:
    gaussian, entrywise = model.prior, None
    if isinstance(gaussian, IndependentPrior):
        entrywise = Entrywise(gaussian._map, *gaussian._support())
        gaussian = GaussianPrior(np.zeros(gaussian.size), 1.0)
    prior, space = _ArrayPrior(gaussian), ArraySpace(np.arange(gaussian.mean.size))
    prior.has_scale = entrywise is None
    forward: Forward
    if isinstance(model, ForwardModel):
        forward = FunctionForward(model)
        noise = Noise.gaussian(model.data.ravel(), model.noise.ravel())
    elif isinstance(parts := model.log_likelihood_and_gradient, _Composed):
        forward, noise = parts.forward, parts.noise
    else:
        forward = _MisfitForward(model)
        noise = Noise.misfit(model.n_observations or 0, model.log_normaliser)
    return Problem(space, prior, Transform(entrywise), forward, noise, "array model")


class _MisfitForward(Forward):
    """Its one prediction is minus the log-likelihood."""

    def __init__(self, model: ArrayModel) -> None:
        self._function, self._action = model.log_likelihood_and_gradient, model.hessian_action
        self.batched, self.has_curvature = model.batched, model.hessian_action is not None
        self._last = np.zeros(0), np.zeros(0)
        """The latest parameter and its prediction, on which a Hessian's weight may depend."""

    def predict(self, parameters: Array) -> Array:
        return -self._evaluate(parameters)[0][:, None]

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        values, gradients = self._evaluate(parameters)
        return -slopes_of(slice(0, len(values)), -values[:, None]) * gradients

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        return -weights * self._evaluate(parameter[None])[1]

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        assert self._action is not None
        actions = np.full(directions.shape, np.nan)
        for direction, action in zip(directions, actions, strict=True):
            with surviving():
                answer = self._action(parameter.copy(), direction.copy())
                action[:] = shaped(answer, "hessian_action's answer", parameter.shape)
        if not np.array_equal(parameter, self._last[0]):
            self._evaluate(parameter[None])
        return weights_of(self._last[1]) * actions

    def _evaluate(self, parameters: Array) -> tuple[Array, Array]:
        if len(parameters) == 0:
            return np.zeros(0), parameters
        if self.batched:
            values, gradients = self._call(parameters)
        else:
            values, gradients = map(np.array, zip(*map(self._call, parameters), strict=True))
        self._last = parameters[-1].copy(), -values[-1:]
        return values, gradients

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
        if value.size != values.size // values.shape[-1] or gradient.shape != values.shape:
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
