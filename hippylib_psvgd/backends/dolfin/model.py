"""A `hippylib.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import hippylib as hp
import numpy as np
from hippylib import STATE

from ...common import Array, random_stream
from ...parallel.lifetimes import hold_while_used
from ...targets.acceleration import BY_DIFFERENCES, Acceleration
from ...targets.observations import Observations, PointNoise
from ...targets.protocol import CannotCoarsen, Likelihood, MisfitMap, Prior, Rung, Target
from .coarse.model import coarse_levels
from .comparison import ComparedSolves
from .guard import compiling_on, forget_failure, guarded, is_failed_solve
from .hessian import has_incremental_solves
from .krylov import confine_preconditioners
from .misfit import MappedMisfit, add_prediction_slopes, count_observations
from .noise import log_normaliser, noise_law, point_noise, predictions
from .own import MODEL_METHODS
from .prior import HippylibPrior, overrides
from .routes import choose_solves
from .solves import AcceleratedSolves, Solves
from .space import DolfinSpace

_LARGE = 1000
"""With fewer parameters, nobody need be told why there are no coarse levels."""


class HippylibTarget(Target):
    def __init__(self, model: Any, accelerate: bool) -> None:
        self._model = model
        space = DolfinSpace(model)
        confine_preconditioners(model, space.mesh_comm)
        prior = HippylibPrior(model.prior, space, accelerate)
        likelihood = HippylibLikelihood(model, space, prior, accelerate)
        super().__init__(likelihood, prior, space, f"{likelihood.description}; {prior.description}")

    def with_mapped_parts(self, maps: Sequence[MisfitMap | None], accelerate: bool) -> Target:
        # The adjoint's right-hand side must weigh the parts, so the maps go into the misfit.
        model = copy.copy(self._model)
        model.misfit = copy.copy(model.misfit)
        model.misfit.misfits = [
            part if each is None else MappedMisfit(part, each)
            for part, each in zip(model.misfit.misfits, maps, strict=True)
        ]
        return HippylibTarget(model, accelerate)


class HippylibLikelihood(Likelihood):
    def __init__(self, model: Any, space: DolfinSpace, prior: Prior, accelerate: bool) -> None:
        self._model, self._space, self._prior, self._accelerate = model, space, prior, accelerate
        self._comm = space.mesh_comm
        hold_while_used(model, self, self._comm)
        parts = getattr(getattr(model, "misfit", None), "misfits", None)
        if isinstance(parts, (list, tuple)):
            self.part_sizes = [count_observations(part) for part in parts]
        self._noise: PointNoise | None = None
        if not overrides(model, hp.Model, ("cost",)):
            self._noise = point_noise(model.misfit)
            self.noise_law = noise_law(model.misfit)
            self.n_observations = count_observations(model.misfit)
            self.log_normaliser = log_normaliser(model.misfit)
        if self._noise is not None and not overrides(model, hp.Model, MODEL_METHODS):
            self.observations = _Points(self, self._noise)
        self.has_curvature = has_incremental_solves(model)
        self.acceleration = self._acceleration = Acceleration()
        self._solves, self.description = self._choose_solves()
        if isinstance(self._solves, ComparedSolves):
            self._acceleration.description = self.description
        self.batched = self._accelerated is not None and self._accelerated.has_lanes
        if not self.has_curvature:
            self.description += f"; {BY_DIFFERENCES} (the model has no Hessian actions)"

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves, str]:
        def draw() -> Array:
            return self._space.to_dolfin(self._prior.draw([random_stream(0, "start-up check")])[0])

        with guarded(self._model, self._comm):
            return choose_solves(
                self._model, self._comm, self._accelerate, draw, self._acceleration, for_quantity
            )

    @property
    def _accelerated(self) -> AcceleratedSolves | None:
        solves = self._solves
        solves = solves.route.solves if isinstance(solves, ComparedSolves) else solves
        return solves if isinstance(solves, AcceleratedSolves) else None

    def coarse_levels(self) -> list[Rung]:
        if not self._accelerate:
            return []
        if (solves := self._accelerated) is None:
            if self._space.dimension < _LARGE:
                return []
            raise CannotCoarsen("it is not one variational problem with accelerated solves")
        with guarded(self._model, self._comm):
            return coarse_levels(self._model, solves.solver, self._prior, self._noise)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        parameters, record = self._space.to_dolfin(points), self._acceleration
        costs, gradients = np.full(len(points), np.nan), np.zeros(points.shape)
        with guarded(self._model, self._comm):
            if self.batched and len(points) > 1 and not (record.compares or record.differs):
                assert self._accelerated is not None
                with self._surviving():
                    costs, gradients = self._accelerated.costs_and_gradients(parameters)
            # The model's own solves have the last word on a failure.
            for i in np.flatnonzero(~np.isfinite(costs + gradients.sum(axis=1))):
                costs[i], gradients[i] = np.nan, 0.0
                with self._surviving():
                    costs[i], gradients[i] = self._solves.cost_and_gradient(parameters[i])
        return -costs, -self._space.from_dolfin(gradients)

    def curvature(self, point: Array, directions: Array) -> Array:
        """Apply the misfit's Gauss-Newton Hessian at `point` to each row; NaN marks a failure."""
        rows = self._space.to_dolfin(directions)
        with guarded(self._model, self._comm):
            try:
                actions = self._solves.curvature(self._space.to_dolfin(point), rows)
            except Exception as error:  # Incremental solves are optional, so a fault is survived.
                if self.has_curvature:
                    self._acceleration.hessian_fault = f"raised {type(error).__name__}"
                forget_failure(getattr(self._model, "problem", None))
                return np.full(directions.shape, np.nan)
        if not np.isfinite(actions).all():
            self._acceleration.hessian_fault = "were not finite"
        return self._space.from_dolfin(actions)

    def residuals(self, point: Array) -> Array | None:
        """Return every observation's (prediction - datum) / deviation; NaN for a failed solve."""
        if self._noise is None:
            return None
        with guarded(self._model, self._comm), self._surviving():
            x = self._solves.solve(self._space.to_dolfin(point))
            return self._noise.residuals(predictions(self._model.misfit, x[STATE]))
        return np.full(len(self._noise.data), np.nan)

    def pull_back(self, point: Array, weights: Array) -> Array:
        """Return the gradient of each row of `weights` times the predictions."""
        slopes = self._model.generate_vector(STATE)

        def slopes_of(row: int) -> Any:
            slopes.zero()
            add_prediction_slopes(self._model.misfit, weights[row], slopes)
            return slopes

        with guarded(self._model, self._comm), self._surviving():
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
            forget_failure(getattr(self._model, "problem", None))

    def is_quantity(self, candidate: Any) -> bool:
        return callable(getattr(candidate, "reduced_eval", candidate)) or hasattr(candidate, "eval")

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        function = getattr(quantity, "reduced_eval", quantity)
        if not callable(function) and hasattr(quantity, "eval"):
            # The user may have changed a source or a boundary value, to make a prediction.
            solves = self._choose_solves(for_quantity=True)[0]
            solve = (
                solves.solve_with_spot_checks
                if isinstance(solves, ComparedSolves)
                else solves.solve
            )

            def function(parameter: Any) -> Any:
                with guarded(self._model, self._comm):
                    x = solve(parameter.get_local())
                return quantity.eval(x)

        def on_this_mesh(parameter: Any) -> Any:
            with compiling_on(self._comm):
                return function(parameter)

        return on_this_mesh if callable(function) else quantity


class _Points(Observations):
    def __init__(self, likelihood: HippylibLikelihood, noise: PointNoise) -> None:
        self._likelihood, self._noise = likelihood, noise
        self.data, self.law = noise.keys(), noise

    def residuals(self, points: Array) -> Array:
        return np.reshape([*map(self._likelihood.residuals, points)], (-1, len(self.data)))

    def pull_back(self, point: Array, weights: Array) -> Array:
        # Only the gamma law's slopes depend on the residuals.
        at = self.residuals(point[None]) if self._noise.shapes.any() else 0 * self.data
        return self._likelihood.pull_back(point, weights * self._noise.slopes(at))
