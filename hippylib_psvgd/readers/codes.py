"""Numbers that programs and people write where they have no value."""

from __future__ import annotations

import re

import numpy as np

from ..common import Array

USUAL = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, 9999, 99999)
"""These mean nothing else, unless other values are near them."""
_NEAR = 0.1  # Of the code.
HUGE = 1e20  # MODFLOW has 1e30, Surfer 1.7e38, netCDF 9.97e36.
_CODE = re.compile(r"-?(99+|7{3,}|8{3,}|(\d)\2{3,})(\.(9+|25|7+|8+))?|-?(3276[78]|214748364[78])")

WAYS_OUT = "If it means that there is no value, {}; if it is a value, change its last digit."


def usual_codes(values: Array) -> Array:
    """Say which of a column's values are `USUAL`, with no other value near them."""
    coded = np.isin(values, USUAL)
    others = values[~coded]
    for code in np.unique(values[coded]):
        coded[values == code] = not np.any(np.abs(others - code) < _NEAR * abs(code))
    return coded


def like_codes(values: Array) -> Array:
    """Say which values look like codes.

    >>> like_codes(np.array([-888, 99.9, 1e30, -1111, 135.5, 55])).tolist()
    [True, True, True, True, False, False]
    """
    distinct = np.unique(values[np.abs(values) >= 99]).tolist()
    return np.isin(values, [v for v in distinct if abs(v) >= HUGE or _CODE.fullmatch(f"{v:.12g}")])


def stray_codes(values: Array) -> Array:
    """Say which values look like codes, and lie further from the others than those span."""
    coded = like_codes(values)
    if coded.all():
        return np.abs(values) >= HUGE
    low, high = values[~coded].min(), values[~coded].max()
    return coded & ((values < 2 * low - high) | (values > 2 * high - low))
