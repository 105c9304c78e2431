"""What a method may ask of a model, and the targets that wrap a target."""

from typing import Any


def __getattr__(name: str) -> Any:
    # Only for scripts that import `as_target` from here; the package takes it from `backends`.
    if name != "as_target":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ..backends import as_target

    return as_target
