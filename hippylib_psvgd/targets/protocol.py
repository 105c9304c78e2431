"""One group of ranks' view of a model.

Vectors are rows of arrays that hold this rank's part, in the order of `indices`. All methods are
collective over `mesh_comm`, and over nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..common import Array, Columns
from ..parallel import Comm, Grid
from .acceleration import Acceleration
from .noise_laws import NoiseLaw

IMPROPER = (
    "A Tikhonov penalty on the gradient alone (delta = 0) leaves the mean level free, and is no "
    "prior: give delta a positive value."
)


@dataclass(frozen=True)
class Places:
    """Where a parameter's entries lie, in canonical order."""

    dofs: Array
    coordinates: Array
    components: Array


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


class Target(Protocol):
    mesh_comm: Comm
    dimension: int
    indices: Array
    """This rank's entries, ascending, in a numbering that does not depend on the ranks."""
    prior_mean: Array
    n_observations: int | None
    """Set where -2 log-likelihood is a sum of this many squared standardised residuals."""
    noise_law: NoiseLaw | None
    """Set where the fit to the data can be checked."""
    batched: bool
    """Whether `evaluate` gains from being given many points at once."""
    has_curvature: bool
    """Whether `curvature` is worth trying; if not, differences of gradients stand in."""
    path: str
    """One line on how the model is evaluated."""
    to_user: Callable[[Array, Array], Array] | None
    """Maps (Gaussian variables, their indices) entrywise to the user's, where those differ."""
    rows_to_user: Callable[[Array], Array] | None
    """The same for whole rows, where the map mixes their entries."""
    parameter_target: Target | None
    """The target of the user's parameter, if a point has further entries after the parameter's."""
    controls: Controls | None
    guess: Array | None
    """A point near the MAP point, if one is known."""
    log_normaliser: float | None
    """What the log-likelihood lacks of being a log-density of the data, where that is known."""
    observed: Array | None
    """The standardised data, if `residuals` and `pull_back` work."""
    acceleration: Acceleration | None
    """Set where solves of ours may stand in for the model's."""

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return log-likelihoods (n,) and their gradients (n, d); NaN marks a failed solve."""

    def curvature(self, point: Array, directions: Array) -> Array:
        """Return Gauss-Newton actions of minus the log-likelihood at a point; NaN if they fail."""

    def residuals(self, point: Array) -> Array | None:
        """Return all observations' standardised residuals, if the model shows them."""

    def pull_back(self, point: Array, weights: Array) -> Array:
        """Return the gradient of each row of `weights` times the residuals. NaN if that fails."""

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        """Return one prior draw, less the prior mean, from each stream."""

    def covariance(self, rows: Array) -> Array: ...

    def precision(self, rows: Array) -> Array: ...

    def exact_prior_variance(self) -> Array | None:
        """Return the prior's pointwise variance, if there is a cheap way to it."""

    def places(self) -> Places:
        """Return this rank's part of the places."""

    def wrap(self, row: Array) -> Any:
        """Return a row as the user's kind of vector."""

    def unwrap(self, vector: Any) -> Array: ...

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        """Return a quantity of interest as a function of the user's kind of vector."""
