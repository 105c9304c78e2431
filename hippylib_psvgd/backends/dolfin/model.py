"""A `hippylib.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

from hippylib import STATE

from ...common import Array
from ...model.observations import MisfitMap, with_mapped_parts
from ...model.protocol import Prior, Rung, Target
from ...parallel.lifetimes import hold_while_used
from ..pde.adapter import MODEL_METHODS
from ..pde.comparison import Comparison
from ..pde.in_place import InPlaceSolves
from ..pde.likelihood import PdeLikelihood, PointObservations
from ..pde.own import OwnSolves, StateSlopes
from ..pde.routes import ACCELERATED, PROBE_SIZE, overridden
from ..pde.solves import SolverSolves, Solves
from .accelerated.problem import TunedProblem, solver_of
from .adapter import DolfinAdapter
from .coarse.model import coarse_levels
from .guard import compiling_on
from .krylov import confine_preconditioners
from .misfit import MappedMisfit, add_prediction_slopes, count_observations, count_points
from .noise import log_normaliser, noise_law, point_noise, predictions
from .points import check_observations
from .prior import HippylibPrior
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
        adapter = DolfinAdapter(model, space.mesh_comm)
        parts = getattr(getattr(model, "misfit", None), "misfits", None)
        if isinstance(parts, (list, tuple)):
            self.part_sizes = [count_observations(part) for part in parts]
        if adapter.is_stock(("cost",)):
            self._noise = point_noise(stated.misfit)
            self.noise_law = noise_law(model.misfit)
            self.n_observations = count_observations(model.misfit)
            self.log_normaliser = log_normaliser(model.misfit)
        if self._noise is not None and adapter.is_stock(MODEL_METHODS):
            self.observations = PointObservations(self, self._noise)
            if maps:
                sizes = [*map(count_points, stated.misfit.misfits)]
                self.observations.law = with_mapped_parts(self._noise, sizes, maps)
        super().__init__(adapter, space, prior, accelerate)

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves, str]:
        """A `TunedProblem` has its solver; for a quantity it is read anew, as a stock one is."""
        adapter = self._adapter
        if isinstance(adapter.problem, TunedProblem) and overridden(adapter) is None:
            with adapter.guarded():
                solver = solver_of(adapter.problem, reread=for_quantity)
                solves = SolverSolves(adapter, solver, OwnSolves(adapter))
            return solves, f"{ACCELERATED} ({solver.method})"
        return super()._choose_solves(for_quantity)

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
        solves = self._solves.route.solves if isinstance(self._solves, Comparison) else None
        if isinstance(solves, InPlaceSolves) and self.observations is not None:
            with self._adapter.guarded(), self._surviving():
                probe = self._model.prior.mean.get_local() + PROBE_SIZE * self._start_up_draw()
                solvers = solves.side_by_side(probe)
                spaces = {tuple(each.id() for each in one.equations.spaces) for one in solvers}
                if len(spaces) == 1:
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
                solves.solve_with_spot_checks if isinstance(solves, Comparison) else solves.solve
            )

            def function(parameter: Any) -> Any:
                with self._adapter.guarded():
                    x = solve(parameter.get_local())
                return quantity.eval(x)

        def on_this_mesh(parameter: Any) -> Any:
            with compiling_on(self._comm):
                return function(parameter)

        return on_this_mesh if callable(function) else quantity
