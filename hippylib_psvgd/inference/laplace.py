"""The method "laplace": the MAP point, the Gaussian there, and how far the posterior is from it.

LaplaceSearch -> LaplaceCheck

Only an approximation that its own draws find close pays for the search for tails and other modes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..common import Columns, remark
from .approximate.distance import Distance, distance_of, laplace_moments
from .approximate.first_answer import laplace_outcome
from .approximate.gaussian_check import MOST_DRAWS, TAIL_RADIUS, gaussian_draws
from .approximate.lbfgs import MOST_STEPS, climb
from .approximate.modes import search_modes
from .approximate.newton import Ascent, Limits, complete_sketch, hessian_report, laplace_mode
from .approximate.tails import with_tails
from .estimate.convergence import direction_limit
from .estimate.groups import FEWEST_GROUPS, MOST_GROUPS
from .estimate.pareto import has_heavy_tail, pareto_k
from .evidence import Bridge
from .gradient_checks import unexplained_rise
from .one_level import NOT_SEARCHED, Optimising
from .posterior import Ensemble, Posterior
from .state import Finished, Outcome, Report, Settings, State, Stop, mean_misfit
from .subspace.approximation import Approximation

_MAP_PRECISION = 0.005
"""In standard deviations, along the worst direction."""
_LINE_SEARCH = 12
"""The most evaluations that a Newton step takes after its Hessian."""
_UNDERSTATED = "So the estimated errors, which rest on the weighed draws, may be too small."
_FURTHER = "Pass this result to sample() as `start`, to sample the posterior itself."


@dataclass(frozen=True)
class LaplaceSearch(Optimising):
    """The default's first stage, with all of the budget, and a last climb to the very top."""

    def limits(self, posterior: Posterior, settings: Settings) -> Limits:
        # Until the point is final, eigenvalues below the prior's 1 are not worth their actions.
        return replace(_limits(settings), rank_tolerance=max(settings.rank_tolerance, 1.0))

    def at_the_top(
        self, posterior: Posterior, settings: Settings, ascent: Ascent
    ) -> tuple[State, Report]:
        limits = _limits(settings)
        # Each of these last steps takes one evaluation, where Newton's takes a Hessian.
        if (spare := int(limits.evaluations) - limits.block_size - posterior.n_evaluations) > 0:
            metric = laplace_mode(posterior, limits, ascent)
            goal, n_steps = min(_MAP_PRECISION, settings.tolerance / 10), min(spare, MOST_STEPS)
            here = climb(posterior, metric, ascent.here, precision=goal, most_steps=n_steps)[0]
            ascent = _with_hessian(posterior, limits, replace(ascent, here=here))
        laplace = laplace_mode(posterior, limits, ascent)
        return LaplaceCheck(laplace, ascent.here, ascent.arrived), hessian_report(laplace, ascent)

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        if self.ascent is None or self.ascent.sketch is None:
            return super().conclude(posterior, settings)
        laplace = laplace_mode(posterior, _limits(settings), self.ascent)
        check = LaplaceCheck(laplace, self.ascent.here, self.ascent.arrived)
        return check.conclude(posterior, settings)


def _limits(settings: Settings) -> Limits:
    return Limits.of(settings, settings.max_evaluations - settings.n_particles - _LINE_SEARCH)


def _with_hessian(posterior: Posterior, limits: Limits, ascent: Ascent) -> Ascent:
    """Compress the Hessian at the final point, and keep it unless the budget cut it shorter."""
    assert ascent.sketch is not None
    sketch = complete_sketch(posterior, limits, Ascent(ascent.here, ascent.use_hessian))
    is_better = sketch.remainder <= max(ascent.sketch.remainder, limits.rank_tolerance)
    return replace(ascent, sketch=sketch) if is_better else ascent


