"""Compare accelerated solves with the model's own, where the posterior lies."""

from __future__ import annotations

import numpy as np

from ..common import Columns, remark
from ..inference import Outcome
from ..inference.estimate.factored import Factored, rows_of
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
_FEWEST, _MOST = 4, 256
"""Beside four extreme draws."""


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
                    problem.residuals(row[None] + problem.prior.mean)
    return acceleration.differs_anywhere(grid)


def _chosen_draws(posterior: Posterior, outcome: Outcome) -> Columns:
    """Return draws from all over the run, and those that are likeliest to cross a threshold."""
    kept, centre, grid = outcome.draws.kept_points(), outcome.gaussian.mean(), posterior.grid
    if outcome.laplace and outcome.problems:
        # It vouches for no draw, and the usual comparisons would take a third of its time.
        return np.vstack([centre, kept[0, 0] + centre])
    count = kept.shape[0] * kept.shape[1]
    n = int(np.clip(posterior.n_evaluations // _EVALUATIONS_PER_COMPARISON, _FEWEST, _MOST))
    chosen = set(np.linspace(0, count - 1, n).astype(int))
    stride = max(grid.dimension // len(kept.basis), 1) if isinstance(kept, Factored) else 1
    # Of short draws, about one entry for each functional.
    watched = (
        np.arange(-grid.columns.start % stride, grid.width, stride) if stride > 1 else slice(None)
    )
    offsets, origin = kept[..., watched], (centre + posterior.prior_mean)[watched]
    for sign in (1, -1):
        for base in (origin, 0.0):  # The largest value, and the largest departure from the mean.
            peaks = [np.max(sign * (base + each), axis=1, initial=-np.inf) for each in offsets]
            chosen.add(np.max(grid.collect(np.ravel(peaks)), axis=0).argmax())
    return rows_of(kept, np.array(sorted(chosen))) + centre
