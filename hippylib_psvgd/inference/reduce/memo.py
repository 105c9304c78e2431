"""Keep costly work for as long as the run's state holds the very objects that it came from."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """It has `room` for so many results."""

    def __init__(self, room: int = 1) -> None:
        self._room = room
        self._known: dict[tuple[Any, ...], tuple[Any, tuple[Any, ...]]] = {}

    def __call__(self, given: tuple[Any, ...], work: Callable[[], T]) -> T:
        """Return what `work` gave, if it was lately `given` the same objects and numbers."""
        key = tuple(each if isinstance(each, Real) else id(each) for each in given)
        if key not in self._known:
            if len(self._known) == self._room:  # The oldest makes way first, to free its memory.
                del self._known[next(iter(self._known))]
            self._known[key] = work(), given  # While those live, nothing else can take their ids.
        return self._known[key][0]
