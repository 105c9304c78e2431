"""The paper's flow: a radial kernel, in a subspace that is built anew or in the full space."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ..estimate.moments import Moments
from ..kernels import stein_direction
from ..posterior import Ensemble, Posterior
from ..state import Outcome, Report, Settings, snapshot
from ..subspace.informed import Subspace, eigensolver_for, informed_subspace


@dataclass(frozen=True)
class RadialFlow:
    subspace: Subspace | None
    """None for SVGD, and before the first basis."""
    step_sizes: Array
    moves: Columns
    """Each particle's last move. Like `directions`, it is kept in the full space, so that it
    holds when the basis changes."""
    directions: Columns
    cycle_moves: Array
    """How far the coefficients have come since the basis was built."""
    age: int = 0
    """Iterations on this basis; zero when a new one is due."""
    is_settled: bool = False

    @classmethod
    def start(cls, ensemble: Ensemble) -> RadialFlow:
        zeros = np.zeros_like(ensemble.points)
        return cls(None, np.zeros(len(ensemble)), zeros, zeros, np.zeros(0))

    def projected(
        self, posterior: Posterior, settings: Settings, ensemble: Ensemble, iteration: int
    ) -> RadialFlow:
        if settings.method == "svgd" or self.age:
            return self
        gradients, n = ensemble.gradients, len(ensemble)
        preconditioned, solver = posterior.covariance(gradients), eigensolver_for(posterior)
        with posterior.timed("subspace"):
            subspace = informed_subspace(
                posterior, gradients, preconditioned, settings.rank_tolerance, n, solver
            )
        return replace(self, subspace=subspace, cycle_moves=np.zeros((n, subspace.rank)))

    def moved(
        self, posterior: Posterior, settings: Settings, ensemble: Ensemble, iteration: int
    ) -> tuple[RadialFlow, Columns]:
        assert settings.kernel is not None
        space = self._space(posterior)
        with posterior.timed("kernel"):
            points, weighted, scores = space.describe(ensemble)
            gram = space.inner(points, weighted)
            direction = stein_direction(settings.kernel, gram, weighted, scores)
        with posterior.timed("update"):
            sizes, directions = self._step_sizes(space, points, direction), space.lift(direction)
            moves = sizes[:, None] * directions
        flow = replace(self, step_sizes=sizes, moves=moves, directions=directions)
        return flow, ensemble.points + moves

    def reviewed(
        self, posterior: Posterior, settings: Settings, before: Ensemble, after: Ensemble
    ) -> tuple[RadialFlow, Ensemble, Report]:
        """Shorten the steps that met a failed solve, and apply the paper's two stopping rules."""
        space, failed, cycle_moves = self._space(posterior), after.failed, self.cycle_moves
        sizes, moves = self.step_sizes / np.where(failed, 8, 1), self.moves * ~failed[:, None]
        move = space.project(moves)
        report: Report = {"step_norm": float(space.norms(move).mean())}
        settled = report["step_norm"] <= settings.step_tolerance and not failed.any()
        age = 0 if settled or self.age + 1 == settings.rebuild_every else self.age + 1
        if (subspace := self.subspace) is not None:
            cycle_moves = cycle_moves + move
            settled = age == 0 and space.norms(cycle_moves).mean() <= settings.cycle_tolerance
            report["rank"] = subspace.rank
            if self.age == 0:
                report["eigenvalues"] = subspace.eigenvalues[: subspace.rank + 1].tolist()
        flow = RadialFlow(subspace, sizes, moves, self.directions, cycle_moves, age, bool(settled))
        return flow, after, report

    def _space(self, posterior: Posterior) -> _FullSpace | _Projected:
        subspace = self.subspace
        return _FullSpace(posterior) if subspace is None else _Projected(posterior, subspace)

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

    def outcome(self, posterior: Posterior, settings: Settings, ensemble: Ensemble) -> Outcome:
        """Return the particles' own moments, as the paper does; control variates judge them."""
        outcome = snapshot(posterior, settings, ensemble)
        values = posterior.in_user_variables(ensemble.points)
        mean, variance = values.mean(axis=0), values.var(axis=0, ddof=1)
        moments = Moments(mean, variance, 0 * mean, 0 * mean).judged_by(outcome.moments)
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
