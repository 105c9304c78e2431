"""The UFL that dolfin uses: `ufl_legacy` on newer systems, where `ufl` is absent or FEniCSx's."""

import importlib
from typing import Any

import dolfin as dl

_NAME = type(dl.dx).__module__.partition(".")[0]

ufl: Any = importlib.import_module(_NAME)
remove_complex_nodes = importlib.import_module(
    f"{_NAME}.algorithms.remove_complex_nodes"
).remove_complex_nodes
expand_derivatives = importlib.import_module(f"{_NAME}.algorithms").expand_derivatives
