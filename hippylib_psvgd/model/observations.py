"""A likelihood that is a function of one residual for each observation.

A coarse model of such a likelihood can be corrected residual by residual.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..common import Array

Law = Callable[[Array], tuple[Array, Array]]
"""Maps rows of residuals r to log-likelihoods, and to weights w such that the slopes are -w r."""
Slopes = Callable[[slice, Array], Array]
"""Maps some rows of a batch, and the residuals there, to a function's derivatives by those."""
MisfitMap = Callable[[float], tuple[float, float]]
"""Maps a misfit to a log-likelihood, and minus the derivative of that."""


def with_mapped_parts(stated: Law, sizes: Sequence[int], maps: Sequence[MisfitMap | None]) -> Law:
    """Return the law in which each Gaussian part's misfit goes through its map, if it has one."""
    is_mapped, ends = np.repeat([each is not None for each in maps], sizes), np.cumsum(sizes)

    def law(residuals: Array) -> tuple[Array, Array]:
        values, weights = stated(np.where(is_mapped, 0.0, residuals))
        for each, start, end in zip(maps, ends - sizes, ends, strict=True):
            if each is not None:
                misfits = 0.5 * np.sum(residuals[:, start:end] ** 2, axis=1)
                found = np.reshape([*map(each, misfits)], (-1, 2))
                values, weights[:, start:end] = values + found[:, 0], found[:, 1:]
        return values, weights

    return law


class Observations(ABC):
    """Points and gradients are rows, as for a `Likelihood`. NaN marks a failed solve."""

    data: Array
    """Standardised. Two models with the same data are matched by them."""
    law: Law

    @abstractmethod
    def residuals(self, points: Array) -> Array: ...

    @abstractmethod
    def pull_back(self, point: Array, weights: Array) -> Array:
        """Return the gradient of each row of `weights` times the residuals."""

    def gradients(self, points: Array, slopes_of: Slopes) -> Array:
        """Return the gradient of a function of the residuals, with one solve and its adjoint."""
        gradients = np.zeros(points.shape)
        for i, point in enumerate(points):
            slopes = slopes_of(slice(i, i + 1), self.residuals(point[None]))
            if np.isfinite(slopes).all():
                gradients[i] = self.pull_back(point, slopes)[0]
        return gradients

    def under(self, law: Law) -> Observations:
        other = copy.copy(self)
        other.law = law
        return other


class InDataOrder(Observations):
    """Observations in an order that no partition of a mesh changes."""

    def __init__(self, inner: Observations) -> None:
        self._inner, self._order = inner, np.argsort(inner.data, kind="stable")
        self._inverse = np.argsort(self._order)
        self.data, self.law = inner.data[self._order], self._law

    def _law(self, residuals: Array) -> tuple[Array, Array]:
        values, weights = self._inner.law(residuals[:, self._inverse])
        return values, weights[:, self._order]

    def residuals(self, points: Array) -> Array:
        return self._inner.residuals(points)[:, self._order]

    def pull_back(self, point: Array, weights: Array) -> Array:
        return self._inner.pull_back(point, weights[:, self._inverse])

    def gradients(self, points: Array, slopes_of: Slopes) -> Array:
        return self._inner.gradients(
            points, lambda rows, found: slopes_of(rows, found[:, self._order])[:, self._inverse]
        )


@dataclass(frozen=True)
class PointNoise:
    """The noise of each point observation: Gaussian, Student-t, or gamma and multiplicative."""

    data: Array
    scales: Array
    """Of gamma noise with the shape M, the datum over √M."""
    freedoms: Array
    """Student's degrees of freedom; 0 for the other two laws."""
    shapes: Array
    """The gamma law's M; 0 for the other two."""

    @classmethod
    def of(cls, data: Array, scales: Array | float, freedom: float, shape: float) -> PointNoise:
        return cls(data, *(each * np.ones(len(data)) for each in (scales, freedom, shape)))

    @classmethod
    def joined(cls, parts: list[PointNoise]) -> PointNoise:
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))

    def keys(self) -> Array:
        return self.data / np.where(self.shapes > 0, 1.0, self.scales)

    def residuals(self, predictions: Array) -> Array:
        """Return (prediction - datum) / noise scale."""
        residuals = (predictions - self.data) / self.scales
        if (gamma := self.shapes > 0).any():
            with np.errstate(all="ignore"):
                residuals[..., gamma] *= self.data[gamma] / predictions[..., gamma]
        return residuals

    def slopes(self, residuals: Array) -> Array:
        """Return the residuals' derivatives by the predictions."""
        return self._factors(residuals) ** 2 / self.scales

    def __call__(self, residuals: Array) -> tuple[Array, Array]:
        costs, weights = residuals**2 / 2, np.ones(residuals.shape)
        if (student := self.freedoms > 0).any():
            freedoms, squares = self.freedoms[student], residuals[:, student] ** 2
            costs[:, student] = (freedoms + 1) / 2 * np.log1p(squares / freedoms)
            weights[:, student] = (freedoms + 1) / (freedoms + squares)
        if (gamma := self.shapes > 0).any():
            factors = self._factors(residuals)[:, gamma]
            costs[:, gamma] = self.shapes[gamma] * (np.log(self.data[gamma] / factors) + factors)
            weights[:, gamma] = 1 / factors
        return -costs.sum(axis=1), weights

    def _factors(self, residuals: Array) -> Array:
        """Return datum / prediction for gamma noise, and 1 for the others."""
        return 1 - residuals / np.sqrt(np.where(self.shapes > 0, self.shapes, np.inf))
