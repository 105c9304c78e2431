"""Array models that are given as a forward map, its data and their noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array, InputError, real_array
from ...model import noise_laws
from ...model.failures import note_failure
from ...model.observations import Observations, PointNoise, Slopes
from ...model.protocol import Likelihood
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


class ForwardLikelihood(Likelihood, Observations):
    has_curvature = True

    def __init__(self, model: ForwardModel) -> None:
        self._model, n = model, model.data.size
        self._noise = PointNoise.of(model.data.ravel(), model.noise.ravel(), 0, 0)
        self.data, self.law, self.observations = self._noise.keys(), self._noise, self
        self.n_observations, self.noise_law = n, noise_laws.gaussian(n)
        self.log_normaliser = noise_laws.gaussian_normaliser(n, model.noise)
        self._rounding = np.finfo(float).eps

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values = np.full(len(points), np.nan)

        def slopes_of(rows: slice, residuals: Array) -> Array:
            values[rows] = self._noise(residuals)[0]
            return -residuals

        return values, self.gradients(points, slopes_of)

    def gradients(self, points: Array, slopes_of: Slopes) -> Array:
        gradients = np.full(points.shape, np.nan)
        for i, point in enumerate(points):
            with _surviving():
                residuals, pullback = self._solve(point)
                gradients[i] = pullback(slopes_of(slice(i, i + 1), residuals[None])[0])
        return gradients

    def residuals(self, points: Array) -> Array:
        """Take one point, as a `Likelihood` does, or rows of them."""
        found = np.full((*points.shape[:-1], len(self.data)), np.nan)
        for point, row in zip(np.atleast_2d(points), np.atleast_2d(found), strict=True):
            with _surviving():
                row[:] = self._solve(point)[0]
        return found

    def pull_back(self, point: Array, weights: Array) -> Array:
        with _surviving():
            return np.reshape([*map(self._solve(point)[1], weights)], (len(weights), len(point)))
        return np.full((len(weights), len(point)), np.nan)

    def curvature(self, point: Array, directions: Array) -> Array:
        """A difference of predictions stands in for the Jacobian, which has only its transpose."""
        step = self._rounding ** (1 / 3)
        moved = self.residuals(point + step * directions)
        with _surviving():  # Last, since a pullback may read what the latest solve has left.
            residuals, pullback = self._solve(point)
            return np.reshape([*map(pullback, (moved - residuals) / step)], directions.shape)
        return np.full(directions.shape, np.nan)

    def _solve(self, point: Array) -> tuple[Array, Pullback]:
        """Return the standardised residuals and their pullback, in the Gaussian variables."""
        model, values, slope = self._model, point, 1.0
        if isinstance(model.prior, IndependentPrior):
            values = model.prior._to_user(point[None], np.arange(len(point)))[0]
            slope = model.prior._slope(point[None], values[None])[0]
        answer = model.function(values.copy())
        if not isinstance(answer, (tuple, list)) or len(answer) != 2 or not callable(answer[1]):
            raise InputError("the forward map must return (predictions, pullback).")
        predictions = _shaped(answer[0], "the forward map's predictions", model.data.shape)
        if not np.isfinite(predictions).all():
            raise FloatingPointError("a prediction is not finite")
        kind = np.asarray(answer[0]).dtype  # JAX takes weights of no other precision.
        kind = kind if kind.kind == "f" else np.dtype(float)
        self._rounding = np.finfo(kind).eps

        def pullback(weights: Array) -> Array:
            found = answer[1]((weights.reshape(model.data.shape) / model.noise).astype(kind))
            found = found[0] if isinstance(found, tuple) and len(found) == 1 else found
            return slope * _shaped(found, "the pullback's gradient", point.shape)

        return self._noise.residuals(predictions.ravel()), pullback


def _shaped(answer: Any, name: str, shape: tuple[int, ...]) -> Array:
    if (array := real_array(answer, name)).shape != shape:
        raise InputError(f"the shape of {name} is {array.shape}, and must be {shape}.")
    return array


@contextmanager
def _surviving() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        note_failure(error)
