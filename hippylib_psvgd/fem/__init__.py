"""Subclasses of hIPPYlib's problem, prior and misfit, which also serve its own algorithms."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ..backends.dolfin import fenics

if TYPE_CHECKING:
    from ..backends.dolfin.accelerated.prior import TunedPrior
    from ..backends.dolfin.accelerated.problem import TunedProblem
    from ..backends.dolfin.student import StudentMisfit

__all__ = ["StudentMisfit", "TunedPrior", "TunedProblem"]

_MODULES = {
    "StudentMisfit": ".student",
    "TunedPrior": ".accelerated.prior",
    "TunedProblem": ".accelerated.problem",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `fenics.require` can say what is missing.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    fenics.require()
    return getattr(importlib.import_module(_MODULES[name], fenics.__package__), name)
