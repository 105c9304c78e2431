"""The Stein loop: Algorithms 1 and 2 of Chen and Ghattas (2020).

Methods differ in their flow, which is a projection and a kernel. "svgd" has no projection and a
radial kernel, and the paper's "psvgd" has both. "transport" has a subspace that grows and a
polynomial kernel; so has "psvgd" by default, whose particles then go on as chains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Columns, Remark, remark
from ...options import STEIN
from ..approximate.modes import search_modes
from ..posterior import Ensemble, Posterior
from ..state import Finished, Outcome, Report, Settings, State, Stop, harmless_share, mean_misfit
from .polynomial import PolynomialFlow, fitted_to
from .radial import RadialFlow


@dataclass(frozen=True)
class Stein(State):
    ensemble: Ensemble
    flow: PolynomialFlow | RadialFlow
    """The projection and the kernel, with what they keep from one iteration to the next."""
    iteration: int = 0

    @classmethod
    def start(
        cls, posterior: Posterior, settings: Settings, ensemble: Ensemble, warm: bool
    ) -> Stein:
        if settings.kernel is None:
            return cls(ensemble, PolynomialFlow.start(posterior, settings, ensemble, warm))
        unused = ensemble.points[:, None][:, :0]
        return cls(replace(ensemble, preconditioned=unused), RadialFlow.start(ensemble))

    def advanced(self, posterior: Posterior, settings: Settings) -> tuple[Stein, Report]:
        """Project, move the coefficients along their Stein direction, lift, and solve."""
        before, iteration = self.ensemble, self.iteration + 1
        flow = self.flow.projected(posterior, settings, before, self.iteration)
        flow, points = flow.moved(posterior, settings, before, self.iteration)
        after = posterior.evaluate(points, precondition=settings.kernel is None)
        flow, after, report = flow.reviewed(posterior, settings, before, after)
        after.overwrite(after.failed, before[after.failed])
        return Stein(after, flow, iteration), report | {"misfit": mean_misfit(after)}

    def has_ended(self, settings: Settings) -> bool:
        return self.flow.is_settled or self.iteration >= settings.max_iterations

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        """Take an iteration of a method that has no Metropolis steps to follow."""
        state, report = self.advanced(posterior, settings)
        report["phase"] = settings.method
        if not state.has_ended(settings):
            if settings.kernel is not None:  # A radial flow seldom settles sooner.
                left = settings.max_iterations - state.iteration
                report["remaining"] = left * len(state.ensemble)
            return state, report
        if isinstance(flow := state.flow, PolynomialFlow) and flow.is_settled:
            affordable = (posterior.budget - posterior.n_evaluations) // (2 * len(self.ensemble))
            n_more = int(min(STEIN.weighed_sets, affordable))
            state = replace(state, flow=flow.weighed(posterior, settings, state.ensemble, n_more))
        errors = state.conclude(posterior, settings).moments.relative_errors(posterior.grid)
        if max(errors) > settings.tolerance:  # The run is distrusted as it is.
            return Finished(state, Stop.SETTLED), report
        return state._searched_around(posterior, settings, report)

    def _searched_around(
        self, posterior: Posterior, settings: Settings, report: Report
    ) -> tuple[State, Report]:
        """End the run, having looked where particles cannot go: to other modes, and past walls."""
        grid, particles = posterior.grid, self._preconditioned(posterior)
        known = fitted_to(posterior, settings, particles)
        search = search_modes(posterior, settings, known, known.log_weights(grid, particles))
        report = report | search.report
        if search.n_new:
            return Finished(self, Stop.OTHER_MODE), report
        noise = posterior.draw(len(particles), "walls")
        draws = posterior.evaluate(known.draws(grid, noise, np.zeros(len(noise), int)), None, False)
        message = Remark("")
        if (share := draws.failed.mean()) > harmless_share(settings):
            message = remark(
                "failed-solves",
                f"Solves fail, or the likelihood is zero, at {share:.1%} of the draws from the "
                "particles' Gaussian.",
            )
        return Finished(self, Stop.SETTLED, message), report

    def _preconditioned(self, posterior: Posterior) -> Ensemble:
        if isinstance(self.flow, PolynomialFlow):
            return self.ensemble
        return replace(self.ensemble, preconditioned=posterior.covariance(self.ensemble.gradients))

    def particles(self) -> Columns:
        return self.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        return self.flow.outcome(posterior, settings, self._preconditioned(posterior))
