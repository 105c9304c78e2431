"""What all the posteriors of one run share: its counts, its clocks and its signals."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common import Array, Columns

MOST_DIRECTIONS = 4096
"""Every process holds a few square matrices of the subspace's size: 134 MB each at this one."""


class OutOfEvaluations(Exception):
    """The next solves would exceed the budget. Raised on every process."""


@dataclass
class Count:
    """Of the model's evaluations, or of all its coarse levels' together."""

    name: str = "model"
    budget: float = np.inf
    n_evaluations: int = 0
    n_hessian_actions: int = 0
    n_failures: int = 0
    first_failure: str | None = None
    """The cause of the first failed solve."""

    def afford(self, n: int) -> None:
        if self.n_evaluations + n > self.budget:
            raise OutOfEvaluations

    def charge(self, n: int) -> None:
        self.afford(n)
        self.n_evaluations += n

    def restore(self, other: Count) -> None:
        """Go on from another's counts, under this one's name and budget."""
        vars(self).update(vars(other), name=self.name, budget=self.budget)


@dataclass(frozen=True)
class Inherited:
    """From a converged run on a part of the data, which has found every mode."""

    approximation: Any
    coarse_dimension: int | None = None
    """Of the level that sampled, and was found to have the model's modes and tails."""
    linearisation: tuple[Columns, Columns, Array] | None = None
    """That run's, and each of this one's data's row in its Jacobian, or -1."""

    @property
    def has_one_mode(self) -> bool:
        return len(self.approximation.modes) == 1


@dataclass
class Ledger:
    seed: int = 0
    fine: Count = field(default_factory=Count)
    coarse: Count = field(default_factory=lambda: Count("coarse model"))
    most_directions: int = MOST_DIRECTIONS
    """The largest subspace dimension that the memory allows."""
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    inherited: Inherited | None = None
    linearisation: tuple[Columns, Columns] | None = None
    """The levels' anchor and the model's Jacobian there, for a later run with more data."""
    must_stop: Callable[[], bool] = lambda: False
    """Asked between solves. If it is true, `after_batch` must raise on every process."""
    after_batch: Callable[[], None] = lambda: None
    state_is_whole: bool = True
    """False while a step changes the last state in place, so that it cannot be saved."""
    functions: dict[int, tuple[Any, Callable[[Any], Any]]] = field(default_factory=dict)
    """Each quantity and its function, by its id. Making one may compile and check solves."""
