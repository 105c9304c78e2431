"""The adapter for legacy FEniCS and hIPPYlib. Importing this file imports neither."""

from __future__ import annotations

from typing import Any

from ...model.problem import Problem
from . import fenics


def hippylib_problem(model: Any, accelerate: bool) -> Problem:
    fenics.require()
    from .model import HippylibForward

    return HippylibForward(model, accelerate).problem()
