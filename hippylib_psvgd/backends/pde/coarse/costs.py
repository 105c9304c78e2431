"""The cost of an evaluation on any mesh, counted from sizes alone.

So it is the same for any processor and any number of processes. The unit is a microsecond of the
machine in the manual, where the count is within a factor of two of the benchmarks' models.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..accelerated.equations import Equations
from ..accelerated.lanes import MOST_FLOPS

_NEWTON_STEPS = 4
"""About how many factors a nonlinear solve and its adjoint take."""
_FLOPS = {2: (20.0, 1.5), 3: (4.0, 2.0)}
"""By dimension, a and b in the a nᵇ flops of a factor by nested dissection."""
_FLOP = 1 / 6e4
_UNKNOWN = {2: 0.23, 3: 0.55}
"""By dimension, all else for each unknown: assembly, small fronts, a solve and its adjoint."""
_MATRIX_SHARE = 0.4
"""Of that, what further solves with the same matrix are spared."""
_IN_LANES = 0.35
"""And the share that is left in lanes."""


@dataclass(frozen=True)
class Cost:
    dimension: int
    n_factors: int
    n_solves: int

    @classmethod
    def of(cls, each: Sequence[Equations], dimension: int, n_experiments: int) -> Cost:
        n_factors = n_solves = 0
        for one in each:
            matrices = {step.forms.matrix_identity for step in one.steps}
            n_solves += (n := len(one.steps) * (1 if one.is_linear else _NEWTON_STEPS))
            n_factors += n if None in matrices else len(matrices)
        return cls(dimension, n_experiments * n_factors, n_experiments * n_solves)

    def __call__(self, n_unknowns: float) -> float:
        scale, power = _FLOPS[self.dimension]
        flops = scale * n_unknowns**power
        rest = _UNKNOWN[self.dimension] * n_unknowns * (_IN_LANES if flops <= MOST_FLOPS else 1)
        passes = _MATRIX_SHARE * self.n_factors + (1 - _MATRIX_SHARE) * self.n_solves
        return float(self.n_factors * flops * _FLOP + passes * rest)
