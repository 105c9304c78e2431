"""Maps that bend a Gaussian field, entry by entry, into a parameter that is not Gaussian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from ..common import Array, InputError, real_array

ValuesAndSlopes = tuple[Array, Array]


@dataclass(frozen=True)
class Entrywise:
    function: Callable[[Array, Array], ValuesAndSlopes]
    """Maps rows, and the indices of the entries that they hold, to values and their slopes."""
    low: Array | float
    high: Array | float
    """The ends of the values' range, for all entries."""

    def after(self, first: Entrywise | None) -> Entrywise:
        if first is None:
            return self

        def both(field: Array, indices: Array) -> ValuesAndSlopes:
            between, first_slopes = first.function(field, indices)
            values, slopes = self.function(between, indices)
            return values, slopes * first_slopes

        return replace(self, function=both)

    def at(self, entries: Array) -> Entrywise:
        """Return the map for another space, whose entries are like these of this one."""
        return replace(self, function=lambda field, indices: self.function(field, entries[indices]))


def bounds(medians: Array, low: Array, high: Array, before: Entrywise | None) -> Entrywise:
    """Return a map into the bounds that keeps each median, and has a slope of 1 there.

    It takes a Gaussian field, or the values of the map `before`, whose own range it keeps to.
    """
    if not np.all(low < high):
        raise InputError("low must be less than high, everywhere.")
    if len(outside := np.flatnonzero((medians <= low) | (medians >= high))):
        i = outside[0]
        raise InputError(
            f"the prior's {'median' if before else 'mean'} must lie strictly between the bounds, "
            f"and {medians[i]:g} is not between {low[i]:g} and {high[i]:g}. Give the prior a "
            "typical value as its mean."
        )
    if before is None:
        entries = np.array([medians, low, high])
        return Entrywise(lambda field, indices: _logistic(field, *entries[:, indices]), low, high)
    low, high = np.maximum(low, before.low), np.minimum(high, before.high)
    with np.errstate(all="ignore"):
        ends: Any = (low, before.low), (high, before.high)
        rates = np.nan_to_num(
            [1 / abs(new - medians) - 1 / abs(old - medians) for new, old in ends]
        )

    def squeezed(field: Array, indices: Array) -> ValuesAndSlopes:
        """On either side it is the Möbius map that takes the old end to the new one."""
        step = field - medians[indices]
        shrink = 1 / (1 + np.abs(step) * np.where(step > 0, rates[1, indices], rates[0, indices]))
        return (medians[indices] + shrink * step).clip(low[indices], high[indices]), shrink**2

    return Entrywise(squeezed, low, high)


def _logistic(field: Array, mean: Array, low: Array, high: Array) -> ValuesAndSlopes:
    """The map that is linear in log(m - low) - log(high - m); an infinite bound has no term."""
    below, above, step = 1 / (mean - low), 1 / (high - mean), field - mean
    # Written for the bound that lies ahead, so that no exponential overflows towards it.
    rate, ahead = below + above, np.where(step > 0, above, below)
    with np.errstate(all="ignore"):
        decay = np.exp(-rate * np.abs(step))
        blend = ahead + (rate - ahead) * decay
        values = mean - np.sign(step) * np.expm1(-rate * np.abs(step)) / blend
        slopes = decay / blend * rate**2 / blend
    return np.where(rate > 0, values.clip(low, high), field), np.where(rate > 0, slopes, 1.0)


def level_set(values: Any, thresholds: Any, width: Any) -> Entrywise:
    values, thresholds = _finite_list(values, "values"), _finite_list(thresholds, "thresholds")
    widths = _finite_list(width, "width")
    if len(values) < 2 or len(thresholds) != len(values) - 1:
        raise InputError(
            "give two or more values, and one threshold fewer; not "
            f"{len(values)} and {len(thresholds)}."
        )
    if np.ptp(values) == 0:
        raise InputError("the values of the facies are all the same, so nothing is unknown.")
    if np.any(np.diff(thresholds) <= 0):
        raise InputError(f"the thresholds must ascend: {thresholds.tolist()}.")
    if len(widths) != 1 or widths[0] <= 0:
        raise InputError(f"width must be a positive number, not {width!r}.")

    def steps(field: Array, indices: Array) -> ValuesAndSlopes:
        found, slopes, steepness = np.full(field.shape, values[0]), 0 * field, 2 / widths[0]
        for threshold, jump in zip(thresholds, np.diff(values), strict=True):
            share = expit(steepness * (field - threshold))
            found += jump * share
            slopes += jump * steepness * share * (1 - share)
        return found, slopes

    return Entrywise(steps, values.min(), values.max())


def _finite_list(numbers: Any, name: str) -> Array:
    array = np.atleast_1d(real_array(numbers, name))
    if array.ndim != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be given in finite numbers, not as {numbers!r}.")
    return array
