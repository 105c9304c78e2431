"""Read the groups of formats 1 to 5 as today's classes, each in one step.

Before format 5, a checkpoint's state becomes a `Lasting`, which is what formats 3 and 4 stored.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...inference.estimate.weights import weighed_shares
from ...inference.ledger import Count
from ...inference.subspace.approximation import Approximation
from .. import trees
from ..layouts import LAYOUT
from .lasting import Lasting

Members = dict[str, Any]

_RETIRED = {
    "Finished": "last problems",
    "Stein": "ensemble subspace iteration",
    "Transport": "ensemble power iteration smallest_step",
    "Transporting": "transport",
    "Optimising": "starts ascent",
    "Ascent": "here",
    "Approximating": "starts mode summit arrived",
    "Recognised": "check",
    "GaussianCheck": "mode ensemble sums departure",
    "Mode": "gaussian log_mass step_size",
    "WarmUp": "adaptation recent gaussian sweep",
    "Adaptation": "recent modes sweep",
    "Sampling": "chains gaussian angle sweep sums draws counts_at_start",
    "Chains": "ensemble coefficients modes sweep sums draws followed counts findings",
    "Followed": "shapes shift",
    "PathCounts": "paths diverged blocked",
    "Findings": "roughness",
    "Anchoring": "starts",
    "CoarseSampling": "origin correction inner",
    "Weighing": "sampled",
}
"""The phases of formats 1 and 2, with the members of either that are still of use."""
_LAYOUT = {
    **LAYOUT,
    **_RETIRED,
    "Run": "identity state n_evaluations n_failures n_hessian_actions n_coarse_evaluations "
    "first_failure seconds gradient_error history",
    "Lasting": "positions iteration best subspace approximation other_modes frame sums draws "
    "*map_point departure fine_starts fine_draws correction weighed records",
}


def read(node: Any, classes: Mapping[str, type], columns: trees.Picks) -> Any:
    classes, is_fifth = (
        {**classes, **trees.classes_in(Lasting)},
        node.file.attrs["format_version"] == 5,
    )

    def make(name: str, stored: Members) -> Any:
        if is_fifth:
            return classes[name](**_lacking(name, stored) | stored)
        if name in _RETIRED:
            return SimpleNamespace(type=name, **stored)
        members = _run(stored) if name == "Run" else _lacking(name, stored) | stored
        return classes[name](**members)

    return trees.built(node, LAYOUT if is_fifth else _LAYOUT, make, columns)


def current_identity(stored: Members) -> Members:
    """Format 1 held the limits and no quantities, and every method had a kernel's fingerprint."""
    kept = {name: stored[name] for name in stored if name not in ("tolerance", "max_evaluations")}
    kernel = stored["kernel"] if stored["method"] in ("psvgd", "svgd") else []
    return kept | {"quantities": stored.get("quantities", ""), "kernel": kernel}


def _lacking(name: str, stored: Members) -> Members:
    """Return what stands for the members that a class has gained since format 1."""
    match name:
        case "Record":
            summary = stored["summary"]
            if summary["format_version"] < 4 and (fit := summary.get("fit")):
                fit["worst"] = [[index, -residual] for index, residual in fit["worst"]]
            absent = "map_point draw_corrections leading_moments draw_deviation draw_residuals"
            nothing = dict.fromkeys([*absent.split(), "draw_latents", "reusable"])
            empty = {"particle_densities": np.zeros((2, 0)), "quantities": {}}
            corrections = stored.get("draw_corrections")
            shares = None if corrections is None else weighed_shares(corrections)
            return {**nothing, **empty, "hyperparameters": {}, "draw_shares": shares}
        case "Gaussian":
            return {"directions": np.eye(len(stored["centre"]))}
        case "Sums":
            return dict.fromkeys(["tracked", "straightened"], np.zeros((len(stored["counts"]), 0)))
        case "Draws" if "residuals" not in stored:
            unknown = np.full(stored["points"].shape, np.nan, np.float16)
            values, deviation = np.zeros((*unknown.shape[:2], 0)), unknown[0, 0].astype(float)
            return {"values": values, "deviation": deviation, "residuals": unknown}
    return {}


def _run(stored: Members) -> Members:
    """It has no limits, so it is judged anew."""
    if not isinstance(work := stored["state"], Lasting):
        work = _work(work, stored)
    counted = "n_evaluations", "n_failures", "n_hessian_actions", "first_failure"
    return {
        "identity": current_identity(stored["identity"]),
        "state": work,
        "count": Count(**{name: stored[name] for name in counted if name in stored}),
        "coarse_count": Count(n_evaluations=stored.get("n_coarse_evaluations", 0)),
        "limits": None,
        **{name: stored[name] for name in ("seconds", "gradient_error", "history")},
    }


