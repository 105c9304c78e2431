"""What fixes the meaning of a point, where factors are unknown. A checkpoint stores it.

Vectors are rows of the stated target.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array
from ..protocol import Stretch, Target
from .centring import InformedCoefficients
from .factors import LogFactor
from .noise import observation_count

NAMES = ("prior_scale", "correlation_length", "noise")


class Factors:
    """Unknown factors on a `target`, each a function of a standard normal θ.

    `priors` holds the distribution of one or more of `NAMES`, in that order.
    """

    def __init__(self, target: Target, priors: dict[str, Any], stretch: Stretch | None) -> None:
        self.target, self.stretch = target, stretch
        self.priors = {name: LogFactor(prior) for name, prior in priors.items()}
        self.names, self.slots = list(priors), [NAMES.index(name) for name in priors]
        self.n_noisy = observation_count(target) if "noise" in priors else 0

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
