"""What fixes the meaning of a point, where factors are unknown. A checkpoint stores it.

Vectors are rows of the stated problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common import Array
from ..hyperpriors import LogFactor
from ..prior import Stretch
from ..problem import Problem
from .centring import InformedCoefficients

NAMES = ("prior_scale", "correlation_length", "noise")


@dataclass(frozen=True)
class Factors:
    """Unknown factors on a `problem`, each a function of a standard normal θ."""

    problem: Problem
    priors: dict[str, LogFactor]
    """Of one or more of `NAMES`, in that order."""
    stretch: Stretch | None

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    @cached_property
    def slots(self) -> list[int]:
        return [NAMES.index(name) for name in self.priors]

    @property
    def n_noisy(self) -> int:
        """The observations whose noise is unknown."""
        return int(self.problem.noise.counts.sum()) if "noise" in self.priors else 0

    def logs(self, normals: Array) -> Array:
        """Return (log τ, log ρ, log s), and their slopes in θ."""
        found = np.zeros((2, len(NAMES)))
        for slot, prior, normal in zip(self.slots, self.priors.values(), normals, strict=True):
            found[:, slot] = prior(normal)
        return found


@dataclass(frozen=True)
class ChangeOfVariables:
    """The factors are coordinates η, with θ = `reference` + `widths` η. See `hierarchy`."""

    names: list[str]
    informed: InformedCoefficients
    reference: Array
    reference_logs: Array
    """(log τ, log ρ, log s) there."""
    widths: Array
    curvature: Array
    """Of minus the log-likelihood in η."""


@dataclass(frozen=True)
class IntegratedNoise:
    """A lone noise factor is integrated out, and the coordinates are the model's own."""

    names: list[str]
    guess: Array
    """A point near the MAP point, less the prior mean."""


Coordinates = ChangeOfVariables | IntegratedNoise