def _work(state: Any, run: Members) -> Lasting:
    """Return what lasts of a phase of format 1 or 2."""
    match state.type:
        case "Finished":
            work = _work(state.last, run)
            return replace(work, records=work.records | _ending(state.problems, run))
        case "Transporting":
            return _work(state.transport, run)
        case "Weighing":
            return _work(state.sampled, run)
        case "Stein":
            return Lasting(state.ensemble, state.iteration, subspace=state.subspace)
        case "Transport":
            records = {"power": state.power, "smallest_step": state.smallest_step}
            return Lasting(state.ensemble, state.iteration, records=records)
        case "Anchoring":
            return Lasting(state.starts, fine_starts=state.starts)
        case "CoarseSampling":
            work = _work(state.inner.last if state.inner.type == "Finished" else state.inner, run)
            return replace(work, fine_starts=state.origin.starts, correction=state.correction)
        case "Optimising":
            return Lasting(state.starts, best=state.ascent and state.ascent.here)
        case "Approximating":
            work = _around([state.mode], state.starts)
            return replace(work, best=state.summit, records={"arrived": state.arrived})
        case "Recognised":
            work = _around([state.check.mode], state.check.ensemble)
            return replace(work, sums=state.check.sums, departure=state.check.departure)
        case "WarmUp" if hasattr(state, "gaussian"):
            mode = SimpleNamespace(gaussian=state.gaussian, log_mass=0.0)
            return _around([mode], state.recent, state.sweep)
        case "WarmUp":
            return _around(state.adaptation.modes, state.adaptation.recent, state.adaptation.sweep)
    return _chains(_chains_of_1(state, run) if hasattr(state, "gaussian") else state.chains)


def _around(modes: list[Any], positions: Any, iteration: int = 0) -> Lasting:
    return Lasting(
        positions,
        iteration,
        approximation=Approximation.of(modes[0].gaussian, modes[0].log_mass),
        other_modes=[mode.gaussian for mode in modes[1:]],
        records={"log_masses": [mode.log_mass for mode in modes[1:]]},
    )


def _chains(chains: Any) -> Lasting:
    work = _around(chains.modes, chains.ensemble, chains.sweep)
    records = work.records | {
        "moves": chains.counts.paths,
        "diverged": chains.counts.diverged,
        "blocked": chains.counts.blocked,
        "roughness": chains.findings.roughness,
        "step_size": min(mode.step_size for mode in chains.modes),
        "quantity_shapes": chains.followed.shapes,
        "quantity_shift": chains.followed.shift,
    }
    frame = chains.modes[0].gaussian
    return replace(work, frame=frame, sums=chains.sums, draws=chains.draws, records=records)


def _chains_of_1(state: Any, run: Members) -> Any:
    """Return them in the form of format 2."""
    gaussian, ensemble, w = state.gaussian, state.chains.ensemble, state.chains.coefficients
    squares = w**2 - (w - gaussian.centre) ** 2 / gaussian.variances
    log_density = 0.5 * np.sum(squares - np.log(gaussian.variances), axis=1)
    log_mass = float(np.median(ensemble.log_likelihood - log_density))
    blocked = run["n_failures"] - state.counts_at_start[1]
    inexact = (run["gradient_error"] or 0.0) > 0.005  # That release's limit for control variates.
    return SimpleNamespace(
        **vars(state),
        ensemble=ensemble,
        modes=[SimpleNamespace(gaussian=gaussian, log_mass=log_mass, step_size=state.angle)],
        counts=SimpleNamespace(paths=state.sums.n_sweeps * len(w), diverged=0, blocked=blocked),
        findings=SimpleNamespace(roughness="the gradient is inexact" if inexact else None),
        followed=SimpleNamespace(shapes={}, shift=[]),
    )


def _ending(problems: list[str], run: Members) -> Members:
    """Formats 1 and 2 stored why a run ended only as its message."""
    text = " ".join(problems)
    if "reached max_evaluations" in text or "stopped early" in text:
        return {"stop": "out of evaluations"}
    if problems:
        return {"stop": "other mode" if run["history"] else "wrong gradient", "message": text}
    return {"stop": "converged" if run["identity"]["method"] in ("auto", "dili") else "settled"}
