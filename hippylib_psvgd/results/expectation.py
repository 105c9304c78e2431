"""The posterior of a function of the parameter."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..common import Array, random_stream
from ..inference.estimate.functions import Estimates
from ..inference.estimate.quantiles import pointwise_quantile, quantile_error
from ..inference.estimate.weights import resampled
from .resolution import Resolution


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
        model they are resampled, as `Result.draws` are.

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
    _kept: Array = field(repr=False, compare=False)
    """(sweeps, chains, entries): the values at all kept draws, also with a coarse model."""
    _resolution: Resolution = field(repr=False, compare=False)

    def quantile(self, probability: float) -> Any:
        """Return a posterior quantile, entry by entry.

        Parameters
        ----------
        probability
            Between 0 and 1, and far enough from both for three of the kept draws to lie beyond.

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
        probability, values = self._resolution.checked(probability), np.concatenate(self._kept)
        found = pointwise_quantile(values, probability, self._resolution.corrections)
        return _shaped(found, self.values)

    def quantile_error(self, probability: float) -> Any:
        """Return the standard error of `quantile(probability)`, shaped as that.

        Examples
        --------
        >>> print(result.expectation(lambda x: x[0]).quantile_error(0.5) < 0.05)
        True
        """
        resolution = self._resolution
        found = quantile_error(self._kept, resolution.checked(probability), resolution.corrections)
        return _shaped(
            resolution.with_bias(found, np.ravel(self.variance), probability), self.values
        )


def _shaped(entries: Array, values: Array) -> Any:
    return entries.reshape(values.shape[1:]) if values.ndim > 1 else float(entries[0])


def expectation_of(estimates: Estimates, values: Array, resolution: Resolution) -> Expectation:
    fields = (estimates.mean, estimates.variance, estimates.error, estimates.variance_error)
    mean, variance, error, variance_error = (_shaped(each, values) for each in fields)
    # Noise factors that take a solve are known at only some of the sweeps.
    resolution = replace(resolution, n_sweeps=len(values) // resolution.n_chains)
    kept = values.reshape(resolution.n_sweeps, resolution.n_chains, -1)
    if resolution.shares is not None:
        values = values[resampled(resolution.shares, None, random_stream(0, "draws"))]
    return Expectation(mean, variance, error, variance_error, values, kept, resolution)
