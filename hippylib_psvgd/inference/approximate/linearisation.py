"""A target's likelihood as a Gaussian about its MAP point, for wrappers that are built on one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import InputError
from ...model.hyperparameters import Linearised
from ...model.protocol import Target
from ..posterior import Posterior
from .newton import complete_sketch, find_map, log_posterior

MOST_DIRECTIONS = 400


@dataclass(frozen=True)
class _Limits:
    """No option of the run enters, since a run that is resumed must get the same linearisation."""

    block_size: int = 8
    rank_tolerance: float = 0.01
    max_evaluations: float = np.inf


@dataclass
class Lineariser:
    """Counts its solves over all calls, and raises `OutOfEvaluations` before they pass `budget`.

    Each group of processes works by itself, so the number of groups does not even change rounding.
    """

    budget: float = np.inf
    n_evaluations: int = 0
    n_hessian_actions: int = 0

    def __call__(self, target: Target) -> Linearised:
        posterior = Posterior(
            target, target.space.mesh_comm, budget=self.budget - self.n_evaluations
        )
        grid, posterior.most_directions = posterior.grid, MOST_DIRECTIONS
        starts = np.array([p for p in (target.prior.mean, target.guess) if p is not None])
        candidates = posterior.evaluate(grid.from_first_group(starts - target.prior.mean))
        if candidates.failed.all():
            raise InputError("the model fails, or gives NaN, at the prior's mean.")
        best = int(np.argmax(log_posterior(posterior, candidates)[0]))
        ascent = find_map(posterior, _Limits(), candidates[[best]])
        sketch = complete_sketch(posterior, _Limits(), ascent)
        self.n_evaluations += posterior.n_evaluations
        self.n_hessian_actions += posterior.n_hessian_actions

        subspace, here = sketch.subspace(posterior, _Limits.rank_tolerance), ascent.here
        roots = np.sqrt(subspace.eigenvalues[: subspace.rank])
        residuals = subspace.project_gradients(grid, here.gradients)[0] / roots
        return Linearised(
            functionals=grid.to_every_group(roots[:, None] * subspace.dual),
            data=residuals + roots * subspace.project(grid, here.points)[0],
            rest=max(float(-here.log_likelihood[0] - 0.5 * residuals @ residuals), 0.0),
        )
