"""The daily contact reduction α = (1 + tanh x) / 2 behind a state's hospitalisations.

As in the paper, there are two steps. `_epidemic_fit` fits all the rates of the model in
`_epidemic`, and x, by least squares. The rates are then frozen, and the posterior is that of x.
"""

from __future__ import annotations

from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit

from .. import ArrayModel, GaussianPrior, InputError, Result, plots
from ..common import Array, random_stream, real_array
from ..model.noise import gaussian_normaliser
from ..readers.hospitalisations import Hospitalisations, check_days, read_hospitalisations
from ..readers.text import quoted
from ._data import checked_noise
from ._epidemic import H, Rates, first_day, reduction, reduction_gradient, simulate
from ._epidemic_fit import INFECTED_PER_PATIENT, fit
from ._populations import MILLIONS

__all__ = ["Covid", "draw_bands", "read_hospitalisations", "reduction", "simulated"]

_PRIOR_STIFFNESS = 10.0  # The precision of each daily change in x, about the fit's.


class Covid:
    """The posterior of x, which has one entry a day.

    Parameters
    ----------
    data
        From `read_hospitalisations` or `simulated`.
    population
        By default the state's.
    noise
        The standard deviation of the counts' logarithms; the paper's is 1.
    daily
        Whether the likelihood is of the daily counts, and not of their averages. Use it to infer
        the noise, which averaging takes out. The least-squares fit is to the averages either way.

    Attributes
    ----------
    model : ArrayModel
        For `sample`.
    rates, initial, optimum
        The least-squares fit: the rates, the first day's state, and x, which is the prior's mean.

    Examples
    --------
    >>> problem = Covid(simulated(days=21))
    >>> np.allclose(problem.predict(problem.optimum), problem.data.counts, rtol=0.1)
    True
    """

    def __init__(
        self,
        data: Hospitalisations,
        population: float | None = None,
        noise: float = 1.0,
        *,
        daily: bool = False,
    ) -> None:
        counts = real_array(data.counts, "counts")
        daily_counts = None if data.daily is None else real_array(data.daily, "daily")
        self.data = data = replace(data, counts=counts, daily=daily_counts)
        days = len(counts)
        self.noise = checked_noise(noise, days)
        self.population = _checked_population(data, population)
        self.dates = [data.first_day + timedelta(n) for n in range(days)]
        observed = data.daily if daily and data.daily is not None else data.counts
        self._log_shares = np.log(observed / self.population)
        self.rates, self.initial, self.optimum = fit(np.log(data.counts / self.population))
        second_difference = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(days, days))
        prior = GaussianPrior(self.optimum, precision=_PRIOR_STIFFNESS * second_difference)
        # The noise is Gaussian in the logarithms, so the counts' density has their Jacobian.
        constant = gaussian_normaliser(days, noise * observed)
        self.model = ArrayModel(
            self.log_likelihood_and_gradient,
            prior,
            batched=True,
            n_observations=days,
            log_normaliser=constant,
        )

    def predict(self, x: Array) -> Array:
        """Return the daily number in hospital, for one x (days,) or for many (n, days)."""
        states, _ = simulate(self.rates, self.initial, reduction(np.atleast_2d(x).T))
        return self.population * states[:, H].T.reshape(np.shape(x))

    def log_likelihood_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return (n,) and (n, days) for x (n, days)."""
        alpha = reduction(np.ascontiguousarray(x.T))
        states, middays = simulate(self.rates, self.initial, alpha)
        in_hospital = states[:, H]
        residuals = (np.log(in_hospital) - self._log_shares[:, None]) / self.noise
        # The chain rule, from the share in hospital back to α, and on to x.
        by_share = -residuals / (self.noise * in_hospital)
        by_alpha = reduction_gradient(self.rates, alpha, states, middays, by_share)
        by_x = by_alpha * 2 * alpha * (1 - alpha)
        return -0.5 * np.sum(residuals**2, axis=0), by_x.T


def _checked_population(data: Hospitalisations, population: float | None) -> float:
    if population is None:
        if data.state not in MILLIONS:
            raise InputError(f"give the population; none is known for {quoted(data.state)}.")
        population = 1e6 * MILLIONS[data.state]
    if not population > INFECTED_PER_PATIENT.sum() * data.counts[0]:
        raise InputError(f"a population of {population:g} is too small for these counts.")
    return population


def simulated(days: int = 96, seed: int = 0) -> Hospitalisations:
    """Return a lockdown's course from the model, with 2% noise, in a state of New York's size.

    Parameters
    ----------
    days
        At least 7.
    seed
        Of the noise.

    Returns
    -------
    Hospitalisations

    Examples
    --------
    >>> simulated(days=30).counts.shape
    (30,)
    """
    check_days(days)
    before, rise, halfway_day, days_to_settle = 0.1, 0.75, 12, 3
    first_share_in_hospital, noise = 1e-5, 0.02
    alpha = before + rise * expit((np.arange(days) - halfway_day) / days_to_settle)
    initial = first_day(first_share_in_hospital * INFECTED_PER_PATIENT[:, None])
    states, _ = simulate(Rates(), initial, alpha[:, None])
    errors = random_stream(seed, "noise").normal(0, noise, days)
    counts = 1e6 * MILLIONS["NY"] * states[:, H, 0] * np.exp(errors)
    return Hospitalisations("NY", date(2020, 3, 17), counts)


def draw_bands(axes: Any, problem: Covid, result: Result, label: str) -> None:
    """Draw the contact reduction and the number in hospital, on two axes. Collective."""
    days, draws = problem.dates, result.expectation(lambda x: x).values
    fitted = {"deterministic fit": reduction(problem.optimum)}
    plots.band(axes[0], days, reduction(draws), f"{label}: contact reduction", fitted)
    data = days, problem.data.counts
    plots.band(axes[1], days, problem.predict(draws), f"{label}: in hospital", data=data)
    axes[1].set_yscale("log")
