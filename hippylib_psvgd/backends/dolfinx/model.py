"""A `hippylibX.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from ...common import Array
from ...parallel.lifetimes import hold_while_used
from ...targets import noise_laws
from ...targets.protocol import Prior, Rung, Target
from ..pde.factors import multiply_rows
from ..pde.likelihood import PdeLikelihood, PointObservations
from ..pde.numbering import whole
from ..pde.solves import STATE, SolverSolves, Solves, StateSlopes
from . import stock
from .coarse.model import coarse_levels
from .guard import forget_failure, guarded, repaired
from .hessian import has_incremental_solves
from .points import check_observers, point_noise
from .prior import HippylibxPrior
from .routes import choose_solves
from .space import DolfinxSpace
from .vectors import fill, owned


class HippylibxTarget(Target):
    def __init__(self, model: Any, accelerate: bool) -> None:
        check_observers(model)
        space = DolfinxSpace(model)
        hold_while_used(model, space, space.mesh_comm)
        prior = HippylibxPrior(model.prior, space, accelerate)
        likelihood = HippylibxLikelihood(model, space, prior, accelerate)
        super().__init__(likelihood, prior, space, f"{likelihood.description}; {prior.description}")


class HippylibxLikelihood(PdeLikelihood):
    def __init__(self, model: Any, space: DolfinxSpace, prior: Prior, accelerate: bool) -> None:
        if stock.is_stock(model, stock.MODEL, ("cost",)):
            self._noise = point_noise(model.misfit)
        if (noise := self._noise) is not None:
            count = self.n_observations = len(noise.data)
            self.noise_law = noise_laws.gaussian(count)
            self.log_normaliser = noise_laws.gaussian_normaliser(count, noise.scales)
            if stock.is_stock(model, stock.MODEL, stock.MODEL_METHODS):
                self.observations = PointObservations(self, noise)
        self.has_curvature = has_incremental_solves(model)
        super().__init__(model, space, prior, accelerate)
        self._acceleration.makes_hessian = bool(
            self._accelerated and self._accelerated.makes_hessian
        )

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        def with_repaired_solves(parameter: Any) -> Any:
            with repaired():
                return quantity(parameter)

        return with_repaired_solves if callable(quantity) else quantity

    def _choose_solves(self) -> tuple[Solves, str]:
        far, record = self._start_up_draw(), self._acceleration
        with self._guarded():
            return choose_solves(self._model, self._comm, self._accelerate, far, record)

    def _guarded(self) -> AbstractContextManager[None]:
        return guarded(self._model, self._comm)

    def _forget_failure(self) -> None:
        forget_failure(getattr(self._model, "problem", None))

    def _predictions(self, state: Any) -> Array:
        return whole(self._comm, multiply_rows(self._model.misfit.B, owned(state)[None])[0])

    def _prediction_slopes(self, weights: Array) -> StateSlopes:
        observe, slopes = self._model.misfit.B, self._model.generate_vector(STATE)
        mine = weights[:, slice(*observe.getOwnershipRange())]
        return lambda row: fill(slopes, multiply_rows(observe, mine[[row]], transpose=True)[0])

    def _rungs(self, solves: SolverSolves) -> list[Rung]:
        return coarse_levels(self._model, solves, self._prior, self._noise)
