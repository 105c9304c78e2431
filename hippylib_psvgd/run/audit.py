"""Compare accelerated solves with the model's own, where the posterior lies."""

from __future__ import annotations

import numpy as np

from ..common import Columns, remark
from ..inference import Outcome
from ..inference.posterior import Posterior
from ..parallel import failing_together
from ..storage.checkpoint import OWN_SOLVES, Run

REPEATED = remark(
    "acceleration",
    "Accelerated solves differed from the model's own at posterior draws, so the run began again "
    "with the model's own. accelerate=False saves the time of the first attempt.",
)
_EVALUATIONS_PER_COMPARISON = 200
"""The model's own forward solve takes about ten accelerated evaluations, so this adds 5%."""
_FEWEST, _MOST = 8, 256


def accelerated_solves_differ(posterior: Posterior, run: Run, outcome: Outcome) -> bool:
    """Solve both ways at some of the kept draws. Collective; it counts as no evaluation."""
    grid, problem = posterior.grid, posterior.problem
    # A run with no history stopped at the prior's draws, and has said why.
    if (
        (acceleration := problem.forward.acceleration) is None
        or OWN_SOLVES in run.identity
        or not run.history
    ):
        return False
    if any(grid.collect(bool(acceleration.descriptions))):
        points = _chosen_draws(posterior, outcome)
        rows = grid.to_rows(points, np.arange(len(points)) % grid.n_groups)
        with failing_together(grid.comm), posterior.timed("solves"), acceleration.comparing():
            for row in rows:
                if not acceleration.differs:
                    problem.evaluate(row[None] + problem.prior.mean)
    return acceleration.differs_anywhere(grid)


def _chosen_draws(posterior: Posterior, outcome: Outcome) -> Columns:
    """Return draws from all over the run, and those that are likeliest to cross a threshold."""
    kept, centre = outcome.draws.kept_points(), outcome.gaussian.mean()
    offsets = kept.reshape(kept.shape[0] * kept.shape[1], kept.shape[2])
    if outcome.laplace and outcome.problems:
        # It vouches for no draw, and the usual comparisons would take a third of its time.
        return np.vstack([centre, offsets[0] + centre])
    n = int(np.clip(posterior.n_evaluations // _EVALUATIONS_PER_COMPARISON, _FEWEST, _MOST))
    chosen = set(np.linspace(0, len(offsets) - 1, n).astype(int))
    origin = centre + posterior.prior_mean
    for sign in (1, -1):
        for base in (origin, 0.0):  # The largest value, and the largest departure from the mean.
            peaks = [np.max(sign * (base + each), initial=-np.inf) for each in offsets]
            chosen.add(np.max(posterior.grid.collect(peaks), axis=0).argmax())
    return offsets[sorted(chosen)] + centre
