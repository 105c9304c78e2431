"""The posterior of a function of the parameter."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common import Array, InputError, random_stream
from ..estimates.functions import Estimates
from ..estimates.quantiles import pointwise_quantile
from ..estimates.weights import resampled


@dataclass(frozen=True)
class Expectation:
    """The posterior moments of a quantity: floats, or arrays shaped as its values.

    Attributes
    ----------
    mean, variance
        The estimates.
    error, variance_error
        Their standard errors. Neither is ever zero: a sample cannot rule out what it did not see.
    values
        The quantity at each kept draw, (draws, ...), for histograms. After a run with a coarse
        model, at a resample of the weighed draws.

    Examples
    --------
    >>> total = result.expectation(lambda x: x.sum())
    >>> print(round(total.mean, 1), round(total.variance))
    0.8 2
    """

    mean: Any
    variance: Any
    error: Any
    variance_error: Any
    values: Array
    _corrected: tuple[Array, Array] | None = field(default=None, repr=False, compare=False)
    """With a coarse model, the values at all kept draws and the corrections of their shares."""

    def quantile(self, probability: float) -> Any:
        """Return a posterior quantile, entry by entry.

        Parameters
        ----------
        probability
            Between 0 and 1.

        Returns
        -------
        float or array
            Shaped as `mean`.

        Examples
        --------
        >>> first = result.expectation(lambda x: x[0])
        >>> print(round(first.quantile(0.5), 1))
        0.8
        """
        probability = checked_probability(probability)
        values, corrections = self._corrected or (self.values, None)
        found = pointwise_quantile(values.reshape(len(values), -1), probability, corrections)
        found = found.reshape(self.values.shape[1:])
        return found if np.ndim(found) else float(found)


def expectation_of(estimates: Estimates, values: Array, corrections: Array | None) -> Expectation:
    shape = values.shape[1:]
    fields = (estimates.mean, estimates.variance, estimates.error, estimates.variance_error)
    mean, variance, error, variance_error = (
        each.reshape(shape) if shape else float(each[0]) for each in fields
    )
    if corrections is None:
        return Expectation(mean, variance, error, variance_error, values)
    picked = values[resampled(corrections, None, random_stream(0, "draws"))]
    return Expectation(mean, variance, error, variance_error, picked, (values, corrections))


def checked_probability(probability: Any) -> float:
    if not isinstance(probability, numbers.Real) or not 0 <= float(probability) <= 1:
        raise InputError(f"a quantile's probability is from 0 to 1, not {probability!r}.")
    return float(probability)
