"""The adapter for legacy FEniCS and hIPPYlib. Importing this file imports neither."""

from __future__ import annotations

from typing import Any

from ...model.protocol import Target
from . import fenics


def hippylib_target(model: Any, accelerate: bool) -> Target:
    fenics.require()
    from .model import HippylibTarget

    return HippylibTarget(model, accelerate)
