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
_arities = importlib.import_module(f"{_NAME}.algorithms.check_arities")


def has_one_arity(form: Any, test: Any) -> bool:
    """Say whether every term of a form is linear in the test function."""
    others = [each for each in form.arguments() if each.number() != test.number()]
    form = ufl.replace(form, {each: dl.Function(each.function_space()) for each in others})
    try:
        _arities.check_form_arity(remove_complex_nodes(expand_derivatives(form)), (test,))
    except _arities.ArityMismatch:
        return False
    return True
