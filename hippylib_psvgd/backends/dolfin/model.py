"""A `hippylib.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import hippylib as hp
from hippylib import STATE

from ...common import Array
from ...parallel.lifetimes import hold_while_used
from ...targets.observations import MisfitMap, with_mapped_parts
from ...targets.protocol import Prior, Rung, Target
from ..pde.likelihood import PdeLikelihood, PointObservations
from ..pde.solves import SolverSolves, Solves, StateSlopes
from .coarse.model import coarse_levels
from .comparison import ComparedSolves
from .guard import compiling_on, forget_failure, guarded
from .hessian import has_incremental_solves
from .in_place import InPlaceSolves
from .krylov import confine_preconditioners
from .misfit import MappedMisfit, add_prediction_slopes, count_observations, count_points
from .noise import log_normaliser, noise_law, point_noise, predictions
from .own import MODEL_METHODS
from .points import check_observations
from .prior import HippylibPrior, overrides
from .routes import PROBE_SIZE, choose_solves
from .space import DolfinSpace


class HippylibTarget(Target):
    def __init__(self, model: Any, accelerate: bool, maps: Sequence[MisfitMap | None] = ()) -> None:
        self._model = model
        check_observations(model)
        space = DolfinSpace(model)
        confine_preconditioners(model, space.mesh_comm)
        prior = HippylibPrior(model.prior, space, accelerate)
        likelihood = HippylibLikelihood(model, space, prior, accelerate, maps)
        super().__init__(likelihood, prior, space, f"{likelihood.description}; {prior.description}")

    def with_mapped_parts(self, maps: Sequence[MisfitMap | None], accelerate: bool) -> Target:
        return HippylibTarget(self._model, accelerate, maps)


def _with_mapped_misfits(stated: Any, maps: Sequence[MisfitMap | None]) -> Any:
    """The adjoint's right-hand side must weigh the parts, so the maps go into the misfit."""
    model = copy.copy(stated)
    model.misfit = copy.copy(stated.misfit)
    model.misfit.misfits = [
        part if each is None else MappedMisfit(part, each)
        for part, each in zip(stated.misfit.misfits, maps, strict=True)
    ]
    return model


class HippylibLikelihood(PdeLikelihood):
    def __init__(
        self,
        stated: Any,
        space: DolfinSpace,
        prior: Prior,
        accelerate: bool,
        maps: Sequence[MisfitMap | None] = (),
    ) -> None:
        """The residuals, and so the coarse levels, are those of the `stated` model."""
        self._stated, model = stated, _with_mapped_misfits(stated, maps) if maps else stated
        hold_while_used(model, self, space.mesh_comm)
        parts = getattr(getattr(model, "misfit", None), "misfits", None)
        if isinstance(parts, (list, tuple)):
            self.part_sizes = [count_observations(part) for part in parts]
        if not overrides(model, hp.Model, ("cost",)):
            self._noise = point_noise(stated.misfit)
            self.noise_law = noise_law(model.misfit)
            self.n_observations = count_observations(model.misfit)
            self.log_normaliser = log_normaliser(model.misfit)
        if self._noise is not None and not overrides(model, hp.Model, MODEL_METHODS):
            self.observations = PointObservations(self, self._noise)
            if maps:
                sizes = [*map(count_points, stated.misfit.misfits)]
                self.observations.law = with_mapped_parts(self._noise, sizes, maps)
        self.has_curvature = has_incremental_solves(model)
        super().__init__(model, space, prior, accelerate)
        self._acceleration.makes_hessian = bool(
            self._accelerated and self._accelerated.makes_hessian
        )

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves, str]:
        draw, record = self._start_up_draw, self._acceleration
        with self._guarded():
            return choose_solves(
                self._model, self._comm, self._accelerate, draw, record, for_quantity
            )

    def _guarded(self) -> AbstractContextManager[None]:
        return guarded(self._model, self._comm)

    def _forget_failure(self) -> None:
        forget_failure(getattr(self._model, "problem", None))

    def _predictions(self, state: Any) -> Array:
        return predictions(self._stated.misfit, state)

    def _prediction_slopes(self, weights: Array) -> StateSlopes:
        slopes = self._model.generate_vector(STATE)

        def slopes_of(row: int) -> Any:
            slopes.zero()
            add_prediction_slopes(self._stated.misfit, weights[row], slopes)
            return slopes

        return slopes_of

    def _rungs(self, solves: SolverSolves) -> list[Rung]:
        return coarse_levels(self._stated, [solves.solver], self._prior, self._noise)

    def coarse_levels(self) -> list[Rung]:
        solves = self._solves.route.solves if isinstance(self._solves, ComparedSolves) else None
        if isinstance(solves, InPlaceSolves) and self.observations is not None:
            with self._guarded(), self._surviving():
                probe = self._model.prior.mean.get_local() + PROBE_SIZE * self._start_up_draw()
                if solvers := solves.side_by_side(probe):
                    return coarse_levels(self._stated, solvers, self._prior, self._noise)
        return super().coarse_levels()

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
