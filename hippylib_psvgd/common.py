"""The array types, errors and random streams that every layer shares."""

from __future__ import annotations

import zlib
from typing import Any, NewType

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""An array that is the same on every process, or private to one."""

Columns = NDArray[Any]
"""Parameter vectors whose last axis is split over all processes (see `parallel.Grid`)."""


class InputError(ValueError):
    """An argument, a model or a file cannot be used; the message says why."""


class ConvergenceWarning(UserWarning):
    """A result should not be trusted; the message says why."""


class ModelWarning(UserWarning):
    """The model does not fit the data, or the data change nothing; the sampling may be sound."""


Remark = NewType("Remark", str)
"""A warning's text. Lists of warnings have this type, so that none can lack its row."""


def remark(row: str, text: str) -> Remark:
    """End a warning with the name of its row in docs/warnings.md, which has the remedy."""
    return Remark(f"{text} [warnings.md: {row}]")


def real_array(values: Any, name: str) -> Array:
    """Return a user's numbers as a new array of floats, unless that would change their meaning."""
    if isinstance(values, float) or (type(values) is np.ndarray and values.dtype == float):
        return np.array(values)  # Models' answers come this way, at every solve.
    try:
        array = np.ma.array(values, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if np.ma.is_masked(array):
        first = np.argwhere(np.atleast_1d(array.mask))[0].tolist()
        raise InputError(
            f"{name} has masked entries, the first at index {', '.join(map(str, first))}. "
            "Leave them out, or fill them in."
        )
    data = np.asarray(array.data)
    # A product with a conjugate is real only to rounding.
    if np.any(np.abs(data.imag) > 1e-10 * np.abs(data[np.isfinite(data)]).max(initial=0.0)):
        raise InputError(
            f"{name} is complex, and must be real. Take the real and the imaginary parts as "
            "separate entries, and np.vdot(r, r) for a squared norm."
        )
    return data.real.copy()


def random_stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """Return random numbers that depend on the arguments alone, not on processes or call order."""
    entropy = [seed, zlib.crc32(purpose.encode()), *counters]
    return np.random.Generator(np.random.SFC64(entropy))


def symmetric_power(matrix: Array, power: float, floor: float = 1e-14) -> Array:
    """Raise a positive semi-definite matrix to a power; `floor` bounds its relative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, max(floor * values.max(initial=0.0), 1e-100))
    return (vectors * values**power) @ vectors.T
