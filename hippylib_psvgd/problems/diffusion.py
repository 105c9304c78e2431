"""The conditional diffusion du = 10 u (1 - u²) / (1 + u²) dt + dx, with u(0) = 0.

The parameter is the Brownian path x at t = 0.01, 0.02, ..., 1; the scheme is Euler-Maruyama.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import ArrayModel, GaussianPrior, Result, plots
from ..common import Array, random_stream
from ..model.noise import gaussian_normaliser
from ..readers import codes
from ..readers.observations import Observations, read_observations
from ._data import checked_noise

N_STEPS = 100
_STEP = 1 / N_STEPS
TIMES = _STEP * np.arange(1, N_STEPS + 1)
NOISE = 0.1
_STIFFNESS = 10  # Of the double well, whose minima lie at -1 and 1.
_SIMULATED_EVERY = 5  # Steps between simulated observations.


class Diffusion:
    """The posterior of the Brownian forcing, given noisy observations of the path.

    Parameters
    ----------
    data
        A table of t, value and perhaps noise. By default 20 observations are simulated.
    noise
        Their standard deviation, by default 0.1. A column called "noise" takes its place.
    seed
        Of the simulated data.
    columns
        The table's own names for "t", "value" or "noise".

    Attributes
    ----------
    model : ArrayModel
        For `sample`.
    truth : ndarray or None
        The forcing behind simulated data.

    Examples
    --------
    >>> problem = Diffusion()
    >>> problem.values.shape, path(problem.truth).shape
    ((20,), (100,))
    """

    def __init__(
        self,
        data: str | os.PathLike[str] | None = None,
        noise: float | None = None,
        seed: int = 0,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        self.truth: Array | None = None
        self.read: Observations | None = None
        level = NOISE if noise is None else noise
        if data is None:
            self.truth = np.cumsum(random_stream(seed, "truth").normal(0, _STEP**0.5, N_STEPS))
            self.steps = np.arange(_SIMULATED_EVERY - 1, N_STEPS, _SIMULATED_EVERY)
            self.noise = checked_noise(level, len(self.steps))
            errors = random_stream(seed, "noise").normal(0, self.noise, len(self.steps))
            self.values = path(self.truth)[self.steps] + errors
        else:
            read = read_observations(data, "t", columns, find_noise=noise is None)
            self.steps = np.rint(read.points[:, 0] / _STEP).clip(1, N_STEPS).astype(int) - 1
            for row in np.flatnonzero(np.abs(TIMES[self.steps] - read.points[:, 0]) > 1e-6):
                raise read.table.error(
                    row, f"t = {read.points[row, 0]:.12g} is none of 0.01, 0.02, ..., 1."
                )
            # No path gets so far from the two minima, whatever the other values are.
            read.table.refuse_codes(read.value_column, codes.like_codes(read.values))
            self.values, self.read = read.values, read
            self.noise = checked_noise(level, len(self.steps)) if read.noise is None else read.noise
        prior = GaussianPrior(np.zeros(N_STEPS), np.minimum.outer(TIMES, TIMES))
        self.model = ArrayModel(
            self.log_likelihood_and_gradient,
            prior,
            batched=True,
            n_observations=len(self.values),
            log_normaliser=gaussian_normaliser(len(self.values), self.noise),
        )

    def log_likelihood_and_gradient(self, forcing: Array) -> tuple[Array, Array]:
        u = path(forcing)
        residual = (u[:, self.steps] - self.values) / self.noise
        adjoint = np.zeros((N_STEPS + 1, len(u)))
        np.add.at(adjoint, self.steps, -(residual / self.noise).T)
        squared = u.T**2
        growth = 1 + _STEP * _STIFFNESS * (1 - 4 * squared - squared**2) / (1 + squared) ** 2
        for k in range(N_STEPS - 2, -1, -1):
            adjoint[k] += growth[k] * adjoint[k + 1]
        return -0.5 * np.sum(residual**2, axis=1), -np.diff(adjoint, axis=0).T


def path(forcing: Array) -> Array:
    """Return u for one forcing (100,), or for each of many (n, 100)."""
    u = np.diff(forcing, prepend=0.0).T.copy()
    for k in range(1, N_STEPS):
        squared = u[k - 1] ** 2
        u[k] += u[k - 1] * (1 + _STEP * _STIFFNESS * (1 - squared) / (1 + squared))
    return u.T


def draw_bands(axes: Any, problem: Diffusion, result: Result, label: str = "") -> None:
    """Draw the forcing and the path, on two axes. Collective."""
    times, truth, draws = TIMES, problem.truth, result.expectation(lambda x: x).values
    plots.band(axes[0], times, draws, f"{label} Forcing x(t)", {"truth": truth})
    curves = {"truth": None if truth is None else path(truth)}
    data = times[problem.steps], problem.values
    plots.band(axes[1], times, path(draws), f"{label} Path u(t)", curves, data)
