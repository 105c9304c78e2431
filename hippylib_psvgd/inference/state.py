"""What all methods share: their settings, the shape of a state, and what a run ends with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from ..common import Array, Columns, Remark, remark
from .estimate.draws import Draws
from .estimate.functions import Estimates
from .estimate.groups import FEWEST_GROUPS
from .estimate.moments import Moments, estimate_moments
from .estimate.sums import Sums, Tally
from .evidence import Bridge
from .kernels import Kernel
from .posterior import Ensemble, Posterior
from .subspace.gaussian import Gaussian, Located, fit_gaussian
from .subspace.informed import Subspace, informed_subspace

Report = dict[str, Any]
"""One row of the history. A Stein method adds `remaining`, the most evaluations still to come."""

Part = TypeVar("Part")

STEIN_METHODS = ("psvgd", "svgd")
CHAIN_METHODS = ("auto", "dili")

MOST_GRADIENTS = 512
"""One fit uses no more, so that cost is linear in the particles."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `sample` that a result depends on."""

    method: str
    n_particles: int
    seed: int
    tolerance: float
    max_evaluations: int
    max_iterations: int
    rank_tolerance: float
    rebuild_every: int
    step_tolerance: float
    cycle_tolerance: float
    kernel: Kernel | None
    """The radial kernel of "svgd", or of the paper's variant of "psvgd"; else None."""
    quantities: Mapping[str, Any]
    n_chains: int

    @property
    def has_chains(self) -> bool:
        """Whether the run ends with Metropolis-corrected steps."""
        is_psvgd = self.method == "psvgd" and self.kernel is None
        return self.method in CHAIN_METHODS or (is_psvgd and self.n_particles >= FEWEST_GROUPS)

    @property
    def block_size(self) -> int:
        """How many Hessian actions, or optimisers, go into one batch."""
        return max(self.n_particles // 4, 8)

    @property
    def n_starts(self) -> int:
        """How many points a run begins with. "laplace" only climbs from the best of them."""
        return FEWEST_GROUPS if self.method == "laplace" else self.n_particles


@dataclass(frozen=True)
class Quantity:
    estimates: Estimates
    values: Array
    """At each kept draw, in the quantity's own shape."""


@dataclass(frozen=True)
class Weighing:
    """The draws by which a Laplace approximation's error was estimated."""

    n_draws: int
    effective_draws: float


@dataclass(frozen=True)
class Outcome:
    particles: Columns
    gaussian: Gaussian
    moments: Moments
    draws: Draws
    exact: bool
    """Whether the draws follow the posterior itself, and not an approximation of unknown bias."""
    controlled: bool
    """Whether control variates may be used on the draws."""
    problems: list[Remark]
    """Reasons not to trust it."""
    subspace: Subspace | None = None
    """The subspace that the particles moved in, where that is not the Gaussian's."""
    notes: list[Remark] = field(default_factory=list)
    """What the user should know, though it is no reason for distrust."""
    quantities: dict[str, Quantity] = field(default_factory=dict)
    draw_bias: float | None = None
    """If the draws are a Gaussian's, how far that may be from the posterior, in deviations."""
    n_divergences: int | None = None
    n_modes: int = 1
    sums: Sums | None = None
    """What the moments of an exact outcome were estimated from."""
    bridge: Bridge | None = None
    draw_corrections: Array | None = None
    """(sweeps, chains): what each kept draw's share gains, if they follow a surrogate."""
    draw_shares: Array | None = None
    """What they are then resampled by."""
    map_point: Columns | None = None
    laplace: Weighing | None = None
    """Set if the outcome is the Laplace approximation itself."""
    failed_share: float = 0.0
    """Of the moves among the draws, the share that failed solves stopped; 0 if that is harmless."""
    pareto_k: float | None = None
    """Of the importance weights, if the outcome rests on any."""


class State(ABC):
    """Its methods take a `Posterior`; those of a run on levels, a `Multilevel` one."""

    @abstractmethod
    def step(self, posterior: Any, settings: Settings) -> tuple[State, Report]: ...

    @abstractmethod
    def particles(self) -> Columns: ...

    def points(self, posterior: Any, n: int) -> Columns:
        """Return the first n particles in the model's own space, where they move in another."""
        return self.particles()[:n]

    @abstractmethod
    def conclude(self, posterior: Any, settings: Settings) -> Outcome: ...

    def resumed(self, posterior: Any, settings: Settings) -> State | None:
        """Return the state to go on from under another tolerance or budget; None if it is met."""
        return self


class Stop(Enum):
    """Why a run ended. The values are stored."""

    CONVERGED = "converged"
    OUT_OF_EVALUATIONS = "out of evaluations"
    HOPELESS = "hopeless"
    SETTLED = "settled"
    """A Stein method met its own limits, which the tolerance is no part of."""
    OTHER_MODE = "other mode"
    WRONG_GRADIENT = "wrong gradient"


_MESSAGES = {
    Stop.OUT_OF_EVALUATIONS: remark(
        "budget", "The run reached max_evaluations before its end. Allow more evaluations."
    ),
    Stop.HOPELESS: remark(
        "mixing",
        "The run stopped early, since it cannot converge within max_evaluations. A "
        "parametrisation that straightens the posterior would help.",
    ),
    Stop.OTHER_MODE: remark(
        "modes",
        "The posterior has another mode that the particles did not visit, so the "
        'result describes one mode only. method="auto" weighs them.',
    ),
}


@dataclass(frozen=True)
class Finished(State):
    last: State
    reason: Stop
    message: Remark = Remark("")
    """What to show in place of the reason's usual message."""

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        raise RuntimeError("a finished run has no next step")

    def particles(self) -> Columns:
        return self.last.particles()

    def points(self, posterior: Posterior, n: int) -> Columns:
        return self.last.points(posterior, n)

    def resumed(self, posterior: Posterior, settings: Settings) -> State:
        if self.reason in (Stop.SETTLED, Stop.OTHER_MODE, Stop.WRONG_GRADIENT):
            return self
        return self.last.resumed(posterior, settings) or Finished(self.last, Stop.CONVERGED)

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = self.last.conclude(posterior, settings)
        # Chains judge themselves, however they were stopped.
        if not (outcome.exact and self.reason is Stop.OUT_OF_EVALUATIONS):
            outcome.problems[:0] = filter(None, [self.message or _MESSAGES.get(self.reason)])
        return outcome


def parts_of(whole: Any, kind: type[Part]) -> Iterator[Part]:
    """Yield all that is of this kind in a state, at any depth."""
    if isinstance(whole, kind):
        yield whole
    elif is_dataclass(whole):
        for each in fields(whole):
            yield from parts_of(getattr(whole, each.name), kind)


def gaussian_of(posterior: Posterior, ensemble: Ensemble, tolerance: float) -> Gaussian:
    """Learn a subspace from an ensemble's gradients, and fit a Gaussian in it."""
    few = ensemble[:MOST_GRADIENTS]
    with posterior.timed("subspace"):
        subspace = informed_subspace(
            posterior, few.gradients, few.preconditioned, tolerance, max(len(few) // 4, 1)
        )
        return fit_gaussian(posterior.grid, subspace, ensemble.points, ensemble.gradients)


def summed(posterior: Posterior, here: Located, weights: Array | None = None) -> Sums:
    """Return the sums of one set of independent points."""
    n = len(here)
    sums = Sums.empty(posterior, n, here.gaussian)
    tally = Tally(posterior, here.gaussian, sums, n)
    tally.visit(np.arange(n), here, np.ones(n) if weights is None else weights)
    return sums.plus(tally)


def snapshot(
    posterior: Posterior, settings: Settings, ensemble: Ensemble, gaussian: Gaussian | None = None
) -> Outcome:
    """Return what one ensemble says, with no chains behind it."""
    gaussian = gaussian or gaussian_of(posterior, ensemble, settings.rank_tolerance)
    here = gaussian.locate(posterior.grid, ensemble)
    draws = Draws.empty(posterior, len(ensemble), gaussian, once=True)
    draws.add(here)
    moments = estimate_moments(posterior, gaussian, summed(posterior, here))
    return Outcome(ensemble.points, gaussian, moments, draws, False, True, [])


def harmless_share(settings: Settings) -> float:
    """Return the share of the moves that may be stopped short of a part of the posterior.

    That part's mass is about half of the share, and it holds up to ten times as much of a variance.
    """
    return settings.tolerance / 10


def mean_misfit(ensemble: Ensemble) -> float:
    return -float(np.mean(ensemble.log_likelihood))
