"""What each format version stores: the one place where the files' contents are written down.

A file is a tree of typed groups. Each type lists its members; a star marks those whose last axis is
the parameter's. A member fills the attribute of the same name, or, as "member=attribute", another.
So code may be renamed freely. To change a member, add a version here and a step in `migrations`.
"""

from __future__ import annotations

from typing import NamedTuple

FORMAT_VERSION = 5

_RECORD = (
    "summary identity history eigenvalues *mean *variance *mean_error *variance_error *particles "
    "*draw_origin *draw_offsets draw_trace controlled *latent_particles *basis basis_variances "
    "*dofs *coordinates *components"
)
_VERSION_1 = {
    "Record": _RECORD,
    "Run": "identity state n_evaluations n_failures seconds gradient_error history",
    "Finished": "last problems",
    "Stein": "ensemble subspace step_sizes *moves *directions cycle_moves iteration age",
    "Transport": "ensemble power iteration smallest_step n_stalled rate *last_move",
    "WarmUp": "recent gaussian angle sweep memory pool",
    "Sampling": "chains gaussian angle sweep sums draws problems counts_at_start next_check goal",
    "Chains": "ensemble coefficients gradients",
    "Ensemble": "*points log_likelihood *gradients *smoothed=preconditioned",
    "Subspace": "*basis *dual eigenvalues discarded capped",
    "Gaussian": "subspace centre variances spread",
    "Sums": "n_sweeps batch_length counts firsts seconds *fields",
    "Draws": "n_sweeps *points trace",
}
_VERSION_2 = {
    **{
        name: _VERSION_1[name]
        for name in ("Finished", "Stein", "Transport", "Ensemble", "Subspace")
    },
    "Record": f"{_RECORD} draw_corrections quantities hyperparameters",
    "Quantity": "estimates values",
    "Estimates": "mean variance error variance_error unresolved",
    "Run": "identity state n_evaluations n_failures n_hessian_actions n_coarse_evaluations "
    "seconds gradient_error history limits",
    "Anchoring": "starts warm",
    "CoarseSampling": "origin correction inner variance",
    "Correction": "*anchor offset axes *slopes level *tilt",
    "Weighing": "sampled weighed needed searched",
    "Weighed": "sweeps log_weights level plain weighted",
    "Optimising": "starts warm ascent",
    "Ascent": "here use_hessian sketch iteration arrived given_up",
    "Sketch": "*basis *dual core *pending remainder",
    "Approximating": "starts mode summit arrived warm",
    "Recognised": "check searched",
    "GaussianCheck": "mode ensemble sums departure",
    "Transporting": "transport",
    "WarmUp": "adaptation findings",
    "Adaptation": "recent modes sweep effort age memory",
    "Findings": "searched too_many_modes roughness n_warm_ups started_at",
    "Sampling": "chains",
    "Chains": "ensemble modes sweep sums draws followed counts schedule findings",
    "Followed": "shapes shift",
    "PathCounts": "paths diverged blocked evaluations since_step_change",
    "Schedule": "next_check needed",
    "Mode": "gaussian *summit log_mass step_size path_length",
    "Gaussian": "subspace centre variances spread directions",
    "Sums": "n_sweeps batch_length counts firsts seconds *fields tracked",
    "Draws": "n_sweeps *points trace values",
}
_VERSION_3 = {
    **{name: _VERSION_2[name] for name in ("Quantity", "Estimates", "Ensemble", "Subspace")},
    **{name: _VERSION_2[name] for name in ("Correction", "Weighed")},
    "Record": f"{_VERSION_2['Record']} *draw_deviation *draw_residuals *draw_latents "
    "leading_moments *map_point",
    "Lasting": "positions iteration best subspace approximation other_modes frame sums draws "
    "*map_point departure fine_starts correction weighed records",
    "Approximation": "subspace components modes",
    "Component": "centre axes scales shear log_mass mode is_tail",
    "Shear": "origin drivers driven curvatures",
    "Gaussian": "subspace centre variances directions",
    "Sums": f"{_VERSION_2['Sums']} straightened",
    "Draws": "n_sweeps *points trace values *deviation *residuals",
    "Run": f"{_VERSION_2['Run']} coordinates",
    "ChangeOfVariables": "names informed reference reference_logs widths curvature",
    "InformedCoefficients": "*basis *duals log_lengths sensitivities data",
    "IntegratedNoise": "names *guess",
}
_VERSION_4 = {
    **_VERSION_3,
    "Record": f"{_VERSION_3['Record']} particle_densities",
    "Lasting": f"{_VERSION_3['Lasting']} fine_draws",
    "Run": f"{_VERSION_3['Run']} first_failure",
}
LAYOUTS = {1: _VERSION_1, 2: _VERSION_2, 3: _VERSION_3, 4: _VERSION_4, 5: _VERSION_4}


class Member(NamedTuple):
    name: str
    attribute: str
    is_columns: bool


def members(type_name: str, version: int = FORMAT_VERSION) -> list[Member]:
    found = []
    for word in LAYOUTS[version][type_name].split():
        name, _, attribute = word.lstrip("*").partition("=")
        found.append(Member(name, attribute or name, word.startswith("*")))
    return found
