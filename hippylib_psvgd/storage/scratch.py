"""The stored names and members of the types in a method's state."""

from __future__ import annotations

import dataclasses
import sys
from enum import Enum
from typing import Any

from .layouts import Member

_PACKAGE = __name__.partition(".")[0]


def scratch_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[2]}:{kind.__name__}"


def scratch_class(name: str) -> Any:
    """Return one of the package's own records; a file can name nothing else."""
    module, _, attribute = name.partition(":")
    kind = getattr(sys.modules[f"{_PACKAGE}.{module}"], attribute)
    is_record = dataclasses.is_dataclass(kind) or issubclass(kind, Enum)
    if not is_record or scratch_name(kind) != name:
        raise ValueError(f"{name} is not a part of a method's state")
    return kind


def scratch_members(name: str) -> list[Member]:
    if issubclass(kind := scratch_class(name), Enum):
        return [Member("value", "value", False)]
    return [Member(f.name, f.name, "Columns" in str(f.type)) for f in dataclasses.fields(kind)]
