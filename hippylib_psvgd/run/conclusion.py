"""From a finished run to its result."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..common import Columns
from ..inference import Finished, Outcome, Settings
from ..inference.estimate.draws import in_half_precision
from ..inference.estimate.factored import dense
from ..inference.ledger import OutOfEvaluations
from ..inference.posterior import Posterior
from ..inference.state import Quantity, parts_of
from ..model.acceleration import BY_DIFFERENCES
from ..model.surrogate import Correction
from ..parallel import Grid
from ..parallel.world import release_free_memory
from ..results.at_draws import at_draws
from ..results.decisions.reruns import Reruns
from ..results.evidence import Evidence, evidence_of
from ..results.fit import Fit, assess_fit
from ..results.hyperparameters import infer_factors, of_the_parameter
from ..results.ownership import N_RECORDED, particle_densities
from ..results.record import Record
from ..results.result import Result
from ..results.totals import covariance_trace, information_gain
from ..results.verdict import failure_notes, judge
from ..storage.checkpoint import OWN_SOLVES, Run
from ..storage.layouts import FORMAT_VERSION
from .audit import REPEATED
from .inheritance import reusable

_ALWAYS_TIMED = ("solves", "prior", "subspace", "kernel", "update", "moments", "monitor")
"""Scripts read these from the summary, whichever phases a run went through."""


def outcome_of(posterior: Posterior, settings: Settings, run: Run) -> Outcome:
    release_free_memory()
    with posterior.timed("moments"):
        return run.state.conclude(posterior, settings)


def conclude(
    posterior: Posterior,
    settings: Settings,
    run: Run,
    outcome: Outcome,
    clock: Callable[[], float],
    reruns: Reruns,
) -> Result:
    with posterior.timed("moments"):
        factors, misfits = infer_factors(posterior, outcome)
        fit = assess_fit(posterior, outcome, misfits)
    evidence = _first_evidence(outcome, settings)
    summary = _summary(posterior, settings, run, outcome, fit) | {
        "n_observations": posterior.problem.noise.n_observations,
        "log_evidence": evidence and dataclasses.asdict(evidence),
        "hyperparameters": {name: _figures(each) for name, each in factors.items()},
        "hyperpriors": reruns.for_json(),
        "information_gain": information_gain(posterior, outcome),
    }
    record = _record(posterior, run, outcome, factors)
    record, grid, problem = of_the_parameter(posterior, outcome, record)
    record = _with_its_model(posterior, record, grid) if run.history else record
    summary |= {"n_evaluations": posterior.n_evaluations, "dimension": grid.dimension}
    if not outcome.quantities:  # No chains have followed them.
        record = dataclasses.replace(record, summary=summary)
        with posterior.timed("quantities"):
            found = {k: at_draws(record, grid, problem, f) for k, f in settings.quantities.items()}
        record = dataclasses.replace(record, quantities=found)
    summary["covariance_trace"] = covariance_trace(record, grid, problem)
    summary |= {"levels": _levels(run) or [grid.dimension], "seconds": clock()}
    record = dataclasses.replace(record, summary=grid.from_first(summary))
    return Result(record, grid, problem, reruns, outcome.bridge)


def _with_its_model(posterior: Posterior, record: Record, grid: Grid) -> Record:
    """Solve at a few particles, so that `load` can tell this model from another."""
    stated, left = posterior.problem.stated(), max(posterior.budget - posterior.n_evaluations, 0)
    posterior.count.n_evaluations += (n := int(min(N_RECORDED, len(record.particles), left)))
    with posterior.timed("solves"):
        found = particle_densities(record, grid, stated, n)
    return dataclasses.replace(record, particle_densities=found)


def _first_evidence(outcome: Outcome, settings: Settings) -> Evidence | None:
    """Spend one batch of solves, so that a stored result has its evidence without the model."""
    if (bridge := outcome.bridge) is None:
        return None
    if outcome.draw_bias is None:
        if bridge.at_posterior is None:
            bridge.weigh(outcome.draws, outcome.gaussian.mean())
        with suppress(OutOfEvaluations):
            bridge.extend(settings.n_particles)
    return evidence_of(bridge)


def _figures(factor: Quantity) -> dict[str, float]:
    found = factor.estimates
    return {
        "mean": float(found.mean[0]),
        "deviation": float(np.sqrt(found.variance[0])),
        "error": float(found.error[0]),
    }


def _summary(
    posterior: Posterior, settings: Settings, run: Run, outcome: Outcome, fit: Fit
) -> dict[str, Any]:
    grid, subspace = posterior.grid, outcome.subspace or outcome.gaussian.subspace
    diagnostics, problems = judge(posterior, settings, outcome, fit, run.gradient_error)
    if isinstance(run.state, Finished) and not run.history:
        problems = problems[:1]  # The cause; the rest only follow from it.
    notes = [row["note"] for row in run.history if "note" in row] + outcome.notes
    notes += failure_notes(posterior, problems)
    searches = [row for row in run.history if "probes" in row]
    width = {name: sum(row[name] for row in searches) for name in ("probes", "ascents")}
    if OWN_SOLVES in run.identity and posterior.problem.forward.acceleration:
        notes.append(REPEATED)
    variances = [row["weight_variance"] for row in run.history if "weight_variance" in row]
    return {
        "format_version": FORMAT_VERSION,
        "method": settings.method,
        "converged": not problems,
        "warnings": problems + notes + fit.warnings(converged=not problems),
        "problems": problems,
        "fit": dataclasses.asdict(fit),
        "draw_bias": outcome.draw_bias,
        "laplace": outcome.laplace and dataclasses.asdict(outcome.laplace),
        "n_evaluations": posterior.n_evaluations,
        "n_hessian_actions": posterior.count.n_hessian_actions,
        "n_coarse_evaluations": posterior.ledger.coarse.n_evaluations,
        "weight_variance": None if outcome.draw_corrections is None else variances[-1],
        "mode_search": width if searches else None,
        "inherited": posterior.ledger.inherited is not None,
        "n_iterations": len(run.history),
        "n_particles": settings.n_particles,
        "rank": grid.dimension if settings.method == "svgd" else subspace.rank,
        "seed": settings.seed,
        "tolerance": settings.tolerance,
        "diagnostics": dataclasses.asdict(diagnostics),
        "path": _path(posterior, run),
        "particle_ranks": grid.n_groups,
        "mesh_ranks": grid.size // grid.n_groups,
        "timings": dict.fromkeys(_ALWAYS_TIMED, 0.0) | posterior.ledger.seconds,
        "traffic": dict(grid.traffic),
    }


def _levels(run: Run) -> list[int]:
    """Return the number of parameters on each level that the result rests on, the model's last."""
    chosen = [row["levels"] for row in run.history if "levels" in row]
    return chosen[-1] if chosen and any(parts_of(run.state, Correction)) else []


