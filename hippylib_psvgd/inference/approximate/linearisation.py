"""A likelihood as a Gaussian about its MAP point, for the coordinates of hyperparameters."""

from __future__ import annotations

import numpy as np

from ...common import InputError
from ...model.hyperparameters.linearised import Linearised
from ...model.noise import STUDENT
from ...model.problem import Problem
from ..ledger import Count, Ledger
from ..posterior import Posterior
from .newton import Limits, complete_sketch, find_map, log_posterior

MOST_DIRECTIONS = 400
_LIMITS = Limits(block_size=8, rank_tolerance=0.01, evaluations=np.inf)
"""No option of the run enters, since a run that is resumed must get the same linearisation."""


def linearise(problem: Problem, count: Count) -> Linearised:
    """Each group of processes works by itself, so their number does not even change rounding."""
    ledger = Ledger(fine=count, most_directions=MOST_DIRECTIONS)
    posterior, mean = Posterior(problem, problem.space.mesh_comm, ledger), problem.prior.mean
    grid, starts = posterior.grid, np.array([p for p in (mean, problem.guess) if p is not None])
    candidates = posterior.evaluate(grid.from_first_group(starts - mean))
    if candidates.failed.all():
        raise InputError("the model fails, or gives NaN, at the prior's mean.")
    best = int(np.argmax(log_posterior(posterior, candidates)[0]))
    ascent = find_map(posterior, _LIMITS, candidates[[best]])
    sketch = complete_sketch(posterior, _LIMITS, ascent)
    subspace, here = sketch.subspace(posterior, _LIMITS.rank_tolerance), ascent.here
    roots = np.sqrt(subspace.eigenvalues[: subspace.rank])
    residuals = subspace.project_gradients(grid, here.gradients)[0] / roots

    logs = problem.transform.scaling.logs[2:] if problem.transform.scaling else None
    if STUDENT in problem.noise.kinds:
        misfit = problem.noise.squares(posterior.residuals(here.points), logs)[0] / 2
    else:
        misfit = problem.noise.excess_misfits(here.log_likelihood, logs)[0]
    return Linearised(
        functionals=grid.to_every_group(roots[:, None] * subspace.dual),
        data=residuals + roots * subspace.project(grid, here.points)[0],
        rest=float(max(misfit - 0.5 * residuals @ residuals, min(misfit, 0.0))),
    )
