"""A finite element model's likelihood, through whichever solves its back end has chosen."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...common import Array, random_stream
from ...model.acceleration import BY_DIFFERENCES, Acceleration
from ...model.failures import forget_failures, note_failure
from ...model.observations import Observations, PointNoise
from ...model.protocol import CannotCoarsen, Likelihood, Prior, Rung
from .adapter import STATE, Adapter
from .comparison import Comparison
from .failures import is_failed_solve
from .own import StateSlopes
from .routes import choose_solves
from .solves import SolverSolves, Solves
from .space import MeshSpace

_LARGE = 1000
"""With fewer parameters, nobody need be told why there are no coarse levels."""


class PdeLikelihood(Likelihood):
    """A back end declares its abilities first, and then calls this constructor."""

    _noise: PointNoise | None = None

    def __init__(self, adapter: Adapter, space: MeshSpace, prior: Prior, accelerate: bool) -> None:
        self._adapter, self._model, self._comm = adapter, adapter.model, adapter.comm
        self._space, self._prior, self._accelerate = space, prior, accelerate
        self.acceleration = record = self._acceleration = Acceleration()
        self._solves, self.description = self._choose_solves()
        if isinstance(self._solves, Comparison):
            record.description = self.description
        if (solves := self._accelerated) is not None:
            self.batched, record.makes_hessian = solves.has_lanes, solves.makes_hessian
        self.has_curvature = adapter.has_incremental_solves()
        if not self.has_curvature:
            self.description += f"; {BY_DIFFERENCES} (the model has no Hessian actions)"

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves, str]:
        draw, record = self._start_up_draw, self._acceleration
        with self._adapter.guarded():
            return choose_solves(self._adapter, self._accelerate, draw, record, for_quantity)

    def _forget_failure(self) -> None:
        self._adapter.forget_failure(self._adapter.problem)

    @abstractmethod
    def _predictions(self, state: Any) -> Array:
        """Return what a state gives at all the misfit's points, whole."""

    @abstractmethod
    def _prediction_slopes(self, weights: Array) -> StateSlopes:
        """Return the derivatives by the state of each row of `weights` times the predictions."""

    @abstractmethod
    def _rungs(self, solves: SolverSolves) -> list[Rung]: ...

    def _start_up_draw(self) -> Array:
        return self._space.to_dolfin(self._prior.draw([random_stream(0, "start-up check")])[0])

    @property
    def _accelerated(self) -> SolverSolves | None:
        solves = self._solves
        solves = solves.route.solves if isinstance(solves, Comparison) else solves
        return solves if isinstance(solves, SolverSolves) else None

    def coarse_levels(self) -> list[Rung]:
        if not self._accelerate:
            return []
        if (solves := self._accelerated) is None:
            if self._space.dimension < _LARGE:
                return []
            raise CannotCoarsen("it is not one variational problem with accelerated solves")
        with self._adapter.guarded():
            return self._rungs(solves)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        parameters, record = self._space.to_dolfin(points), self._acceleration
        costs, gradients = np.full(len(points), np.nan), np.zeros(points.shape)
        with self._adapter.guarded():
            if self.batched and len(points) > 1 and not (record.compares or record.differs):
                assert self._accelerated is not None
                with self._surviving():
                    costs, gradients = self._accelerated.costs_and_gradients(parameters)
                forget_failures()
            # The model's own solves have the last word on a failure.
            for i in np.flatnonzero(~np.isfinite(costs + gradients.sum(axis=1))):
                costs[i], gradients[i] = np.nan, 0.0
                with self._surviving():
                    costs[i], gradients[i] = self._solves.cost_and_gradient(parameters[i])
        return -costs, -self._space.from_dolfin(gradients)

    def curvature(self, point: Array, directions: Array) -> Array:
        """Apply the misfit's Gauss-Newton Hessian at `point` to each row; NaN marks a failure."""
        rows = self._space.to_dolfin(directions)
        with self._adapter.guarded():
            try:
                actions = self._solves.curvature(self._space.to_dolfin(point), rows)
            except Exception as error:  # Incremental solves are optional, so a fault is survived.
                if self.has_curvature:
                    self._acceleration.hessian_fault = f"raised {type(error).__name__}"
                self._forget_failure()
                return np.full(directions.shape, np.nan)
        if not np.isfinite(actions).all():
            self._acceleration.hessian_fault = "were not finite"
        return self._space.from_dolfin(actions)

    def residuals(self, point: Array) -> Array | None:
        """Return every observation's (prediction - datum) / deviation; NaN for a failed solve."""
        if self._noise is None:
            return None
        with self._adapter.guarded(), self._surviving():
            x = self._solves.solve(self._space.to_dolfin(point))
            return self._noise.residuals(self._predictions(x[STATE]))
        return np.full(len(self._noise.data), np.nan)

    def pull_back(self, point: Array, weights: Array) -> Array:
        """Return the gradient of each row of `weights` times the predictions."""
        slopes_of = self._prediction_slopes(weights)
        with self._adapter.guarded(), self._surviving():
            found = self._solves.pull_back(self._space.to_dolfin(point), len(weights), slopes_of)
            return self._space.from_dolfin(found)
        return np.full((len(weights), len(point)), np.nan)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """Get ready for the next solve after a failed one; raise any other error."""
        try:
            yield
        except Exception as error:
            if not is_failed_solve(error):
                raise
            note_failure(error)
            self._forget_failure()


class PointObservations(Observations):
    def __init__(self, likelihood: PdeLikelihood, noise: PointNoise) -> None:
        self._likelihood, self._noise = likelihood, noise
        self.data, self.law = noise.keys(), noise

    def residuals(self, points: Array) -> Array:
        return np.reshape([*map(self._likelihood.residuals, points)], (-1, len(self.data)))

    def pull_back(self, point: Array, weights: Array) -> Array:
        # Only the gamma law's slopes depend on the residuals.
        at = self.residuals(point[None]) if self._noise.shapes.any() else 0 * self.data
        return self._likelihood.pull_back(point, weights * self._noise.slopes(at))
