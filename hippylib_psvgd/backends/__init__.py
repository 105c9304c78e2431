"""Pick the adapter that makes a `Problem` of a user's model."""

from __future__ import annotations

from typing import Any

from ..common import InputError
from ..model.joint import Joint, joint_problem
from ..model.problem import Problem
from ..model.variants import Variant
from .arrays.forward import ForwardModel
from .arrays.model import ArrayModel, array_problem
from .dolfin import hippylib_problem
from .dolfinx import hippylibx_problem, is_on_dolfinx

_NEEDED = ("prior", "generate_vector", "solveFwd", "solveAdj", "cost", "evalGradientParameter")


def as_problem(model: Any, accelerate: bool = True) -> Problem:
    """Adapt an array model, or anything that behaves as a `Model` of hIPPYlib or hIPPYlibX."""
    if isinstance(model, Problem):
        return model
    if isinstance(model, Variant):
        return model.change(as_problem(model.model, accelerate)).remarking(model.remark)
    if isinstance(model, Joint):
        return joint_problem([as_problem(each, accelerate) for each in model.models])
    if isinstance(model, (ArrayModel, ForwardModel)):
        return array_problem(model)
    if missing := [name for name in _NEEDED if not hasattr(model, name)]:
        raise InputError(
            f"the model must be a hippylib.Model or an ArrayModel; this {type(model).__name__} "
            f"has no {', '.join(missing)}."
        )
    return (hippylibx_problem if is_on_dolfinx(model) else hippylib_problem)(model, accelerate)
