"""Look through what a user's model holds, and name what is wrong with it."""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from ...common import Array, InputError

_DEEPEST = 5
"""Enough for a solver of a problem in a list, in a problem that wraps them."""
_MOST_NAMED = 5


def held_by(model: Any, but: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield each attribute and list entry once, with its path, as in `misfit.parts[0].B`."""
    level = [each for each in getattr(model, "__dict__", {}).items() if each[0] not in but]
    seen = {id(model)}
    for _ in range(_DEEPEST):
        level, found = [], level
        for path, held in found:
            if id(held) in seen or isinstance(held, (type, ModuleType)):
                continue
            seen.add(id(held))
            yield path, held
            if isinstance(held, (list, tuple, dict)):
                entries = held.items() if isinstance(held, dict) else enumerate(held)
                level += [(f"{path}[{key!r}]", each) for key, each in entries]
            else:
                level += [(f"{path}.{k}", v) for k, v in getattr(held, "__dict__", {}).items()]


def refuse_outside(name: str, are_outside: Array) -> None:
    """It is not mended, since the data may have been simulated with that matrix, or may not."""
    if are_outside.any():
        raise InputError(
            f"{name} observes points outside the mesh, in {named_rows(are_outside)}, where it "
            "would read zero. Move them inside, or leave them out."
        )


def finite_data(name: str, data: Array) -> Array:
    if not np.isfinite(data).all():
        raise InputError(f"{name} is not finite in {named_rows(~np.isfinite(data))}.")
    return data


def named_rows(chosen: Array) -> str:
    rows = np.flatnonzero(chosen)
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_NAMED]))}{more}"
