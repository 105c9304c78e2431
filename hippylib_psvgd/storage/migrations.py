"""Bring what an earlier release stored up to the present layout, one version at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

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


def _from_version_2(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    node = {name: _from_version_2(each) for name, each in node.items()}
    if node.get("type") == "Record":
        return node | dict.fromkeys(["draw_deviation", "draw_residuals", "draw_latents"])
    if node.get("type") == "Run":  # They take solves: see `coordinates_of_format_2`.
        return node | {"coordinates": None}
    if node.get("type") == "Draws":
        unknown = np.full(node["points"].shape, np.nan, np.float16)
        return node | {"deviation": unknown[0, 0].astype(float), "residuals": unknown}
    return node


_STEPS: dict[int, Callable[[Node], Node]] = {1: _from_version_1, 2: _from_version_2}
