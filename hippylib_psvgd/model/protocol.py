"""One group of processes' view of a model: a likelihood, a prior and a space.

Vectors are rows of arrays that hold this process's part, in the order of the space's `indices`. All
methods are collective over its `mesh_comm`, and over nothing else.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..common import Array, Columns
from ..parallel import Grid
from .acceleration import Acceleration
from .noise_laws import NoiseLaw
from .observations import MisfitMap, Observations
from .space import Space

IMPROPER = (
    "A Tikhonov penalty on the gradient alone (delta = 0) leaves the mean level free, and is no "
    "prior: give delta a positive value."
)


class Controls(Protocol):
    """Control variates for the moments of the user's variables, which only the target can know."""

    @property
    def count(self) -> int: ...

    def under(
        self, grid: Grid, basis: Columns, variances: Array, prior_variance: Columns
    ) -> Callable[[Columns, Columns], list[Columns]]:
        """Return them for a Gaussian with these `variances` along `basis`.

        The function takes points less its mean, and their scores times its covariance. It returns
        `count` arrays of posterior mean zero, each with one column or one for each entry.
        """


class Stretch:
    """The maps L that turn a prior's draws into those of another correlation length.

    This one leaves the length alone.
    """

    def apply(self, log_length: float, rows: Array) -> Array:
        return rows

    def transposed(self, log_length: float, rows: Array) -> Array:
        return rows

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return rows

    def derivative(self, log_length: float, rows: Array) -> Array:
        """Apply the derivative of L in `log_length`."""
        return np.zeros(rows.shape)


class Prior(ABC):
    """A Gaussian. The methods that are not abstract are abilities, and say here that they lack."""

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


@dataclass(frozen=True)
class Rung:
    """A cheaper copy of a model. Its prior is not used."""

    work: float
    """An evaluation's, as a share of the model's. It is counted, as times differ between runs."""
    build: Callable[[], Target]


class CannotCoarsen(Exception):
    """Coarse levels would pay, and the message says why there are none."""


class Likelihood(ABC):
    """Only `evaluate` is needed. Each attribute declares an ability, and by default its lack."""

    batched: bool = False
    """Whether `evaluate` gains from being given many points at once."""
    has_curvature: bool = False
    """Whether `curvature` is worth trying; if not, differences of gradients stand in."""
    n_observations: int | None = None
    """Set where -2 log-likelihood is a sum of this many squared standardised residuals."""
    part_sizes: list[int | None] | None = None
    """The same for each part of a misfit that has parts; see `Target.with_mapped_parts`."""
    observations: Observations | None = None
    noise_law: NoiseLaw | None = None
    """Set where the fit to the data can be checked."""
    log_normaliser: float | None = None
    """What the log-likelihood lacks of being a log-density of the data, where that is known."""
    log_offset: float = 0.0
    """A constant that `evaluate` leaves out of the stated likelihood, and the evidence needs."""
    acceleration: Acceleration | None = None
    """Set where solves of ours may stand in for the model's."""

    @abstractmethod
    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return log-likelihoods (n,) and their gradients (n, d).

        NaN marks a failed solve, and -inf a point that the model rules out.
        """

    def curvature(self, point: Array, directions: Array) -> Array:
        """Return Gauss-Newton actions of minus the log-likelihood at a point; NaN if they fail."""
        return np.full(directions.shape, np.nan)

    def residuals(self, point: Array) -> Array | None:
        """Return all observations' standardised residuals, if the model shows them."""
        return None

    def coarse_levels(self) -> list[Rung]:
        """Return the copies that would pay, the cheapest first, or raise `CannotCoarsen`."""
        return []

    def is_quantity(self, candidate: Any) -> bool:
        """Say whether `as_function` can make a function of it. Not collective."""
        return callable(candidate)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        """Return a quantity of interest as a function of the user's kind of vector."""
        return quantity


class Target:
    """A likelihood and a prior on one space, and the way back to the user's variables."""

    to_user: Callable[[Array, Array], Array] | None = None
    """Maps (Gaussian variables, their indices) entrywise to the user's, where those differ."""
    rows_to_user: Callable[[Array], Array] | None = None
    """The same for whole rows, where the map mixes their entries."""
    parameter_target: Target | None = None
    """The target of the user's parameter, if a point has further entries after the parameter's."""
    controls: Controls | None = None
    guess: Array | None = None
    """A point near the MAP point, if one is known."""

    def __init__(
        self, likelihood: Likelihood, prior: Prior, space: Space, description: str
    ) -> None:
        self._likelihood, self.prior, self.space = likelihood, prior, space
        self.description = description
        """One line on how the model is evaluated."""

    @property
    def likelihood(self) -> Likelihood:
        return self._likelihood

    @property
    def path(self) -> str:
        """`summary["path"]`: the description, which says so if accelerated solves were given up."""
        acceleration = self.likelihood.acceleration
        return acceleration.corrected(self.description) if acceleration else self.description

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the likelihood's logarithms and their gradients."""
        return self.likelihood.evaluate(points)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        """Return a quantity of interest as a function of the user's kind of vector."""
        return self.likelihood.as_function(quantity)

    def around(self, parameter_target: Target) -> Target:
        """Return the same target with another `parameter_target`, which it must have."""
        raise NotImplementedError

    def parameter_points(self, points: Array) -> Array:
        """Return the points of `parameter_target` for these, with zero in the further entries."""
        raise NotImplementedError

    def with_mapped_parts(self, maps: Sequence[MisfitMap | None], accelerate: bool) -> Target:
        """Return the target in which each part of the misfit goes through its map, if it has one.

        A likelihood that has `part_sizes` promises this. The new target chooses its solves anew.
        """
        raise NotImplementedError
