"""A `hippylibX.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...common import Array, InputError
from ...model import noise_laws
from ...model.protocol import Prior, Rung, Target
from ...parallel.lifetimes import hold_while_used
from ..pde.adapter import MODEL_METHODS, STATE
from ..pde.comparison import attempted
from ..pde.factors import multiply_rows
from ..pde.in_place import noting
from ..pde.likelihood import PdeLikelihood, PointObservations
from ..pde.numbering import whole
from ..pde.own import OwnSolves, StateSlopes
from ..pde.routes import PROBE_SIZE, overridden
from ..pde.solves import SolverSolves, Solves
from .adapter import DolfinxAdapter
from .coarse.model import coarse_levels
from .guard import repaired
from .points import check_observers, point_noise
from .prior import HippylibxPrior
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
    _adapter: DolfinxAdapter

    def __init__(self, model: Any, space: DolfinxSpace, prior: Prior, accelerate: bool) -> None:
        adapter = DolfinxAdapter(model, space.mesh_comm)
        if adapter.is_stock(("cost",)):
            self._noise = point_noise(model.misfit)
        if (noise := self._noise) is not None:
            count = self.n_observations = len(noise.data)
            self.noise_law = noise_laws.gaussian(count)
            self.log_normaliser = noise_laws.gaussian_normaliser(count, noise.scales)
            if adapter.is_stock(MODEL_METHODS):
                self.observations = PointObservations(self, noise)
        super().__init__(adapter, space, prior, accelerate)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        def with_repaired_solves(parameter: Any) -> Any:
            with repaired():
                return quantity(parameter)

        return with_repaired_solves if callable(quantity) else quantity

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves, str]:
        if overridden(self._adapter):
            self._solve_once()
        return super()._choose_solves(for_quantity)

    def _solve_once(self) -> None:
        """Refuse a nonlinear problem whose idle stock solve is called where no repair reaches."""
        adapter, problem, own = self._adapter, self._adapter.problem, OwnSolves(self._adapter)
        point = owned(self._model.prior.mean) - PROBE_SIZE * self._start_up_draw()
        with adapter.guarded(), noting(adapter, [problem]) as calls:
            found = attempted(lambda at: (0.0, owned(own.solve(at)[STATE]).any()), point)
        if found is None:
            adapter.forget_failure(problem)
        is_idle = (
            adapter.class_of(problem) and not problem.is_fwd_linear and id(problem) not in calls
        )
        if is_idle and found and not any(self._comm.allgather(found[1])):
            raise InputError(
                "the problem's solveFwd leaves the state at zero. With is_fwd_linear=False, "
                "hIPPYlibX's own does nothing, and one that is kept in a variable cannot be "
                "repaired: call it by super() in a subclass, or solve the equations there."
            )

    def _predictions(self, state: Any) -> Array:
        return whole(self._comm, multiply_rows(self._model.misfit.B, owned(state)[None])[0])

    def _prediction_slopes(self, weights: Array) -> StateSlopes:
        observe, slopes = self._model.misfit.B, self._model.generate_vector(STATE)
        mine = weights[:, slice(*observe.getOwnershipRange())]
        return lambda row: fill(slopes, multiply_rows(observe, mine[[row]], transpose=True)[0])

    def _rungs(self, solves: SolverSolves) -> list[Rung]:
        return coarse_levels(self._model, solves, self._prior, self._noise)
