"""The paper's adaptive pSVGD (Chen and Ghattas, 2020, Algorithms 1 and 2), and plain SVGD."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ..estimate.moments import Moments
from ..kernels import stein_direction
from ..posterior import Ensemble, Posterior
from ..state import Finished, Outcome, Report, Settings, State, Stop, mean_misfit, snapshot
from ..subspace.informed import Subspace, eigensolver_for, informed_subspace
from .judging import searched_around


@dataclass(frozen=True)
class Stein(State):
    ensemble: Ensemble
    subspace: Subspace | None
    """None for SVGD, and before the first basis."""
    step_sizes: Array
    moves: Columns
    """Each particle's last move. Like `directions`, it is kept in the full space, so that it
    holds when the basis changes."""
    directions: Columns
    cycle_moves: Array
    """How far the coefficients have come since the basis was built."""
    iteration: int = 0
    age: int = 0
    """Iterations on this basis; zero when a new one is due."""

    @classmethod
    def start(cls, ensemble: Ensemble) -> Stein:
        zeros = np.zeros_like(ensemble.points)
        ensemble = replace(ensemble, preconditioned=zeros[:, None][:, :0])
        return cls(ensemble, None, np.zeros(len(ensemble)), zeros, zeros, np.zeros(0))

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        """Move every particle once along its Stein direction, within the subspace."""
        subspace, cycle_moves = self.subspace, self.cycle_moves
        if settings.method == "psvgd" and self.age == 0:
            subspace = self._rebuild(posterior, settings)
            cycle_moves = np.zeros((len(self.ensemble), subspace.rank))
        space = _FullSpace(posterior) if subspace is None else _Projected(posterior, subspace)

        with posterior.timed("kernel"):
            points, weighted, scores = space.describe(self.ensemble)
            direction = stein_direction(
                settings.kernel, space.inner(points, weighted), weighted, scores
            )
        with posterior.timed("update"):
            sizes = self._step_sizes(space, points, direction)
            move = sizes[:, None] * direction
            moves = space.lift(move)
        moved = posterior.evaluate(self.ensemble.points + moves, precondition=False)
        failed = moved.failed
        moved.overwrite(failed, self.ensemble[failed])
        sizes[failed] /= 8
        move[failed], moves[failed] = 0.0, 0.0

        step_norm = float(space.norms(move).mean())
        settled = step_norm <= settings.step_tolerance and not failed.any()
        age = 0 if settled or self.age + 1 == settings.rebuild_every else self.age + 1
        if subspace is not None:
            cycle_moves = cycle_moves + move
            settled = age == 0 and space.norms(cycle_moves).mean() <= settings.cycle_tolerance
        iteration = self.iteration + 1
        state = Stein(
            moved, subspace, sizes, moves, space.lift(direction), cycle_moves, iteration, age
        )
        report = {
            "phase": settings.method,
            "misfit": mean_misfit(moved),
            "step_norm": step_norm,
            "remaining": (settings.max_iterations - iteration) * len(moved),
        }
        if subspace is not None:
            report["rank"] = subspace.rank
            if self.age == 0:
                report["eigenvalues"] = subspace.eigenvalues[: subspace.rank + 1].tolist()
        if not (settled or iteration >= settings.max_iterations):
            return state, report
        errors = state.conclude(posterior, settings).moments.relative_errors(posterior.grid)
        if max(errors) > settings.tolerance:  # The run is distrusted as it is.
            return Finished(state, Stop.SETTLED), report
        return searched_around(posterior, settings, state, state._whole(posterior), report)

    def _whole(self, posterior: Posterior) -> Ensemble:
        return replace(self.ensemble, preconditioned=posterior.covariance(self.ensemble.gradients))

    def _rebuild(self, posterior: Posterior, settings: Settings) -> Subspace:
        gradients = self.ensemble.gradients
        preconditioned = posterior.covariance(gradients)
        with posterior.timed("subspace"):
            solver, most = eigensolver_for(posterior), len(gradients)
            return informed_subspace(
                posterior, gradients, preconditioned, settings.rank_tolerance, most, solver
            )

    def _step_sizes(self, space: _FullSpace | _Projected, points: Array, direction: Array) -> Array:
        """Give each particle the inverse of the curvature that its last move met, with no solve.

        This is Barzilai and Borwein's short step. It may go uphill, as sampling needs, so its
        growth is limited, and no particle moves further than half the ensemble's radius.
        """
        radius = np.sqrt(np.mean(space.norms(points - points.mean(axis=0)) ** 2)) or 1.0
        longest = 0.5 * radius / np.maximum(space.norms(direction), 1e-100)
        if not self.step_sizes.any():
            return 0.02 * longest
        change = direction - space.project(self.directions)
        along = -space.dots(space.project(self.moves), change)
        squared = np.maximum(space.dots(change, change), 1e-300)
        secant = np.where(along > 0, along / squared, self.step_sizes)
        return np.minimum(np.minimum(secant, 4 * self.step_sizes), longest)

    def particles(self) -> Columns:
        return self.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        """Return the particles' own moments, as the paper does.

        Their error is taken as their distance from the estimates with control variates, plus the
        error of those.
        """
        outcome = snapshot(posterior, settings, ensemble := self._whole(posterior))
        better, values = outcome.moments, posterior.in_user_variables(ensemble.points)
        mean, variance = values.mean(axis=0), values.var(axis=0, ddof=1)
        moments = Moments(
            mean,
            variance,
            np.hypot(mean - better.mean, better.mean_error),
            np.hypot(variance - better.variance, better.variance_error),
        )
        return replace(outcome, moments=moments, controlled=False, subspace=self.subspace)


class _Projected:
    """Coefficients in a subspace, where every rank has them whole, with the metric Λ + I."""

    def __init__(self, posterior: Posterior, subspace: Subspace) -> None:
        self._grid, self._subspace, self.lift = posterior.grid, subspace, subspace.lift

    def describe(self, ensemble: Ensemble) -> tuple[Array, Array, Array]:
        """Return the particles, the particles times the metric, and their scores."""
        subspace, coefficients = self._subspace, self.project(ensemble.points)
        scores = subspace.project_gradients(self._grid, ensemble.gradients) - coefficients
        centred = coefficients - coefficients.mean(axis=0)
        return centred, centred * (subspace.eigenvalues[: subspace.rank] + 1), scores

    def project(self, vectors: Columns) -> Array:
        return self._subspace.project(self._grid, vectors)

    def inner(self, left: Array, right: Array) -> Array:
        return left @ right.T

    def dots(self, left: Array, right: Array) -> Array:
        return np.sum(left * right, axis=1)

    def norms(self, rows: Array) -> Array:
        return np.linalg.norm(rows, axis=1)


class _FullSpace:
    """The parameter's own entries, as columns, with the Euclidean metric."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self.inner, self.dots = (
            posterior,
            posterior.grid.inner,
            posterior.grid.dots,
        )

    def describe(self, ensemble: Ensemble) -> tuple[Columns, Columns, Columns]:
        centred = ensemble.points - ensemble.points.mean(axis=0)
        return centred, centred, ensemble.gradients - self._posterior.precision(ensemble.points)

    def project(self, vectors: Columns) -> Columns:
        return vectors

    lift = project

    def norms(self, rows: Columns) -> Array:
        return np.sqrt(self.dots(rows, rows))
