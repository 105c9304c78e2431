"""The loop that every method runs in."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

from ..common import remark
from ..inference import Finished, Settings, Stop, first_state
from ..inference.gradient_checks import GRADIENT_WRONG, gradient_error, jitter_behind
from ..inference.ledger import Count, OutOfEvaluations
from ..inference.posterior import Posterior
from ..inference.reduce.levels import Multilevel
from ..storage.checkpoint import OWN_SOLVES, Checkpoint, Identity, Run
from .identity import check_identity, check_unedited, identify
from .inheritance import inherited
from .progress import Progress
from .starts import first_ensemble, starting_points, why_gradient_is_wrong, why_not_repeatable


@dataclass
class Runner:
    """Takes a method's steps, with the history, the display and the checkpoint around them."""

    posterior: Posterior
    settings: Settings
    saver: Checkpoint | None
    display: Progress
    monitor: Any
    began: float
    _spent_at_start: int = 0

    def seconds(self) -> float:
        return time.perf_counter() - self.began - self.posterior.ledger.seconds["monitor"]

    def run(self, start: Any, check_gradient: bool, stored: Identity) -> Run:
        """`stored` is the identity in the checkpoint, and is empty if there is none."""
        posterior, settings = self.posterior, self.settings
        warm = None if start is None else starting_points(posterior, settings.n_starts, start)
        identity = identify(posterior, settings, warm)
        posterior.ledger.inherited = inherited(posterior, settings, start, warm)
        self._spent_at_start = posterior.n_evaluations
        if self.saver is None or not stored:
            run = self._begin(identity, warm, check_gradient)
        else:
            check_identity(posterior, self.saver.path, stored, identity)
            run = self._resume(self.saver, start is not None)
        del warm
        return self._to_the_end(run)

    def run_with_own_solves(self, identity: Identity, start: Any, check_gradient: bool) -> Run:
        """Begin again, with the whole budget, after accelerated solves have been given up."""
        posterior, n = self.posterior, self.settings.n_starts
        posterior.ledger.fine.restore(Count(n_evaluations=self._spent_at_start))
        posterior.ledger.coarse.restore(Count())
        warm = None if start is None else starting_points(posterior, n, start)
        return self._to_the_end(self._begin(identity | {OWN_SOLVES: True}, warm, check_gradient))

    def _to_the_end(self, run: Run) -> Run:
        self._keep(run)
        while not isinstance(run.state, Finished):
            run = self._advance(run)
        return run

    def _keep(self, run: Run) -> None:
        if self.saver:
            self.saver.keep(run)

    def _limits(self) -> list[float]:
        return [self.settings.tolerance, self.settings.max_evaluations]

    def _counts(self) -> dict[str, Any]:
        """Return copies, since the ledger's go on while the run waits to be saved."""
        ledger = self.posterior.ledger
        fine, coarse = replace(ledger.fine), replace(ledger.coarse)
        return {"count": fine, "coarse_count": coarse, "seconds": self.seconds()}

    def _resume(self, saver: Checkpoint, warm: bool) -> Run:
        posterior, settings = self.posterior, self.settings
        run = saver.resume(settings, warm)
        if OWN_SOLVES in run.identity and posterior.problem.forward.acceleration:
            posterior.problem.forward.acceleration.differs = True
        self.began -= run.seconds
        check_unedited(posterior, settings, saver.path, run.state)
        self.display.say(f"psvgd: resuming after {run.count.n_evaluations:,} evaluations")
        if run.limits == self._limits():
            return run
        # It goes on if it ended short of what is asked now.
        state = run.state.resumed(posterior, settings) or Finished(run.state, Stop.CONVERGED)
        return replace(run, state=state, limits=self._limits())

    def _begin(self, identity: Identity, points: Any, check_gradient: bool) -> Run:
        posterior, settings = self.posterior, self.settings
        levels, n = posterior if isinstance(posterior, Multilevel) else None, settings.n_starts
        coarse = levels is not None and levels.fit_in(settings.max_evaluations)
        if not (warm := points is not None):
            # The levels draw the rest, if they need them.
            few = levels and coarse and not levels.is_given
            points = starting_points(posterior, min(settings.block_size, n) if few else n, None)
        elif coarse and posterior.ledger.inherited:
            points = points[: settings.block_size]
        ensemble = first_ensemble(posterior, points)
        error = gradient_error(posterior, ensemble)
        state = first_state(posterior, settings, ensemble, warm, coarse)
        jitter = jitter_behind(posterior, ensemble, error) if error else None
        if check_gradient and error is not None and error > GRADIENT_WRONG:
            why = why_not_repeatable(jitter) if jitter else why_gradient_is_wrong(posterior, error)
            state = Finished(state, Stop.WRONG_GRADIENT, remark("gradient", why))
        error = None if jitter else error
        limits, counts = self._limits(), self._counts()
        return Run(identity, state, gradient_error=error, history=[], limits=limits, **counts)

    def _advance(self, run: Run) -> Run:
        posterior, settings = self.posterior, self.settings
        report = None
        try:
            state, report = run.state.step(posterior, settings)
        except OutOfEvaluations:
            state = Finished(run.state, Stop.OUT_OF_EVALUATIONS)
        else:
            report.update(n_evaluations=posterior.n_evaluations, seconds=self.seconds())
            if isinstance(posterior, Multilevel):
                report["n_coarse_evaluations"] = posterior.ledger.coarse.n_evaluations
            remaining = report.pop("remaining", None)
        history = run.history if report is None else [*run.history, report]
        run = replace(run, state=state, history=history, **self._counts())
        self._keep(run)  # Before the user's monitor can raise.
        if report is not None:
            if self.monitor is not None:
                with posterior.timed("monitor"):
                    points = state.points(posterior, settings.n_particles)
                    (values,) = posterior.answers({"": self.monitor}, points, 0).values()
                    report["monitor"] = values.mean(axis=0).tolist()
            self.display.show(report, remaining, settings)
        return run
