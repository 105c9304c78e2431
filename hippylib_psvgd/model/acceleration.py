"""What is known of accelerated solves, which are a copy of the user's and may differ from them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..parallel import Grid

BY_DIFFERENCES = "differences of gradients stand in for the Hessian"


@dataclass
class Acceleration:
    """Shared by all of one model's accelerated solves, in one group of processes."""

    descriptions: list[str] = field(default_factory=list)
    """How the problem's description names them, for each experiment that has some."""
    compares: bool = False
    """Whether each solve is now repeated with the model's own methods."""
    differs: bool = False
    """Whether a comparison has failed. From then on the model's own methods answer."""
    makes_hessian: bool = False
    """Whether the Hessian actions are derived from the forms, with no code of the user's."""
    hessian_fault: str = ""
    """What was wrong with the Hessian actions, if they were given up."""

    @contextmanager
    def comparing(self) -> Iterator[None]:
        self.compares = True
        try:
            yield
        finally:
            self.compares = False

    def corrected(self, description: str) -> str:
        """Return a problem's description, as it is once solves or actions have been given up."""
        if self.hessian_fault:
            description += f"; {BY_DIFFERENCES} (its actions {self.hessian_fault})"
        own = "the model's own solves (accelerated ones differed at posterior draws)"
        for each in self.descriptions if self.differs else ():
            description = description.replace(each, own)
        return description

    def differs_anywhere(self, grid: Grid) -> bool:
        """Tell every group what any has found. Collective."""
        self.differs = any(grid.collect(self.differs))
        return self.differs
