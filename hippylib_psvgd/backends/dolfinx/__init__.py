"""The adapter for FEniCSx and hIPPYlibX. Importing this file imports neither."""

from __future__ import annotations

import sys
from typing import Any

from ...common import InputError
from ...model.problem import Problem
from ...parallel.form_cache import separate_form_caches

_OLDEST = (0, 10)


def is_on_dolfinx(model: Any) -> bool:
    """Say whether a model's parameter is a `dolfinx.la.Vector`."""
    algebra = sys.modules.get("dolfinx.la")
    return algebra is not None and isinstance(model.generate_vector(1), algebra.Vector)


def hippylibx_problem(model: Any, accelerate: bool) -> Problem:
    version = sys.modules["dolfinx"].__version__
    if tuple(map(int, version.split(".")[:2])) < _OLDEST:
        raise InputError(f"a FEniCSx model needs dolfinx 0.10 or later, and this is {version}.")
    from .model import HippylibxForward

    separate_form_caches()
    problem = HippylibxForward(model, accelerate).problem()
    separate_form_caches()  # A job that is killed from here on need not compile these again.
    return problem


separate_form_caches()  # For the forms that a script compiles as it builds its model.
