"""The adapter for legacy FEniCS and hIPPYlib. Importing this file imports neither."""

from __future__ import annotations

from typing import Any

from ...common import InputError
from ...targets.protocol import Target
from . import fenics

_NEEDED = ("prior", "generate_vector", "solveFwd", "solveAdj", "cost", "evalGradientParameter")


def hippylib_target(model: Any, accelerate: bool) -> Target:
    """Adapt anything that behaves as a `hippylib.Model`, or say what it lacks."""
    if missing := [name for name in _NEEDED if not hasattr(model, name)]:
        raise InputError(
            f"the model must be a hippylib.Model or an ArrayModel; this {type(model).__name__} "
            f"has no {', '.join(missing)}."
        )
    fenics.require()
    from .model import HippylibTarget

    return HippylibTarget(model, accelerate)
