"""Carry a problem's spaces, coefficients and markers to a coarser mesh."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..thinning import WholeMesh


class Move(ABC):
    """The coarse `mesh` is whole on every process. Each first call is collective over the fine."""

    def __init__(self, fine: Any, whole: WholeMesh, mesh: Any) -> None:
        self._fine, self._whole, self.mesh = fine, whole, mesh
        self._made: dict[Any, tuple[Any, Any]] = {}

    @abstractmethod
    def pair(self, fine: Any) -> Any:
        """Return the `SpacePair` of a fine space."""

    @abstractmethod
    def coefficient(self, fine: Any) -> Any: ...

    @abstractmethod
    def markers(self, fine: Any) -> Any: ...

    def space(self, fine: Any) -> Any:
        return self.pair(fine).coarse

    def replace(self, unknown: Any, function: Any) -> None:
        self._made[id(unknown)] = unknown, function

    def _once(self, make: Callable[[Any], Any], fine: Any, key: Any = None) -> Any:
        key = id(fine) if key is None else key
        if key not in self._made:
            self._made[key] = fine, make(fine)  # Keeping it keeps its address from being reused.
        return self._made[key][1]
