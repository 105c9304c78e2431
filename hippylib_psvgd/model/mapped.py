"""Fields that are not Gaussian: the model sees a pointwise map of a Gaussian field."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.special import expit

from ..common import Array, InputError, real_array
from .observations import MisfitMap, Observations, Slopes
from .protocol import Rung, Target
from .transfer import nearest_entries
from .wrapper import Wrapper


class PointwiseMap(Protocol):
    def __call__(self, field: Array, indices: Array) -> tuple[Array, Array]:
        """Return the values and their slopes, for rows that hold the entries `indices`."""


@dataclass(frozen=True)
class MappedModel:
    """A `model` whose Gaussian prior is that of a hidden field, and the map to its parameter."""

    model: Any
    name: str
    map_for: Callable[[Target], PointwiseMap]


def bounded(model: Any, low: Any = -np.inf, high: Any = np.inf) -> MappedModel:
    """Keep a model's parameter between two bounds.

    Draws of the model's Gaussian prior are bent smoothly into the interval. The prior's mean
    becomes the median, and small deviations from it stay as they are.

    Parameters
    ----------
    model
        A hIPPYlib model or an `ArrayModel`, with a Gaussian prior whose mean lies between the
        bounds. It is not changed.
    low, high
        Numbers, or vectors like the parameter. Any entry may be infinite.

    Returns
    -------
    model
        For `sample` and `load`. The results are those of the bounded parameter.

    Examples
    --------
    A concentration that was measured as -1 ± 0.5:

    >>> import hippylib_psvgd as psvgd
    >>> def log_likelihood(x):
    ...     return -2 * (x[0] + 1) ** 2, -4 * (x + 1)
    >>> model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior([1.0], 1.0))
    >>> result = psvgd.sample(psvgd.bounded(model, low=0), tolerance=0.05, progress=False)
    >>> print(round(result.mean[0], 1))
    0.3
    """
    return MappedModel(model, "bounded", lambda target: _Bounds(target, low, high))


def facies(
    model: Any, values: Sequence[float], thresholds: Sequence[float] | float, width: float
) -> MappedModel:
    """Make a model's parameter take one of a few values, by a smoothed level set.

    The model's Gaussian prior becomes that of the level-set function. The parameter is
    `values[0]` below the first threshold, `values[1]` from there to the second, and so on.

    Parameters
    ----------
    model
        A hIPPYlib model or an `ArrayModel`, with a Gaussian prior. It is not changed.
    values
        The parameter in each facies; two or more. A value may come again, as on both sides of a
        channel.
    thresholds
        Ascending levels of the Gaussian field, one fewer than the values.
    width
        Each step goes from 12% to 88% within this distance on either side of its threshold.
        Narrower steps take more evaluations.

    Returns
    -------
    model
        For `sample` and `load`. The results are those of the parameter, not of the level set.

    Examples
    --------
    Clay (-2) or sand (1), equally likely until a measurement gives 0.5 ± 1:

    >>> import hippylib_psvgd as psvgd
    >>> def log_likelihood(x):
    ...     return -0.5 * (x[0] - 0.5) ** 2, 0.5 - x
    >>> model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior([0.0], 1.0))
    >>> rock = psvgd.facies(model, values=[-2, 1], thresholds=0, width=0.3)
    >>> result = psvgd.sample(rock, tolerance=0.05, progress=False)
    >>> print(round(result.expectation(lambda x: x[0] > -0.5).mean, 1))
    0.9
    """
    level_set = _LevelSet(values, thresholds, width)
    return MappedModel(model, "facies", lambda target: level_set)


class MappedTarget(Wrapper):
    """A `MappedModel` as a `Target`, given its model's."""

    def __init__(
        self, inner: Target, model: MappedModel, given: PointwiseMap | None = None
    ) -> None:
        if inner.to_user is not None:
            raise InputError(
                f"{model.name} needs a model with a Gaussian prior, and this one's is not Gaussian."
            )
        super().__init__(inner, f"{model.name} field")
        self._model, self._map = model, given or model.map_for(inner)
        self.to_user = lambda field, indices: self._map(field, indices)[0]
        self.part_sizes, stated = inner.likelihood.part_sizes, inner.likelihood.observations
        self.observations = stated and _MappedObservations(stated, self._map, self.space.indices)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values, slopes = self._map(points, self.space.indices)
        log_likelihood, gradients = self.inner.likelihood.evaluate(values)
        with np.errstate(all="ignore"):
            return log_likelihood, gradients * slopes

    def curvature(self, point: Array, directions: Array) -> Array:
        values, slopes = self._map(point, self.space.indices)
        return self.inner.likelihood.curvature(values, directions * slopes) * slopes

    def residuals(self, point: Array) -> Array | None:
        return self.inner.likelihood.residuals(self._map(point, self.space.indices)[0])

    def coarse_levels(self) -> list[Rung]:
        def mapped(rung: Rung) -> Target:
            coarse = rung.build()
            nearest = nearest_entries(self.space, coarse.space)
            return MappedTarget(
                coarse, self._model, lambda field, indices: self._map(field, nearest[indices])
            )

        rungs = self.inner.likelihood.coarse_levels()
        return [Rung(each.work, partial(mapped, each)) for each in rungs]

    def with_mapped_parts(self, maps: Sequence[MisfitMap | None], accelerate: bool) -> Target:
        return MappedTarget(self.inner.with_mapped_parts(maps, accelerate), self._model)


