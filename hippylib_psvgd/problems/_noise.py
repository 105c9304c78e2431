"""The noise level that a user gives to a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common import InputError, real_array


def checked_noise(noise: Any) -> Any:
    """Return one standard deviation as a float, and several as an array."""
    noise = real_array(noise, "noise")
    if not np.all(np.isfinite(noise) & (noise > 0)):
        raise InputError("noise must be a positive number, or one for each point.")
    return noise if noise.ndim else float(noise)
