"""The last steps to a MAP point, which Newton's method leaves within a standard deviation."""

from __future__ import annotations

from ...common import Columns
from ...subspace.gaussian import Gaussian
from ...targets.posterior import Ensemble, Posterior
from .newton import log_posterior

_MOST_STEPS = 40
_STEP_LENGTHS = 1.0, 0.3, 0.05


def refined_map(
    posterior: Posterior, metric: Gaussian, here: Ensemble, goal: float, until: float
) -> Ensemble:
    """Take BFGS steps from the `metric`'s covariance, until one is below `goal` deviations.

    Each takes one evaluation, where Newton's takes a Hessian. `until` bounds the run's count.
    """
    grid, subspace = posterior.grid, metric.subspace
    pairs: list[tuple[Columns, Columns]] = []

    def dot(left: Columns, right: Columns) -> float:
        return float(grid.dots(left, right)[0])

    def inverse_hessian(slope: Columns, n_pairs: int) -> Columns:
        if n_pairs == 0:
            along = subspace.project_gradients(grid, slope)
            return posterior.covariance(slope) + subspace.lift((metric.variances - 1) * along)
        move, change = pairs[n_pairs - 1]
        share = dot(move, slope) / (bend := dot(move, change))
        rest = inverse_hessian(slope - share * change, n_pairs - 1)
        return rest + (share - dot(change, rest) / bend) * move

    (height,), slope = log_posterior(posterior, here)
    for _ in range(_MOST_STEPS):
        step = inverse_hessian(slope, len(pairs))
        if dot(step, slope) <= goal**2 or posterior.n_evaluations + len(_STEP_LENGTHS) > until:
            break
        for length in _STEP_LENGTHS:
            there = posterior.evaluate(here.points + length * step)
            (higher,), ahead = log_posterior(posterior, there)
            if higher > height:
                break
        else:  # What is left is the noise of the solves, or a kink.
            break
        if dot(step, slope - ahead) > 0:
            pairs.append((length * step, slope - ahead))
        here, height, slope = there, higher, ahead
    return here
