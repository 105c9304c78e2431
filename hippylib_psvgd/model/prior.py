"""The Gaussian prior of a problem's latent variables.

Vectors are rows of arrays that hold this process's part, in the order of the space's `indices`. All
methods, here and in a problem's other parts, are collective over its `mesh_comm` and nothing else.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common import Array

IMPROPER = (
    "A Tikhonov penalty on the gradient alone (delta = 0) leaves the mean level free, and is no "
    "prior: give delta a positive value."
)


class Stretch:
    """The maps L that turn a prior's draws into those of another correlation length.

    This one leaves the length alone.
    """

    def apply(self, log_length: float, rows: Array) -> Array:
        return rows

    def transposed(self, log_length: float, rows: Array) -> Array:
        return rows

    def inverse(self, log_length: float, rows: Array) -> Array:
        return rows

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return rows

    def derivative(self, log_length: float, rows: Array) -> Array:
        """Apply the derivative of L in `log_length`."""
        return np.zeros(rows.shape)


class Prior(ABC):
    """The methods that are not abstract return None for a prior that does not offer them."""

    mean: Array
    has_scale: bool = True
    """False where it is only a change of variables for a prior that is not Gaussian."""

    @abstractmethod
    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        """Return one draw, less the mean, from each stream."""

    @abstractmethod
    def covariance(self, rows: Array) -> Array: ...

    @abstractmethod
    def precision(self, rows: Array) -> Array: ...

    def exact_variance(self) -> Array | None:
        """Return the pointwise variance, if there is a cheap way to it."""
        return None

    def stretch(self) -> Stretch | None:
        """Return the maps to other correlation lengths, if it has such a length."""
        return None

    def wrap_gaussian(self, mean: Array, curvatures: Array, basis: Array) -> Any:
        """Return the user's kind of Gaussian with these eigenpairs against the prior, or None."""
        return None

    def unwrap_gaussian(self, gaussian: Any) -> tuple[Array, Array, Array] | None:
        """Undo `wrap_gaussian`; return None for any other object."""
        return None
