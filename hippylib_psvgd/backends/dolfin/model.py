"""A `hippylib.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import hippylib as hp
import numpy as np
from hippylib import STATE

from ...common import Array, random_stream
from ...targets.acceleration import BY_DIFFERENCES, Acceleration
from ...targets.noise_laws import CONTINUOUS
from ...targets.protocol import Likelihood, MisfitMap, Prior, Target
from .comparison import ComparedSolves
from .guard import compiling_on, forget_failure, guarded, is_failed_solve
from .hessian import has_incremental_solves
from .misfit import MappedMisfit, add_residual_slopes, count_observations, standardised_data
from .noise import log_normaliser, noise_law, standardised_residuals
from .own import MODEL_METHODS
from .prior import HippylibPrior, overrides
from .routes import choose_solves
from .solves import Solves
from .space import DolfinSpace


class HippylibTarget(Target):
    def __init__(self, model: Any, accelerate: bool) -> None:
        self._model = model
        space = DolfinSpace(model)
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
        parts = getattr(getattr(model, "misfit", None), "misfits", None)
        if isinstance(parts, (list, tuple)):
            self.part_sizes = [count_observations(part) for part in parts]
        if not overrides(model, hp.Model, ("cost",)):
            self.noise_law = noise_law(model.misfit)
            self.n_observations = count_observations(model.misfit)
            self.log_normaliser = log_normaliser(model.misfit)
        if self.n_observations and not overrides(model, hp.Model, MODEL_METHODS):
            self.observed = standardised_data(model.misfit, self._comm)
        self.has_curvature = has_incremental_solves(model)
        self.acceleration = self._acceleration = Acceleration()
        self._solves, self.description = self._choose_solves()
        if isinstance(self._solves, ComparedSolves):
            self._acceleration.description = self.description
        if not self.has_curvature:
            self.description += f"; {BY_DIFFERENCES} (the model has no Hessian actions)"

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves, str]:
        def draw() -> Array:
            return self._space.to_dolfin(self._prior.draw([random_stream(0, "start-up check")])[0])

        with guarded(self._model, self._comm):
            return choose_solves(
                self._model, self._comm, self._accelerate, draw, self._acceleration, for_quantity
            )

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        log_likelihood, gradients = np.full(len(points), np.nan), np.zeros(points.shape)
        with guarded(self._model, self._comm):
            for i, point in enumerate(points):
                try:
                    cost, gradient = self._solves.cost_and_gradient(self._space.to_dolfin(point))
                    log_likelihood[i], gradients[i] = -cost, -self._space.from_dolfin(gradient)
                except Exception as error:
                    self._survive(error)
        return log_likelihood, gradients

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
        if self.noise_law is None or CONTINUOUS in self.noise_law.kinds:
            return None
        with guarded(self._model, self._comm):
            try:
                x = self._solves.solve(self._space.to_dolfin(point))
            except Exception as error:
                self._survive(error)
                return np.full(self.noise_law.n_observations, np.nan)
        return standardised_residuals(self._model.misfit, x[STATE])

    def pull_back(self, point: Array, weights: Array) -> Array:
        gradients = np.full((len(weights), len(point)), np.nan)
        parameter, slopes = self._space.to_dolfin(point), self._spare_state
        with guarded(self._model, self._comm):
            try:
                for row, gradient in zip(weights, gradients, strict=True):
                    slopes.zero()
                    add_residual_slopes(self._model.misfit, row, slopes)
                    gradient[:] = self._space.from_dolfin(self._solves.pull_back(parameter, slopes))
            except Exception as error:
                self._survive(error)
        return gradients

    @cached_property
    def _spare_state(self) -> Any:
        return self._model.generate_vector(STATE)

    def _survive(self, error: Exception) -> None:
        """Get ready for the next solve after a failed one; raise any other error."""
        if not is_failed_solve(error):
            raise error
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