def _path(posterior: Posterior, run: Run) -> str:
    """Return how the model was solved. Only the ascent knows if it gave up the Hessian."""
    path = posterior.problem.path
    own = (row for row in run.history if not row["phase"].startswith("coarse"))
    if BY_DIFFERENCES in path or not any(row.get("by_differences") for row in own):
        return path
    has_actions = posterior.problem.forward.has_curvature
    cause = "its actions did not match them" if has_actions else "the model has no Hessian actions"
    return f"{path}; {BY_DIFFERENCES} ({cause})"


def _map_point(posterior: Posterior, outcome: Outcome) -> Columns | None:
    """A mode in the factors' changed variables is not the model's."""
    if outcome.map_point is None or posterior.problem.transform.scaling:
        return None
    return posterior.in_user_variables(outcome.map_point[None])[0]


def _record(
    posterior: Posterior, run: Run, outcome: Outcome, factors: dict[str, Quantity]
) -> Record:
    """Return all but the summary. The kept draws are turned into the user's variables in place."""
    gaussian, offsets = outcome.gaussian, outcome.draws.kept_points()
    centre, places = gaussian.mean(), posterior.problem.space.places()
    particles, deviation = posterior.in_user_variables(outcome.particles), outcome.draws.deviation
    origin, latents = centre + posterior.prior_mean, None
    residuals = outcome.draws.kept_residuals() if outcome.controlled else None
    if posterior.changes_variables:
        offsets = dense(offsets)
        residuals = None if residuals is None else dense(residuals, np.float16)
        # An entry may span decades; its small values keep their digits if the origin is among them.
        origin = np.clip(0.0, particles.min(axis=0), particles.max(axis=0))
        latents = np.array([in_half_precision(sweep, deviation) for sweep in offsets])
    for sweep in offsets if posterior.changes_variables else ():
        sweep[:] = exact = posterior.in_user_variables(sweep + centre) - origin
        # Rounded towards the origin, a draw stays within any bounds of the prior.
        np.nextafter(sweep, np.float32(0), out=sweep, where=np.abs(sweep) > np.abs(exact))
    located = posterior.grid.from_first_group(
        np.vstack([places.dofs, places.components, places.coordinates.T])
    )
    entrywise = posterior.problem.to_user.entrywise is not None
    are_chains = outcome.exact and outcome.draw_bias is None
    return Record(
        summary={},
        identity=run.identity,
        history=run.history,
        eigenvalues=(outcome.subspace or gaussian.subspace).eigenvalues,
        mean=outcome.moments.mean,
        variance=outcome.moments.variance,
        mean_error=outcome.moments.mean_error,
        variance_error=outcome.moments.variance_error,
        map_point=_map_point(posterior, outcome),
        particles=particles,
        draw_origin=origin,
        draw_offsets=offsets,
        draw_trace=outcome.draws.trace_of_points(),
        draw_corrections=outcome.draw_corrections,
        draw_shares=outcome.draw_shares,
        leading_moments=outcome.moments.leading if are_chains else None,
        controlled=outcome.controlled,
        draw_deviation=deviation if outcome.controlled else None,
        draw_residuals=residuals,
        draw_latents=latents if outcome.controlled else None,
        latent_particles=outcome.particles + posterior.prior_mean if entrywise else None,
        particle_densities=np.zeros((2, 0)),
        basis=gaussian.subspace.basis,
        basis_variances=gaussian.variances,
        dofs=located[0].astype(int),
        components=located[1].astype(int),
        coordinates=located[2:],
        quantities=outcome.quantities,
        hyperparameters=factors,
        reusable=reusable(posterior, outcome),
    )
