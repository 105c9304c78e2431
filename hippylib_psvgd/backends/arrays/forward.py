"""Array models that are given as a forward map, its data and their noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array, InputError, real_array
from ...model.failures import note_failure
from ...model.forward import Forward, Slopes, Weights
from .priors import GaussianPrior, IndependentPrior, check_prior

Pullback = Callable[[Array], Array]


@dataclass(frozen=True)
class ForwardModel:
    function: Callable[[Array], tuple[Any, Any]]
    prior: GaussianPrior | IndependentPrior
    data: Array
    noise: Array


def forward_model(
    function: Callable[[Array], tuple[Any, Any]],
    prior: GaussianPrior | IndependentPrior,
    data: Any,
    noise: Any,
) -> ForwardModel:
    """Return the model in which `data` are a function of the parameter, plus Gaussian noise.

    Unlike an `ArrayModel`'s log-likelihood, it shows each residual. So it has Gauss-Newton actions,
    its fit is checked observation by observation, its noise may be unknown, and a `coarse` one is
    corrected residual by residual.

    Parameters
    ----------
    function
        Maps a parameter (d,) to the predictions, shaped as `data`, and to their pullback, as
        `jax.vjp` gives them. The pullback maps weights w of that shape to the gradient of w times
        the predictions: an array (d,), or a tuple of one.
    prior
        A `GaussianPrior`, `UniformPrior` or `IndependentPrior`.
    data
        The observations, in any shape.
    noise
        Their standard deviation: one number, or an array that broadcasts to their shape.

    Returns
    -------
    model
        For `sample` and `load`.

    Examples
    --------
    The sum of two parameters, measured as 1 ± 0.5:

    >>> import numpy as np
    >>> import hippylib_psvgd as psvgd
    >>> def total(m):
    ...     return [m.sum()], lambda weights: np.full(2, weights[0])
    >>> model = psvgd.forward_model(total, psvgd.GaussianPrior([0, 0], 1.0), [1.0], 0.5)
    >>> print(round(psvgd.sample(model, progress=False).mean[0], 2))
    0.44
    """
    if not callable(function):
        raise InputError("forward_model's first argument must be a function.")
    check_prior(prior)
    return ForwardModel(function, prior, *checked_observations(data, noise))


def checked_observations(data: Any, noise: Any) -> tuple[Array, Array]:
    """Return the data, and a deviation for each."""
    data, noise = real_array(data, "data"), real_array(noise, "noise")
    if data.size == 0 or not np.isfinite(data).all():
        raise InputError("data must be finite numbers. Leave out the readings that are missing.")
    try:
        noise = np.broadcast_to(noise, data.shape)
    except ValueError:
        noise = np.zeros(1)
    if not np.all(np.isfinite(noise) & (noise > 0)):
        raise InputError("noise must be a positive number, or one for each observation.")
    return data, noise


class FunctionForward(Forward):
    has_curvature = True

    def __init__(self, model: ForwardModel) -> None:
        self._function, self._shape = model.function, model.data.shape
        self._rounding = np.finfo(float).eps

    def predict(self, parameters: Array) -> Array:
        found = np.full((len(parameters), np.prod(self._shape, dtype=int)), np.nan)
        for parameter, row in zip(parameters, found, strict=True):
            with surviving():
                row[:] = self._solve(parameter)[0]
        return found

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        gradients = np.full(parameters.shape, np.nan)
        for i, parameter in enumerate(parameters):
            with surviving():
                predictions, pullback = self._solve(parameter)
                gradients[i] = pullback(slopes_of(slice(i, i + 1), predictions[None])[0])
        return gradients

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        shape = len(weights), len(parameter)
        with surviving():
            return np.reshape([*map(self._solve(parameter)[1], weights)], shape)
        return np.full(shape, np.nan)

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        """A difference of predictions stands in for the Jacobian, which has only its transpose."""
        step = self._rounding ** (1 / 3)
        moved = self.predict(parameter + step * directions)
        with surviving():  # Last, since a pullback may read what the latest solve has left.
            predictions, pullback = self._solve(parameter)
            changes = weights_of(predictions) * (moved - predictions) / step
            return np.reshape([*map(pullback, changes)], directions.shape)
        return np.full(directions.shape, np.nan)

    def _solve(self, parameter: Array) -> tuple[Array, Pullback]:
        answer = self._function(parameter.copy())
        if not isinstance(answer, (tuple, list)) or len(answer) != 2 or not callable(answer[1]):
            raise InputError("the forward map must return (predictions, pullback).")
        predictions = shaped(answer[0], "the forward map's predictions", self._shape)
        if not np.isfinite(predictions).all():
            raise FloatingPointError("a prediction is not finite")
        kind = np.asarray(answer[0]).dtype  # JAX takes weights of no other precision.
        kind = kind if kind.kind == "f" else np.dtype(float)
        self._rounding = np.finfo(kind).eps

        def pullback(weights: Array) -> Array:
            found = answer[1](weights.reshape(self._shape).astype(kind))
            found = found[0] if isinstance(found, tuple) and len(found) == 1 else found
            return shaped(found, "the pullback's gradient", parameter.shape)

        return predictions.ravel(), pullback


def shaped(answer: Any, name: str, shape: tuple[int, ...]) -> Array:
    if (array := real_array(answer, name)).shape != shape:
        raise InputError(f"the shape of {name} is {array.shape}, and must be {shape}.")
    return array


@contextmanager
def surviving() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        note_failure(error)
