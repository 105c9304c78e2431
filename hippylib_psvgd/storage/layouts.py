"""What today's files hold: the one place where that is written down.

Each stored class is a group with these members. A star marks those whose last axis is the
parameter's. A member fills the attribute of the same name, or, as "member=attribute", another.
Once a format is released, any other change here needs a new version and a step in `migrations`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

FORMAT_VERSION = 6

LAYOUT = {
    # A result.
    "Record": "summary identity history eigenvalues *mean *variance *mean_error *variance_error "
    "*map_point *particles *draw_origin *draw_offsets draw_trace draw_corrections draw_shares "
    "leading_moments controlled *draw_deviation *draw_residuals *draw_latents "
    "*latent_particles particle_densities *basis basis_variances *dofs *coordinates *components "
    "quantities hyperparameters reusable",
    "Factored": "coefficients *basis picks *rests *scales",
    "Reusable": "components modes data *anchor *jacobian",
    "Quantity": "estimates values",
    "Estimates": "mean variance error variance_error unresolved",
    # A checkpoint.
    "Run": "identity state count coarse_count seconds gradient_error history limits coordinates",
    "Count": "name budget n_evaluations n_hessian_actions n_failures first_failure",
    "ChangeOfVariables": "names informed reference reference_logs widths curvature",
    "InformedCoefficients": "*basis *duals log_lengths sensitivities data",
    "IntegratedNoise": "names *guess",
    "Finished": "last reason message",
    "Stop": "value",
    "Ensemble": "*points log_likelihood *gradients *smoothed=preconditioned",
    # The approximation.
    "Optimising": "starts warm ascent",
    "Approximating": "starts laplace map_point arrived warm distance",
    "LaplaceSearch": "starts warm ascent",
    "LaplaceCheck": "laplace map_point arrived distance rise searched flaw draws",
    "GaussianPosterior": "check searched",
    "GaussianCheck": "laplace ensemble sums departure",
    "Ascent": "here use_hessian sketch iteration arrived given_up",
    "Sketch": "*basis *dual core *pending remainder",
    "Distance": "*mean *variance *mean_gap *variance_gap departure log_weights",
    "Findings": "searched_modes too_many_modes searched_tails *map_point log_posterior "
    "from_laplace distance",
    "Approximation": "subspace components modes",
    "Subspace": "*basis *dual eigenvalues discarded capped",
    "Component": "centre axes scales shear log_mass mode is_tail",
    "Shear": "origin drivers driven curvatures",
    "Gaussian": "subspace centre variances directions",
    # Stein's methods.
    "Transporting": "stein findings",
    "Stein": "ensemble flow iteration",
    "PolynomialFlow": "approximation proposal earlier spread rate bends n_stalled "
    "gaussian weighted",
    "RadialFlow": "subspace step_sizes *moves *directions cycle_moves age is_settled",
    # The chains.
    "WarmUp": "adaptation findings",
    "Adaptation": "recent tuning sweep until age memory",
    "Tuning": "approximation step_sizes lengths spreads pool n_pooled next_shape jump_rate",
    "Pool": "coefficients scores log_posterior chains",
    "Sampling": "chains findings schedule",
    "Schedule": "next_check needed",
    "Chains": "ensemble tuning sweep frame sums draws tracked counts roughness",
    "Sums": "n_sweeps batch_length counts firsts seconds *fields tracked straightened",
    "Draws": "n_sweeps *points trace values *deviation *residuals",
    "TrackedQuantities": "shapes shift",
    "Counts": "moves diverged blocked failed",
    # Levels.
    "Anchoring": "starts warm level",
    "CoarseSampling": "origin correction middle reduced inner variance tolerance_ratio searched "
    "*map_point fine_draws top_variance",
    "Correction": "*anchor offset axes *slopes level *tilt own",
    "ImportanceWeighting": "sampled weighed needed",
    "Weighed": "sweeps log_weights level plain weighted",
}


class Member(NamedTuple):
    name: str
    attribute: str
    is_columns: bool


def members(type_name: str, layout: Mapping[str, str] = LAYOUT) -> list[Member]:
    found = []
    for word in layout[type_name].split():
        name, _, attribute = word.lstrip("*").partition("=")
        found.append(Member(name, attribute or name, word.startswith("*")))
    return found
