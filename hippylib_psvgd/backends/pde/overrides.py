"""See which of a user's methods are not stock, and set some aside for a while."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_COUNTERS = ("n_fwd_solve", "n_adj_solve", "n_inc_solve")


def overrides(instance: Any, stock: type, methods: Sequence[str]) -> bool:
    """Say whether any of the methods is not `stock`'s own, be it replaced on a class or object."""
    return not isinstance(instance, stock) or any(
        getattr(getattr(instance, name), "__func__", None) is not getattr(stock, name)
        for name in methods
    )


@contextmanager
def replaced(owner: Any, **attributes: Any) -> Iterator[None]:
    """Set an object's own attributes for a while."""
    own = vars(owner)
    before = {name: own[name] for name in attributes if name in own}
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            own.pop(name, None)
        own.update(before)


@contextmanager
def uncounted(model: Any) -> Iterator[None]:
    """Leave the model's counts of solves, and its problem's, as they were."""
    counts = {name: getattr(model, name) for name in _COUNTERS if hasattr(model, name)}
    calls = getattr(getattr(model, "problem", None), "n_calls", None)
    calls_before = dict(calls) if isinstance(calls, dict) else {}
    try:
        yield
    finally:
        for name, count in counts.items():
            setattr(model, name, count)
        if isinstance(calls, dict):
            calls.update(calls_before)
