"""A checkpoint's scratch: the method's exact state, which only the code that wrote it reads.

With it a resumed run equals an uninterrupted one. Its types have no stored layout, so they can be
changed freely: any other release takes the run up from the members that last.
"""

from __future__ import annotations

import dataclasses
import sys
import zlib
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

from .layouts import Member

_PACKAGE = __name__.partition(".")[0]


@cache
def source_checksum() -> int:
    checksum = 0
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        checksum = zlib.crc32(path.read_bytes(), checksum)
    return checksum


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
