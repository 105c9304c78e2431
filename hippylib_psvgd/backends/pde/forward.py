"""A finite element model's forward map, through the quickest solves that give its own results."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from ...common import Array, random_stream
from ...model.acceleration import BY_DIFFERENCES, Acceleration
from ...model.failures import note_failure
from ...model.forward import CannotCoarsen, Forward, Level, Slopes, Weights
from ...model.problem import Problem
from ...model.transform import Transform
from .accelerated.equations import Equations
from .accelerated.sharing import share_factors
from .adapter import STATE, Adapter
from .coarse.levels import coarse_levels, has_room, optional
from .comparison import Comparison
from .failures import is_failed_solve
from .in_place import InPlaceSolves
from .observer import Observer
from .own import OwnSolves, Solves
from .points import AtPoints, also_observing, observing
from .prior import MeshPrior
from .routes import PROBE_SIZE, choose_solves, overridden
from .solves import SolverSolves
from .space import MeshSpace

_LARGE = 1000
"""With fewer parameters, nobody need be told why there are no coarse levels."""

_Answer = TypeVar("_Answer")


class PdeForward(Forward):
    acceleration: Acceleration

    def __init__(
        self, adapter: Adapter, space: MeshSpace, prior: MeshPrior, accelerate: bool
    ) -> None:
        self._adapter, self._space, self._prior = adapter, space, prior
        self._accelerate, self.acceleration = accelerate, Acceleration()
        if adapter.misfit_parts and overridden(adapter) and not self._follows_its_misfit():
            adapter.take_cost_as_a_whole()
        if (given := getattr(adapter.model, "_as_given", None)) and len(given[0]) == len(
            adapter.noise
        ):
            self.as_given = given
        self._take_solves()
        if isinstance(self._solves, Comparison):
            self.acceleration.descriptions = [self._description]
        if isinstance(self._quickest, SolverSolves):
            self.acceleration.makes_hessian = self._quickest.makes_hessian
        self.batched, self.has_curvature = bool(self._lanes), adapter.has_incremental_solves()
        self.width = self._lanes.width if self._lanes else 1
        if not self.has_curvature:
            self._description += f"; {BY_DIFFERENCES} (the model has no Hessian actions)"

    def _take_solves(self) -> None:
        """Accelerate the model as it is now."""
        solves, self._description = self._choose_solves()
        quickest = solves.route.solves if isinstance(solves, Comparison) else solves
        self._solves, self._quickest = solves, quickest
        self._lanes = quickest.in_lanes() if isinstance(quickest, SolverSolves) else None

    def problem(self) -> Problem:
        description = f"{self._description}; {self._prior.description}"
        parts = self._prior, Transform(), self, self._adapter.noise
        return Problem(self._space, *parts, description)

    def predict(self, parameters: Array) -> Array:
        local, size = self._compared(parameters), len(self._adapter.noise)
        return self._rows(
            (len(local), size),
            lambda lanes: lanes.predict(local),
            lambda i, solves: solves.observed(local[i])[0][0],
        )

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        local = self._compared(parameters)

        def one(i: int, solves: Solves) -> Array:
            return solves.gradient(local[i], partial(slopes_of, slice(i, i + 1)))

        found = self._rows(local.shape, lambda lanes: lanes.gradients(local, slopes_of), one)
        return self._space.from_dolfin(found)

    def _compared(self, parameters: Array) -> Array:
        """Return them in FEniCS's order, after any comparison of the solves that is asked for."""
        local = self._space.to_dolfin(parameters)
        if self.acceleration.compares and isinstance(self._solves, Comparison):
            with self._adapter.guarded():
                for parameter in local:
                    self._solves.compare(parameter)
        return local

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        local = self._space.to_dolfin(parameter)
        with self._adapter.guarded(), self._surviving():
            found = self._ask(lambda each: each.pull_back(local, weights))
            for row in found:  # In place, since a Jacobian is large.
                row[:] = self._space.from_dolfin(row)
            return found
        return np.full((len(weights), len(parameter)), np.nan)

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        local, rows = map(self._space.to_dolfin, (parameter, directions))
        with self._adapter.guarded():
            try:
                actions = self._ask(lambda solves: solves.curvature(local, rows, weights_of))
            except Exception as error:  # Incremental solves are optional, so a fault is survived.
                if self.has_curvature:
                    self.acceleration.hessian_fault = f"raised {type(error).__name__}"
                self._adapter.forget_failure(self._adapter.problem)
                return np.full(directions.shape, np.nan)
        if not np.isfinite(actions).all():
            self.acceleration.hessian_fault = "were not finite"
        return self._space.from_dolfin(actions)

    def at_points(self, points: Array) -> AtPoints:
        adapter = observing(self._adapter, points)
        observer = Observer.of(adapter)

        @cache
        def current() -> PdeForward:
            """The user may have changed a source or a boundary value, to make a prediction."""
            (view := copy.copy(self))._take_solves()
            view._adapter, view._lanes = adapter, view._lanes and view._lanes.observing(observer)
            return view

        def predict(parameters: Array) -> Array:
            def one(i: int, solves: Solves) -> Array:
                states = adapter.levels(solves.solve(local[i])[STATE])
                return observer(states[..., None], local[i : i + 1])[0][0]

            view, local = current(), self._space.to_dolfin(parameters)
            if isinstance(view._solves, Comparison):
                with adapter.guarded():
                    view._solves.spot_check(local[0])
            return view._rows((len(local), len(points)), lambda lanes: lanes.predict(local), one)

        return AtPoints(len(points), predict, lambda: current().coarse_levels())

    def also_predicting(self, quantity: Any) -> tuple[Forward, int] | None:
        if (found := also_observing(self._adapter, quantity)) is None:
            return None
        (adapter, place), other = found, copy.copy(self)
        PdeForward.__init__(other, adapter, self._space, self._prior, self._accelerate)
        other.has_curvature &= place == 0  # A QoI would be taken for a misfit, with its Hessian.
        return other, place

    def join(self, acceleration: Acceleration | None, offered: list[Any]) -> int:
        assert acceleration is not None
        self.acceleration = acceleration
        solvers = [self._quickest.solver] if isinstance(self._quickest, SolverSolves) else []
        if isinstance(self._solves, Comparison):
            self._solves.record, solvers = acceleration, [*self._solves.route.solvers]
        with self._adapter.guarded():
            return share_factors(solvers, offered)

    def levels_at_any_cost(self) -> list[Level]:
        return self.coarse_levels(must_pay=False)

    def coarse_levels(self, n_experiments: int = 1, must_pay: bool = True) -> list[Level]:
        if not self._accelerate:
            return []
        with self._adapter.guarded(), optional():
            if equations := self._equations():
                is_quick = type(self._quickest) in (SolverSolves, InPlaceSolves)
                return coarse_levels(self._adapter, equations, n_experiments, is_quick, must_pay)
        if self._space.dimension < _LARGE:
            return []
        if not self._adapter.misfit_parts:
            raise CannotCoarsen("its cost or its adjoint does not go by its misfit alone")
        raise CannotCoarsen("it holds no one variational problem of its parameter and its state")

    def _equations(self) -> list[Equations]:
        """Return the one set of equations, or one for each level of the state, or none.

        They need not be what the model solves: a level is corrected and weighed, or set aside.
        """
        adapter, quickest = self._adapter, self._quickest
        if isinstance(quickest, SolverSolves):
            return [quickest.solver.equations]
        if not (isinstance(quickest, OwnSolves) and adapter.misfit_parts):
            return []
        if isinstance(quickest, InPlaceSolves):
            with self._surviving():
                if solvers := quickest.side_by_side(self._near_the_mean()):
                    return [each.equations for each in solvers]
        held = [adapter.problem] if adapter.class_of(adapter.problem) else quickest.inner_problems
        if len(held) != 1 or not has_room(adapter, held[0].Vh[STATE]):
            return []
        found, state = adapter.equations(held[0]), adapter.model.generate_vector(STATE)
        n_levels = len(found.steps) + (found.initial_state is not None)
        ours = n_levels, len(found.state.values), len(found.parameter.values)
        fits = ours == (*adapter.levels(state).shape, len(self._space.indices))
        return [found] if all(adapter.comm.allgather(fits)) else []

    def _rows(
        self,
        shape: tuple[int, ...],
        together: Callable[[Forward], Array],
        one: Callable[[int, Solves], Array],
    ) -> Array:
        """Solve in lanes if possible. The model's own solves have the last word on a failure."""
        found = np.full(shape, np.nan)
        with self._adapter.guarded():
            if self._lanes and len(found) > 1 and not self.acceleration.differs:
                with self._surviving(is_final=False):
                    found = together(self._lanes)
            for i in np.flatnonzero(~np.isfinite(found.sum(axis=1)) | (shape[1] == 0)):
                found[i] = np.nan
                with self._surviving():
                    found[i] = self._ask(partial(one, i))
        return found

    def _ask(self, question: Callable[[Solves], _Answer]) -> _Answer:
        solves = self._solves
        return solves.answer(question) if isinstance(solves, Comparison) else question(solves)

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves | Comparison, str]:
        draw, record = self._start_up_draw, self.acceleration
        with self._adapter.guarded():
            return choose_solves(self._adapter, self._accelerate, draw, record, for_quantity)

    def _follows_its_misfit(self) -> bool:
        adapter = self._adapter
        if adapter.parts(adapter.model.generate_vector(STATE)) is None:
            return False
        with adapter.guarded(), self._surviving():
            return OwnSolves(adapter).follows_its_misfit(self._near_the_mean())
        return True

    def _near_the_mean(self) -> Array:
        return self._space.to_dolfin(self._prior.mean) + PROBE_SIZE * self._start_up_draw()

    def _start_up_draw(self) -> Array:
        return self._space.to_dolfin(self._prior.draw([random_stream(0, "start-up check")])[0])

    @contextmanager
    def _surviving(self, is_final: bool = True) -> Iterator[None]:
        """Get ready for the next solve after a failed one; raise any other error."""
        try:
            yield
        except Exception as error:
            if not is_failed_solve(error):
                raise
            if is_final:
                note_failure(error)
            self._adapter.forget_failure(self._adapter.problem)
