"""All that the package knows of formats 1 to 5."""

from __future__ import annotations

from typing import Any

from ..layouts import FORMAT_VERSION
from .coordinates import recomputed_coordinates
from .groups import current_identity, read
from .places import paired_as_in_format_1
from .resuming import resumed_state
from .seal import checksums, has_broken_seal

__all__ = [
    "checksums",
    "current_identity",
    "has_broken_seal",
    "has_checksums",
    "is_earlier",
    "paired_as_in_format_1",
    "read",
    "recomputed_coordinates",
    "resumed_state",
]


def is_earlier(file: Any) -> bool:
    return bool(file.attrs["format_version"] < FORMAT_VERSION)


def has_checksums(file: Any) -> bool:
    return bool(file.attrs["format_version"] >= 5)
