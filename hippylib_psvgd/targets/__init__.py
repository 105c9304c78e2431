"""What a method may ask of a model, and the adapters that answer."""

from __future__ import annotations

from typing import Any

from .arrays import ArrayModel, ArrayTarget
from .hippylib_backend import hippylib_target
from .mapped import MappedModel, MappedTarget
from .protocol import Target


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
