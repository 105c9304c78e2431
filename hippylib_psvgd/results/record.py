"""What a result holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..common import Array, Columns
from ..inference.estimate.factored import Factored, rows_of
from ..inference.state import Quantity
from ..inference.subspace.mixture import Component


@dataclass(frozen=True)
class Reusable:
    """What a run with more data can take over: the approximation, in the record's `basis`."""

    components: list[Component]
    modes: list[Component]
    data: Array
    """In noise deviations, ascending. By them, that run knows which observations are new."""
    anchor: Columns | None
    jacobian: Columns | None
    """After a run on levels: of those data's residuals at the anchor, in single precision."""


@dataclass(frozen=True)
class Record:
    summary: dict[str, Any]
    identity: dict[str, Any]
    history: list[dict[str, Any]]
    eigenvalues: Array

    # In the user's variables, and in canonical order: by component, then z, y, x.
    mean: Columns
    variance: Columns
    mean_error: Columns
    variance_error: Columns
    map_point: Columns | None
    particles: Columns
    draw_origin: Columns
    draw_offsets: Columns | Factored
    """(sweeps, chains, d) in single precision; a draw is the origin plus its offset."""
    draw_trace: Array
    """(sweeps, chains, 1 + 2 t): log-likelihood, standardised coefficients, their scores."""
    draw_corrections: Array | None
    """(sweeps, chains): what each draw's share of an average gains, if a coarse model made them."""
    draw_shares: Array | None
    """(sweeps, chains): after a coarse model, what the draws are resampled by."""
    leading_moments: Array | None
    """(2, k): the first coefficients' means and variances from all that the chains visited."""
    controlled: bool
    """Whether those scores may serve as control variates."""

    # In the Gaussian variables of the prior.
    draw_deviation: Columns | None
    """The fitted Gaussian's pointwise deviation; None, as the next two, if there are no scores."""
    draw_residuals: Columns | Factored | None
    """(sweeps, chains, d) in half precision: the standardised scores, less the Gaussian's."""
    draw_latents: Columns | None
    """The same for the standardised entries themselves, where the prior changes variables."""
    latent_particles: Columns | None
    """The particles, where the prior changes variables."""
    particle_densities: Array
    """(2, n): the stated model's log-likelihood and log-prior at the first n particles."""
    basis: Columns
    basis_variances: Array

    dofs: Columns
    coordinates: Columns
    """(space dimension, d)."""
    components: Columns

    quantities: dict[str, Quantity]
    hyperparameters: dict[str, Quantity]
    reusable: Reusable | None

    def draws_at(self, rows: Array) -> Columns:
        """Return some of the kept draws, which are counted sweep by sweep."""
        return self.draw_origin + rows_of(self.draw_offsets, rows)
