"""Bring what an earlier release stored up to the present layout, one version at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .layouts import members

Node = dict[str, Any]
"""A stored group's members, and its "type"."""


def migrated(root: Node, version: int) -> Node:
    while version in _STEPS:
        root, version = _STEPS[version](root), version + 1
    return root


def _from_version_1(root: Node) -> Node:
    if root["type"] == "Record":
        return root | {"draw_corrections": None, "quantities": {}, "hyperparameters": {}}
    limits = ("tolerance", "max_evaluations")
    identity = {name: value for name, value in root["identity"].items() if name not in limits}
    state = _state_from_1(root["state"], root)
    added = {"n_hessian_actions": 0, "n_coarse_evaluations": 0, "limits": None}
    return root | added | {"identity": identity, "state": state}


def _state_from_1(state: Node, run: Node) -> Node:
    if state["type"] == "Finished":
        return state | {"last": _state_from_1(state["last"], run)}
    if state["type"] == "Transport" and run["identity"]["method"] != "transport":
        return {"type": "Transporting", "transport": state}
    if state["type"] == "WarmUp":
        adaptation = {
            "type": "Adaptation",
            "recent": state["recent"],
            "modes": [_mode_from_1(state)],
            "sweep": state["sweep"],
            "effort": 1,
            "age": state["sweep"],
            "memory": state["memory"],
        }
        return {"type": "WarmUp", "adaptation": adaptation, "findings": _findings(False, None)}
    return _sampling_from_1(state, run) if state["type"] == "Sampling" else state


def _sampling_from_1(state: Node, run: Node) -> Node:
    """The sums and the draws carry over, with the whole subspace as their leading directions."""
    sums, draws, ensemble = state["sums"], state["draws"], state["chains"]["ensemble"]
    mode, w = _mode_from_1(state), state["chains"]["coefficients"]
    centre, variances = state["gaussian"]["centre"], state["gaussian"]["variances"]
    log_density = 0.5 * np.sum(w**2 - (w - centre) ** 2 / variances - np.log(variances), axis=1)
    mode["log_mass"] = float(np.median(ensemble["log_likelihood"] - log_density))
    evaluations, failures = state["counts_at_start"]
    counts = {
        "type": "PathCounts",
        "paths": sums["n_sweeps"] * len(w),
        "diverged": 0,
        "blocked": run["n_failures"] - failures,
        "evaluations": run["n_evaluations"] - evaluations,
        "since_step_change": [0, 0, 0],
    }
    inexact = (run["gradient_error"] or 0.0) > 0.005  # Version 1's limit for control variates.
    chains = {
        "type": "Chains",
        "ensemble": ensemble,
        "modes": [mode],
        "sweep": state["sweep"],
        "sums": sums | {"tracked": np.zeros((len(sums["counts"]), 0))},
        "draws": draws | {"values": np.zeros((*draws["points"].shape[:2], 0))},
        "followed": {"type": "Followed", "shapes": {}, "shift": np.zeros(0)},
        "counts": counts,
        "schedule": {"type": "Schedule", "next_check": state["next_check"], "needed": None},
        # Its only problem was a mode that it could not weigh; a new search finds that again.
        "findings": _findings(
            not state["problems"], "the gradient is inexact" if inexact else None
        ),
    }
    return {"type": "Sampling", "chains": chains}


def _mode_from_1(state: Node) -> Node:
    gaussian = state["gaussian"]
    return {
        "type": "Mode",
        "gaussian": gaussian | {"directions": np.eye(len(gaussian["centre"]))},
        "summit": gaussian["centre"] @ gaussian["subspace"]["basis"],
        "log_mass": 0.0,
        "step_size": state["angle"],
        "path_length": 1.4 * float(np.sqrt(np.clip(gaussian["spread"], 1, 4))),
    }


def _findings(searched: bool, roughness: str | None) -> Node:
    return {
        "type": "Findings",
        "searched": searched,
        "too_many_modes": False,
        "roughness": roughness,
        "n_warm_ups": 1,
        "started_at": 0,
    }


def _from_version_2(root: Node) -> Node:
    if root["type"] == "Record":
        added = "draw_deviation", "draw_residuals", "draw_latents", "leading_moments"
        return root | dict.fromkeys(added) | {"map_point": None}
    nothing = dict.fromkeys(each.name for each in members("Lasting", 3))
    empty = nothing | {"type": "Lasting", "iteration": 0, "other_modes": [], "records": {}}
    state = _with_sums_of_3(root["state"])
    work: Node = empty | _work_of_2(state)
    if state["type"] == "Finished":
        work["records"] = work["records"] | _ending_of_2(state["problems"], root)
    # The coordinates of unknown factors take solves: see `coordinates_of_format_2`.
    return root | {"state": work, "coordinates": None}


