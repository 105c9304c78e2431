"""Choose the coordinates for unknown factors, from the likelihood linearised at MAP points."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from ...common import Array, InputError
from ..hyperpriors import LOST, MOST_LOST_MASS, NEGLIGIBLE_MASS
from ..noise_factor import NOT_A_SUM_OF_SQUARES
from .centring import InformedCoefficients
from .coordinates import ChangeOfVariables, Coordinates, Factors, IntegratedNoise
from .hierarchy import LONGEST
from .linearised import Linearise, linearised_at

MOST_ROUNDS = 6
"""Of linearising at the reference θ and moving that to the linearised evidence's maximum."""
SETTLED = 0.5
"""A reference whose log factors move by less is as good a place to linearise at as the next."""
LONGEST_MOVE = 2.0
"""Of a log factor in one round: a linearisation holds no further, nor the table of `centring`."""
REFERENCE_GRID = 2.0**-7
"""The reference is rounded, lest the optimiser's last digits give processes different maps."""
BEND_STEP = 0.05
STEEP = 4.0
"""Where a log factor rises faster than this with θ, both of those shrink in proportion."""
LEVELLED_OFF = 7.0
"""So far below the reference, in the logarithm, the evidence stands for its limit at zero."""
WIDTH = 3.0
"""A unit of η is so many posterior deviations of θ, unless θ's own prior is narrower."""
MOST_DETERMINED = 1 / 3
"""A lone noise factor is integrated out if the parameter absorbs less than this share of the data.

If it absorbs more it can fit them all, where the integrated likelihood has a spike of no mass that
draws the MAP point in. The factor is then a coordinate, as it is beside any other unknown.
"""


def fitted_coordinates(factors: Factors, linearise: Linearise) -> Coordinates:
    """`linearise` makes the solves. All processes of a mesh call this together."""
    fit = _Fit(factors, linearise)
    precision = fit.precision()
    widths = np.minimum(WIDTH * np.sqrt(np.diag(np.linalg.inv(precision))), 1.0)
    fit.check_bounded_away_from_zero(widths)
    logs = factors.logs(fit.reference)[0]
    law = fit.informed.given(logs)
    if factors.names == ["noise"] and law.n_determined < MOST_DETERMINED * factors.n_noisy:
        return IntegratedNoise(factors.names, law.mean @ fit.informed.basis)
    curvature = _at_least(0.0, precision * np.outer(widths, widths) - np.eye(len(widths)))
    return ChangeOfVariables(factors.names, fit.informed, fit.reference, logs, widths, curvature)


class _Fit:
    """The likeliest θ, as `reference`, and the `informed` coefficients near it."""

    def __init__(self, factors: Factors, linearise: Linearise) -> None:
        self._factors, problem, linearised = factors, factors.problem, None
        self.reference = np.array([prior.start() for prior in factors.priors.values()])
        for _ in range(MOST_ROUNDS):
            logs = factors.logs(self.reference)[0]
            linearised = linearised_at(problem, factors.stretch, logs, linearise, linearised)
            if factors.n_noisy and linearised.rest < 0:
                raise InputError(f"{NOT_A_SUM_OF_SQUARES}.")
            # With a direction for each observation, the parameter can fit them all.
            self._rest = linearised.rest if len(linearised.data) < factors.n_noisy else 0.0
            self.informed = InformedCoefficients.of(problem, factors.stretch, linearised, logs)
            self.reference = self._best_near(logs)
            if np.abs(factors.logs(self.reference)[0] - logs).max() < SETTLED:
                break

    def _best_near(self, logs: Array) -> Array:
        limits = logs[:, None] + [-LONGEST_MOVE, LONGEST_MOVE]
        limits[1] = limits[1].clip(LONGEST_MOVE - LONGEST, LONGEST - LONGEST_MOVE)
        pairs = zip(self._factors.priors.values(), limits[self._factors.slots], strict=True)
        bounds = [prior.inverse(each) for prior, each in pairs]
        with np.errstate(all="ignore"):
            best = minimize(self._cost, self.reference, bounds=bounds, jac="3-point").x
        grid = REFERENCE_GRID * self._units(best)
        best = np.round(best / grid) * grid
        return best if self._cost(best) < self._cost(self.reference) else self.reference

    def _units(self, normals: Array) -> Array:
        """Return a unit for each θ: 1, or a power of a half under a vague prior."""
        slopes = self._factors.logs(normals)[1][self._factors.slots]
        return 0.5 ** np.ceil(np.log2(np.fmax(slopes / STEEP, 1.0)))

    def check_bounded_away_from_zero(self, widths: Array) -> None:
        """Refuse a prior that leaves the posterior with mass where no chain can follow it."""
        logs = self._factors.logs(self.reference)[0][self._factors.slots]
        for i, (name, prior) in enumerate(self._factors.priors.items()):
            if (lost := ndtr(prior.inverse(logs[i] - LOST))) < NEGLIGIBLE_MASS:
                continue
            pairs = zip(self._factors.priors.values(), logs, strict=True)
            bounds = np.array([p.inverse(t + LEVELLED_OFF * np.array([-1, 1])) for p, t in pairs])
            bounds[i] = edge = bounds[i, 0]
            with np.errstate(all="ignore"):
                cost = minimize(self._cost, self.reference.clip(*bounds.T), bounds=bounds).fun
                odds = lost * np.exp(self._cost(self.reference) - cost + edge**2 / 2)
            if odds > MOST_LOST_MASS * widths[i] / WIDTH:
                raise InputError(
                    f"the data cannot tell the factor {name} from zero, and its prior has "
                    f"{lost:.2%} of its mass below {np.exp(logs[i] - LOST):.0e}, where it cannot "
                    f'be sampled. Give {name}="unknown", or a prior with a lower bound, such as '
                    "scipy.stats.loguniform(0.01, 100)."
                )

    def _cost(self, normals: Array) -> float:
        """Return minus the log-posterior of θ, under the linearised likelihood."""
        logs = self._factors.logs(normals)[0]
        try:
            law = self.informed.given(logs)
        except np.linalg.LinAlgError:
            return np.inf
        of_noise = self._rest * np.exp(-2 * logs[2]) + self._factors.n_noisy * logs[2]
        return 0.5 * normals @ normals - law.log_evidence + of_noise

    def precision(self) -> Array:
        """Return the Hessian of `_cost` at the reference, but no less than θ's prior has."""
        lengths = BEND_STEP * self._units(self.reference)
        steps = np.diag(lengths)

        def second(a: Array, b: Array) -> float:
            same, crossed = (
                self._cost(self.reference + step) + self._cost(self.reference - step)
                for step in (a + b, a - b)
            )
            return (same - crossed) / 4

        hessian = np.array([[second(a, b) for a in steps] for b in steps])
        hessian /= np.outer(lengths, lengths)
        return _at_least(1.0, np.where(np.isfinite(hessian), hessian, 0.0))


def _at_least(floor: float, matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, floor)) @ axes.T
