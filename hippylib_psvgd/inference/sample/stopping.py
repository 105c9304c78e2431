"""When chains have run long enough, and how much longer they need."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ...common import Remark, remark
from ...options import STOPPING
from ..estimate.convergence import direction_limit, rhat_limit
from ..estimate.draws import MOST_TRACED_CHAINS
from ..estimate.groups import MOST_GROUPS
from ..state import Quantity
from .quantities import quantity_shortfall


class Requirement(Enum):
    ERROR = auto()
    DIRECTION = auto()
    SAMPLE_SIZE = auto()
    RHAT = auto()
    DIVERGENCES = auto()
    QUANTITIES = auto()
    PREDICTIONS = auto()


VERDICT = [each for each in Requirement if each is not Requirement.PREDICTIONS]
"""Those that `converged` needs. A prediction states its own error, so a budget may cut it short."""
_DRAWS_A_DIRECTION, _MOST_WANTED = 8, 0.2
"""Predictions want so many draws; but no more than the second number over the squared tolerance."""


def draws_for_predictions(n_fitted: int, tolerance: float) -> float:
    return min(_DRAWS_A_DIRECTION * n_fitted, _MOST_WANTED / tolerance**2)


@dataclass(frozen=True)
class Assessment:
    """What the draws so far say of themselves."""

    tolerance: float
    n_chains: int
    n_sweeps: int
    mean_error: float
    variance_error: float
    direction_error: float
    rhat: float
    effective: float
    divergent_share: float
    quantities: dict[str, Quantity]
    n_fitted: int = 0
    """The directions in which later predictions must fit their controls to these draws."""

    @property
    def error(self) -> float:
        return max(self.mean_error, self.variance_error)

    @property
    def min_effective(self) -> float:
        """Chains that never move have one effective draw each, however many they are."""
        return 2 * min(max(self.n_chains, MOST_GROUPS), MOST_TRACED_CHAINS)

    def shortfalls(self) -> dict[Requirement, float]:
        """The stopping rule: by what factor the draws must grow to meet each requirement."""
        tolerance, most_rhat = self.tolerance, rhat_limit(self.n_chains, self.tolerance)
        wanted = draws_for_predictions(self.n_fitted, tolerance)
        return {
            Requirement.ERROR: (self.error / tolerance) ** 2,
            Requirement.DIRECTION: (self.direction_error / direction_limit(tolerance)) ** 2,
            Requirement.SAMPLE_SIZE: self.min_effective / max(self.effective, 1.0),
            Requirement.RHAT: min((self.rhat**2 - 1) / (most_rhat**2 - 1), 1e3),
            Requirement.DIVERGENCES: min(self.divergent_share / STOPPING.max_divergent_share, 2.0),
            Requirement.QUANTITIES: max(
                (quantity_shortfall(each, tolerance) for each in self.quantities.values()),
                default=0,
            ),
            Requirement.PREDICTIONS: wanted / (self.n_sweeps * self.n_chains),
        }

    def shortfall(self, among: Iterable[Requirement] = Requirement) -> float:
        shortfalls = self.shortfalls()
        return float(np.nan_to_num(np.max([shortfalls[each] for each in among]), nan=1e9))

    @property
    def can_forecast(self) -> bool:
        """Errors fall as the root of the draws only once the chains have mixed."""
        shortfalls = self.shortfalls()
        return max(shortfalls[Requirement.SAMPLE_SIZE], shortfalls[Requirement.RHAT]) <= 1

    def reachable_tolerance(self, growth: float) -> float | None:
        """Return the least tolerance, to two digits, that `growth` times the draws would meet."""
        candidates = [float(f"{m}e{e}") for e in range(-7, -1) for m in range(10, 100)]
        for tolerance in candidates[np.searchsorted(candidates, self.error / growth**0.5) :]:
            if replace(self, tolerance=tolerance).shortfall(VERDICT) <= growth:
                return tolerance
        return None

    def problems(self) -> list[Remark]:
        tolerance = self.tolerance
        late = [k for k, v in self.quantities.items() if not quantity_shortfall(v, tolerance) <= 1]
        messages = {
            Requirement.ERROR: f"The estimated errors of the mean ({self.mean_error:.2g}) and the "
            f"variance ({self.variance_error:.2g}) are not both within the tolerance "
            f"{tolerance:g}.",
            Requirement.DIRECTION: f"Along one direction the error is {self.direction_error:.2g}, "
            f"above {direction_limit(tolerance):.2g}: its tails have not been seen often enough.",
            Requirement.SAMPLE_SIZE: f"The effective sample size is only {self.effective:.0f}.",
            Requirement.RHAT: f"The chains disagree: nested R-hat is {self.rhat:.3f}, above "
            f"{rhat_limit(self.n_chains, tolerance):.3f}. They are too short, or they sit in "
            "separate modes and seldom cross.",
            Requirement.DIVERGENCES: f"{self.divergent_share:.1%} of the paths diverged, so the "
            "chains may avoid a part of the posterior.",
            Requirement.QUANTITIES: " ".join(
                f"The quantity {name!r} has not met the tolerance." for name in late
            ),
        }
        unmet = [each for each in VERDICT if self.shortfall([each]) > 1]
        of_chains = Requirement.SAMPLE_SIZE, Requirement.RHAT, Requirement.DIVERGENCES
        return [remark("mixing" if k in of_chains else "budget", messages[k]) for k in unmet]

    def advice(self, forecast: int | None) -> str:
        if forecast is None:
            return (
                "Raise max_evaluations; the chains are too short to tell by how much. With a "
                "checkpoint the run goes on."
            )
        needed = round(int(1.05 * forecast), 2 - len(str(forecast)))
        advice = f"Raise max_evaluations, to about {needed:,}; with a checkpoint the run goes on."
        if reached := self.reachable_tolerance(1.0):
            advice += f" The moments meet a tolerance of {reached:g} now."
        return advice


@dataclass(frozen=True)
class Schedule:
    """When to check next. A run stops only at a length that an earlier check found enough too.

    So one lucky check cannot end it: the second must confirm a length that was fixed beforehand.
    """

    next_check: int
    needed: float | None = None
    """The sweeps that the last check expected to need."""

    def after(self, n_sweeps: int, shortfall: float) -> tuple[Schedule, bool]:
        """Return the next schedule, and whether to stop."""
        needed = n_sweeps * min(shortfall, 1e9)
        confirmed = self.needed is not None and max(needed, self.needed) <= n_sweeps
        goal = needed if needed < 1.5 * n_sweeps else (n_sweeps + needed) / 2
        return Schedule(int(np.clip(goal, 1.08 * n_sweeps, 1.5 * n_sweeps)) + 1, needed), confirmed