def _with_sums_of_3(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if node.get("type") == "Sums":
        return node | {"straightened": np.zeros((len(node["counts"]), 0))}
    return {name: _with_sums_of_3(each) for name, each in node.items()}


def _work_of_2(state: Node) -> Node:
    """Return the members of a `Lasting` that this phase has."""
    match state["type"]:
        case "Finished":
            return _work_of_2(state["last"])
        case "Transporting":
            return _work_of_2(state["transport"])
        case "Stein":
            kept = {name: state[name] for name in ("iteration", "subspace")}
            return kept | {"positions": state["ensemble"]}
        case "Transport":
            records = {name: state[name] for name in ("power", "smallest_step")}
            return {
                "positions": state["ensemble"],
                "iteration": state["iteration"],
                "records": records,
            }
        case "Anchoring":
            return {"positions": state["starts"], "fine_starts": state["starts"]}
        case "CoarseSampling":
            levels = {"fine_starts": state["origin"]["starts"], "correction": state["correction"]}
            return _work_of_2(state["inner"]) | levels
        case "Weighing":
            return _work_of_2(state["sampled"]) | {"weighed": state["weighed"]}
        case "Optimising":
            return {
                "positions": state["starts"],
                "best": state["ascent"] and state["ascent"]["here"],
            }
        case "Approximating":
            points = {"positions": state["starts"], "best": state["summit"]}
            return (
                _modes_of_2([state["mode"]]) | points | {"records": {"arrived": state["arrived"]}}
            )
        case "Recognised":
            check = state["check"]
            kept = {name: check[name] for name in ("sums", "departure")}
            return _modes_of_2([check["mode"]]) | kept | {"positions": check["ensemble"]}
        case "WarmUp":
            adaptation = state["adaptation"]
            kept = {"positions": adaptation["recent"], "iteration": adaptation["sweep"]}
            return _modes_of_2(adaptation["modes"]) | kept
    return _chains_of_2(state["chains"])


def _chains_of_2(chains: Node) -> Node:
    work, counts, draws = _modes_of_2(chains["modes"]), chains["counts"], chains["draws"]
    unknown = np.full(draws["points"].shape, np.nan, np.float16)
    records = {
        "moves": counts["paths"],
        "diverged": counts["diverged"],
        "blocked": counts["blocked"],
        "roughness": chains["findings"]["roughness"],
        "step_size": min(mode["step_size"] for mode in chains["modes"]),
        "quantity_shapes": chains["followed"]["shapes"],
        "quantity_shift": chains["followed"]["shift"].tolist(),
    }
    return work | {
        "positions": chains["ensemble"],
        "iteration": chains["sweep"],
        "frame": chains["modes"][0]["gaussian"],
        "sums": chains["sums"],
        "draws": draws | {"deviation": unknown[0, 0].astype(float), "residuals": unknown},
        "records": work["records"] | records,
    }


def _modes_of_2(modes: list[Node]) -> Node:
    gaussian = modes[0]["gaussian"]
    component = {
        "type": "Component",
        "centre": gaussian["centre"],
        "axes": np.eye(len(gaussian["centre"])),
        "scales": np.sqrt(gaussian["variances"]),
        "shear": None,
        "log_mass": modes[0]["log_mass"],
        "mode": 0,
        "is_tail": False,
    }
    parts = {"subspace": gaussian["subspace"], "components": [component], "modes": [component]}
    return {
        "approximation": {"type": "Approximation", **parts},
        "other_modes": [mode["gaussian"] for mode in modes[1:]],
        "records": {"log_masses": [mode["log_mass"] for mode in modes[1:]]},
    }


def _ending_of_2(problems: list[str], run: Node) -> Node:
    """Formats 1 and 2 stored why a run ended only as its message."""
    text = " ".join(problems)
    if "reached max_evaluations" in text or "stopped early" in text:
        return {"stop": "out of evaluations"}
    if problems:
        return {"stop": "other mode" if run["history"] else "wrong gradient", "message": text}
    return {"stop": "converged" if run["identity"]["method"] in ("auto", "dili") else "settled"}


def _from_version_3(root: Node) -> Node:
    """Earlier formats did not tell a failed solve from a wall, so their counts are of walls."""
    if root["type"] == "Record":
        if fit := root["summary"].get("fit"):  # Its residuals were fitted less observed.
            fit["worst"] = [[index, -residual] for index, residual in fit["worst"]]
        return root | {"particle_densities": np.zeros((2, 0))}
    if root["type"] != "Run":  # The coordinates of unknown factors are also read by themselves.
        return root
    records = root["state"]["records"] | {"failed": 0}
    state = root["state"] | {"fine_draws": None, "records": records}
    return root | {"state": state, "first_failure": None}


_STEPS: dict[int, Callable[[Node], Node]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
