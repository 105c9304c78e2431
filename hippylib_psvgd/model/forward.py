"""The map from a parameter to its predictions, with its derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..common import Array, InputError
from .acceleration import Acceleration
from .space import Space

Slopes = Callable[[slice, Array], Array]
"""Maps some rows of a batch, and their predictions, to a function's derivatives by those."""
Weights = Callable[[Array], Array]
"""Maps one row of predictions to each one's weight in a Gauss-Newton Hessian."""


@dataclass(frozen=True)
class Level:
    """A cheaper copy of a forward map, with the same predictions, and its parameter's space."""

    work: float
    """An evaluation's, as a share of the model's. It is counted, as times differ between runs."""
    build: Callable[[], tuple[Forward, Space]]


class Predictor(Protocol):
    """Predictions with no derivatives, such as those of observations that are not yet made."""

    @property
    def size(self) -> int: ...

    def predict(self, parameters: Array, /) -> Array: ...

    def coarse_levels(self) -> list[Level]: ...


class CannotCoarsen(Exception):
    """Coarse levels would pay, and the message says why there are none."""


def blocks(count: int, size: int) -> list[slice]:
    """Split so many rows into blocks of a size, or for 0 leave them in one."""
    size = size or max(count, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class Forward(ABC):
    """Parameters, predictions and gradients are rows. NaN marks a failed solve.

    A prediction is that of one observation or, where a model does not show those, a whole misfit.
    A misfit of +inf rules a parameter out.
    """

    batched: bool = False
    """Whether it gains from being given many parameters at once."""
    width: int = 0
    """How many parameters one of its factorisations serves; 0 if it keeps none."""
    has_curvature: bool = False
    """Whether `curvature` is worth trying; if not, differences of gradients stand in."""
    acceleration: Acceleration | None = None
    """Set where solves of ours may stand in for the model's."""
    as_given: tuple[Array, Array] | None = None
    """If the data were reordered or scaled: each one's prediction, and the factor to its unit."""

    @abstractmethod
    def predict(self, parameters: Array) -> Array: ...

    @abstractmethod
    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        """Return the gradients of a function of the predictions, by one solve and its adjoint.

        `slopes_of` may be asked about a row more than once, and not at all if its solve fails.
        """

    @abstractmethod
    def pull_back(self, parameter: Array, weights: Array) -> Array:
        """Return the gradient of each row of `weights` times the predictions."""

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        """Apply JᵀWJ, in which a whole misfit has its own Hessian, times its weight."""
        return np.full(directions.shape, np.nan)

    def coarse_levels(self, n_experiments: int = 1) -> list[Level]:
        """Return the copies that would pay, the cheapest first, or raise `CannotCoarsen`."""
        return []

    def levels_at_any_cost(self) -> list[Level]:
        """Return them even if they would not pay."""
        return self.coarse_levels()

    def join(self, acceleration: Acceleration | None, offered: list[Any]) -> int:
        """Become one of several experiments, which keep one record of their accelerated solves.

        `offered` holds what the earlier ones can share, and gains this one's. The answer counts
        the experiments that take something from it.
        """
        return 0

    def at_points(self, points: Array) -> Predictor:
        """Return what predicts the model's state at these points. It makes no solve."""
        raise InputError("this model has no mesh: give a function of the parameter, not points.")

    def also_predicting(self, quantity: Any) -> tuple[Forward, int] | None:
        """Return a map with one more prediction, and its place; None if it has no gradient."""
        return None

    def is_quantity(self, candidate: Any) -> bool:
        """Say whether `as_function` can make a function of it. Not collective."""
        return callable(candidate)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        """Return a quantity of interest as a function of the user's kind of vector."""
        return quantity
