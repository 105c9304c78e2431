"""The marginal likelihood of the data, as users see it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inference.evidence import Bridge

_MOST_SOLVES, _BATCH = 4096, 256


@dataclass(frozen=True)
class Evidence:
    """The logarithm of the likelihood's mean over the prior.

    Attributes
    ----------
    mean, error
        The estimate, and its standard error.
    normalised
        Whether the noise density's constant is included, as it is for point observations with
        Gaussian, Student-t or gamma noise. If not, the likelihood is exp(-misfit), or what an
        `ArrayModel`'s function gives, so compare only models whose misfits lack the same constant.
    """

    mean: float
    error: float
    normalised: bool


def evidence_of(bridge: Bridge) -> Evidence | None:
    if (found := bridge.estimate()) is None:
        return None
    noise = bridge.posterior.problem.noise
    mean = found[0] + sum(factor.log_mass for factor in noise.factors.values())
    constant = noise.log_normaliser
    return Evidence(mean + (constant or 0.0), found[1], constant is not None)


def refined(bridge: Bridge, tolerance: float) -> Evidence | None:
    """Solve at more draws, beyond the run's budget, until the error is within `tolerance`.

    A model that has been changed since the run is not asked.
    """
    bridge.posterior.count.budget = np.inf
    while True:
        found = evidence_of(bridge)
        if (found and found.error <= tolerance) or len(bridge.at_approximation) >= _MOST_SOLVES:
            return found
        if not bridge.is_current():
            return found
        bridge.extend(_BATCH)
