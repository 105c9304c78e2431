"""Pick the adapter that makes a target of a user's model."""

from __future__ import annotations

from typing import Any

from ..common import InputError
from ..model.mapped import MappedModel, MappedTarget
from ..model.protocol import Target
from .arrays.forward import ForwardModel
from .arrays.model import ArrayModel, ArrayTarget
from .dolfin import hippylib_target
from .dolfinx import hippylibx_target, is_on_dolfinx

_NEEDED = ("prior", "generate_vector", "solveFwd", "solveAdj", "cost", "evalGradientParameter")


def as_target(model: Any, accelerate: bool = True) -> Target:
    """Adapt an `ArrayModel`, or anything that behaves as a `Model` of hIPPYlib or hIPPYlibX.

    A ready target is returned as it is.
    """
    if isinstance(model, Target):
        return model
    if isinstance(model, MappedModel):
        return MappedTarget(as_target(model.model, accelerate), model)
    if isinstance(model, (ArrayModel, ForwardModel)):
        return ArrayTarget(model)
    if missing := [name for name in _NEEDED if not hasattr(model, name)]:
        raise InputError(
            f"the model must be a hippylib.Model or an ArrayModel; this {type(model).__name__} "
            f"has no {', '.join(missing)}."
        )
    return (hippylibx_target if is_on_dolfinx(model) else hippylib_target)(model, accelerate)
