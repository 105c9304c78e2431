"""The values and the noise level that a user gives to a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common import Array, InputError, real_array
from ..readers import codes


def checked_noise(noise: Any, n_values: int) -> Any:
    """Return one standard deviation as a float, and one for each value as an array."""
    noise = real_array(noise, "noise")
    if noise.shape not in ((), (n_values,)) or not np.all(np.isfinite(noise) & (noise > 0)):
        raise InputError("noise must be a positive number, or one for each point.")
    return noise if noise.ndim else float(noise)


def checked_values(values: Any, n_values: int) -> Array:
    values = real_array(values, "values")
    if values.shape != (n_values,) or not np.isfinite(values).all():
        raise InputError(f"values must be {n_values} finite numbers, one for each point.")
    for n in np.flatnonzero(np.abs(values) >= codes.HUGE):
        raise InputError(f"the value at index {n} looks like a no-data code. Leave its point out.")
    return values