class _MappedObservations(Observations):
    def __init__(self, inner: Observations, mapping: PointwiseMap, indices: Array) -> None:
        self._inner, self._map = inner, partial(mapping, indices=indices)
        self.data, self.law = inner.data, inner.law

    def residuals(self, points: Array) -> Array:
        return self._inner.residuals(self._map(points)[0])

    def pull_back(self, point: Array, weights: Array) -> Array:
        values, slopes = self._map(point)
        return self._inner.pull_back(values, weights) * slopes

    def gradients(self, points: Array, slopes_of: Slopes) -> Array:
        values, slopes = self._map(points)
        with np.errstate(all="ignore"):
            return self._inner.gradients(values, slopes_of) * slopes


class _Bounds:
    """The map that is linear in log(m - low) - log(high - m), with slope 1 at the prior's mean.

    The term of an infinite bound is left out.
    """

    def __init__(self, target: Target, low: Any, high: Any) -> None:
        mean = _whole(target, target.prior.mean)
        low, high = _bound(target, low, "low"), _bound(target, high, "high")
        if not np.all(low < high):
            raise InputError("low must be less than high, everywhere.")
        outside = np.flatnonzero((mean <= low) | (mean >= high))
        if len(outside):
            i = outside[0]
            raise InputError(
                f"the prior's mean must lie strictly between the bounds, and {mean[i]:g} is not "
                f"between {low[i]:g} and {high[i]:g}. Give the prior a typical value as its mean."
            )
        self._entries = np.array([mean, low, high])

    def __call__(self, field: Array, indices: Array) -> tuple[Array, Array]:
        mean, low, high = self._entries[:, indices]
        below, above, step = 1 / (mean - low), 1 / (high - mean), field - mean
        # Written for the bound that lies ahead, so that no exponential overflows towards it.
        rate, ahead = below + above, np.where(step > 0, above, below)
        with np.errstate(all="ignore"):
            decay = np.exp(-rate * np.abs(step))
            blend = ahead + (rate - ahead) * decay
            values = mean - np.sign(step) * np.expm1(-rate * np.abs(step)) / blend
            slopes = decay / blend * rate**2 / blend
        return np.where(rate > 0, values.clip(low, high), field), np.where(rate > 0, slopes, 1.0)


class _LevelSet:
    def __init__(self, values: Any, thresholds: Any, width: Any) -> None:
        self._values = _finite_list(values, "values")
        self._thresholds = _finite_list(thresholds, "thresholds")
        widths = _finite_list(width, "width")
        if len(self._values) < 2 or len(self._thresholds) != len(self._values) - 1:
            raise InputError(
                "give two or more values, and one threshold fewer; not "
                f"{len(self._values)} and {len(self._thresholds)}."
            )
        if np.ptp(self._values) == 0:
            raise InputError("the values of the facies are all the same, so nothing is unknown.")
        if np.any(np.diff(self._thresholds) <= 0):
            raise InputError(f"the thresholds must ascend: {self._thresholds.tolist()}.")
        if len(widths) != 1 or widths[0] <= 0:
            raise InputError(f"width must be a positive number, not {width!r}.")
        self._steepness = 2 / widths[0]

    def __call__(self, field: Array, indices: Array) -> tuple[Array, Array]:
        values, slopes = np.full(field.shape, self._values[0]), np.zeros(field.shape)
        for threshold, jump in zip(self._thresholds, np.diff(self._values), strict=True):
            share = expit(self._steepness * (field - threshold))
            values += jump * share
            slopes += jump * self._steepness * share * (1 - share)
        return values, slopes


def _whole(target: Target, row: Array) -> Array:
    """Return all of a vector: `to_user` is asked about entries that other processes own."""
    whole = np.zeros(target.space.dimension)
    whole[target.space.indices] = row
    return target.space.sum(whole)


def _bound(target: Target, bound: Any, name: str) -> Array:
    advice = InputError(f"{name} must be a number, or a vector of the same kind as the parameter.")
    if isinstance(bound, (np.ndarray, np.number)):
        bound = real_array(bound, name)
    try:
        # NumPy gives no dimension to a vector that is not a sequence, as dolfinx's is not.
        if np.ndim(bound) == 0 and (np.isscalar(bound) or hasattr(bound, "__float__")):
            return np.full(target.space.dimension, float(bound))
        row = target.space.unwrap(bound)
    except (TypeError, ValueError):
        raise advice from None
    return _whole(target, row)


def _finite_list(numbers: Any, name: str) -> Array:
    array = np.atleast_1d(real_array(numbers, name))
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be given in finite numbers, not as {numbers!r}.")
    return array
