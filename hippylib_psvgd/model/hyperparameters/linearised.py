"""The likelihood at given hyperparameters, as a Gaussian about the MAP point.

That Gaussian only shapes a change of variables, so an inexact one costs time and never correctness.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ..prior import Stretch
from ..problem import Problem
from ..transform import Scaling


@dataclass(frozen=True)
class Linearised:
    """The misfit is about |`functionals` m - `data`|² / 2 + `rest`, with m less the prior mean."""

    functionals: Array
    data: Array
    rest: float
    """Below zero only if the misfit is."""


Linearise = Callable[[Problem], Linearised]
"""Finds a problem's MAP point, from its `guess` if that is good, and linearises there."""


def linearised_at(
    problem: Problem,
    stretch: Stretch | None,
    logs: Array,
    linearise: Linearise,
    earlier: Linearised | None,
) -> Linearised:
    """Return the stated misfit, linearised at the MAP point given (log τ, log ρ, log s).

    The search begins where `earlier` points.
    """
    scaling, guess = Scaling(problem.prior, problem.space, stretch, logs), None
    scale, noise = np.exp(logs[[0, 2]])
    if earlier is not None and len(earlier.data):
        functionals = scaling.pull(earlier.functionals) / noise
        images = problem.prior.covariance(functionals)
        gram = problem.space.sum(functionals @ images.T) + np.eye(len(images))
        weights = np.linalg.lstsq(gram, earlier.data / noise, rcond=None)[0]
        guess = problem.prior.mean + weights @ images
    transform = replace(problem.transform, scaling=scaling)
    found = linearise(replace(problem, transform=transform, guess=guess))
    functionals = scaling.stretch.inverse_transposed(logs[1], found.functionals)
    return Linearised(noise / scale * functionals, noise * found.data, noise**2 * found.rest)