@dataclass(frozen=True)
class LaplaceCheck(State):
    laplace: Approximation
    map_point: Ensemble
    arrived: bool
    distance: Distance | None = None
    rise: float = 0.0
    """How far the log-likelihood is from quadratic at the draws, in nats over radius²."""
    searched: bool = False
    flaw: str = ""
    """What the search found."""
    draws: Ensemble | None = None
    """Some of those that were weighed."""

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        width: Report = {}
        if self.distance is None:
            affordable = max(int(posterior.budget - posterior.n_evaluations), FEWEST_GROUPS)
            state, phase = (
                self._weighed(posterior, min(settings.n_particles, affordable)),
                "Laplace",
            )
        elif len(self.distance.log_weights) < (n := _draws_needed(settings)):
            state, phase = self._weighed(posterior, n), "Laplace"
        else:
            (state, width), phase = self._searched(posterior, settings), "mode search"
        report = {"phase": phase, "misfit": mean_misfit(self.map_point), **width}
        if state.distance is not None:
            moments = laplace_moments(posterior, self.laplace, state.distance)
            report["error"] = max(moments.relative_errors(posterior.grid))
            if state._is_open(posterior, settings):
                return state, report
        return Finished(state, Stop.CONVERGED), report

    def _weighed(self, posterior: Posterior, n: int) -> LaplaceCheck:
        draws = posterior.evaluate(gaussian_draws(posterior, self.laplace, n, "Laplace"))
        distance = distance_of(posterior, self.laplace, draws)
        rise = max(self.rise, self._rise(posterior, draws))
        return replace(
            self, distance=distance, rise=rise, draws=draws[np.arange(min(n, MOST_GROUPS))]
        )

    def _rise(self, posterior: Posterior, points: Ensemble) -> float:
        with np.errstate(over="ignore"):
            return float(np.sqrt(np.mean(unexplained_rise(posterior, self.map_point, points) ** 2)))

    def _searched(self, posterior: Posterior, settings: Settings) -> tuple[LaplaceCheck, Report]:
        """Look where the draws do not go: further out, along the informed directions, and afar."""
        assert self.distance is not None
        laplace, centre = self.laplace, self.map_point.points
        ways = gaussian_draws(posterior, laplace, MOST_GROUPS, "tails") - centre
        far = posterior.evaluate(centre + TAIL_RADIUS * ways, precondition=False)
        rise = max(self.rise, self._rise(posterior, far) / TAIL_RADIUS**2)
        if rise > settings.tolerance:
            return replace(self, rise=rise), {}
        log_weights, flaw = self.distance.log_weights - laplace.log_mass(), ""
        search = search_modes(posterior, settings, laplace, log_weights)
        if search.n_new or not search.complete:
            flaw = "The posterior has another mode."
        elif len(with_tails(posterior, laplace, None)) > 1:
            flaw = "The posterior has a long tail."
        return replace(self, rise=rise, searched=True, flaw=flaw), search.report

    def _flaws(self, settings: Settings) -> list[str]:
        """Return the reasons for distrust that the moments' errors do not show."""
        flaws = [self.flaw] if self.flaw else []
        if not self.arrived:
            flaws.append(
                "Newton's method did not reach the MAP point: it ran out of evaluations or "
                "iterations, or met a kink or a failed solve."
            )
        if self.distance is None:
            return flaws
        limit = direction_limit(settings.tolerance)
        if np.isinf(self.rise):
            flaws.append(
                "Solves fail, or the likelihood is zero, at draws from the approximation or a "
                "little beyond them."
            )
        elif not self.distance.departure <= limit:
            flaws.append(
                "Along one direction the posterior departs from the approximation by "
                f"{self.distance.departure:.2g} standard deviations, above {limit:.2g}."
            )
        elif not self.rise <= settings.tolerance:
            flaws.append(
                "The log-likelihood is not quadratic around the MAP point, or its gradient is "
                f"inexact: it is off by {self.rise:.2g}, above {settings.tolerance:g}."
            )
        elif has_heavy_tail(weights := self.distance.log_weights):
            flaws.append(
                f"The draws' weights have a heavy tail: Pareto k is {pareto_k(weights):.2f}."
            )
        return flaws

    def _is_open(self, posterior: Posterior, settings: Settings) -> bool:
        """Say whether further solves could still show that the approximation is close enough."""
        if (distance := self.distance) is None:
            return True
        moments = laplace_moments(posterior, self.laplace, distance)
        seen = replace(moments, mean_error=distance.mean_gap, variance_error=distance.variance_gap)
        if self._flaws(settings) or not max(seen.relative_errors(posterior.grid)) <= (
            settings.tolerance
        ):
            return False
        return len(distance.log_weights) < _draws_needed(settings) or not self.searched

    def resumed(self, posterior: Posterior, settings: Settings) -> State | None:
        if not self.arrived or self.laplace.subspace.capped:  # A larger budget may mend these.
            here = self.map_point
            return LaplaceSearch(here, True, Ascent(here, posterior.problem.forward.has_curvature))
        return self if self._is_open(posterior, settings) else None

    def particles(self) -> Columns:
        return self.map_point.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = laplace_outcome(posterior, settings, self.laplace, self.distance)
        flaws = [remark("laplace", each) for each in self._flaws(settings)]
        problems, bridge = outcome.problems + flaws, None
        if problems and not outcome.problems:
            problems.append(remark("laplace", _UNDERSTATED))
        if self.distance is not None and not self._is_open(posterior, settings):
            if problems:
                problems.append(remark("laplace", _FURTHER))
            else:
                bridge = Bridge(posterior, self.laplace, self.map_point, self.distance.log_weights)
        elif not problems:
            problems.append(NOT_SEARCHED)
        map_point = self.map_point.points[0] if self.arrived else None
        return replace(outcome, problems=problems, bridge=bridge, map_point=map_point)


def _draws_needed(settings: Settings) -> int:
    """What n draws may have missed counts as an error of 1/n; this makes it half the tolerance."""
    return max(settings.n_particles, min(int(np.ceil(2 / settings.tolerance)), MOST_DRAWS))
