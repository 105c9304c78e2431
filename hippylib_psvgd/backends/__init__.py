"""Pick the adapter that makes a target of a user's model."""

from __future__ import annotations

from typing import Any

from ..targets.mapped import MappedModel, MappedTarget
from ..targets.protocol import Target
from .arrays.model import ArrayModel, ArrayTarget
from .dolfin import hippylib_target


def as_target(model: Any, accelerate: bool = True) -> Target:
    """Adapt an `ArrayModel`, or anything that behaves as a `hippylib.Model`.

    A ready target is returned as it is.
    """
    if isinstance(model, Target):
        return model
    if isinstance(model, MappedModel):
        return MappedTarget(as_target(model.model, accelerate), model)
    if isinstance(model, ArrayModel):
        return ArrayTarget(model)
    return hippylib_target(model, accelerate)
