"""Gauss-Newton Hessian actions by a model's own incremental solves, or its misfit's own blocks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np

from ...common import Array
from .accelerated.equations import Equations
from .accelerated.forms import Form
from .adapter import ADJOINT, MODEL_HESSIAN_METHODS, PARAMETER, STATE, Adapter
from .misfits import Hessian, InterpolatedMisfit, Part
from .move import Move


def _reads_parameter(adapter: Adapter, misfit: Any, x: list[Any]) -> bool:
    """Say whether the misfit has a slope by the parameter. Only then are its other blocks used."""
    misfit.grad(PARAMETER, x, slope := adapter.model.generate_vector(PARAMETER))
    return any(adapter.comm.allgather(bool(adapter.values(slope).any())))


class OwnHessian:
    """The steps of `ReducedHessian`, with the misfit's blocks in the parameter that it leaves out.

    The linearisation lives in attributes of the user's objects. Ours are put there for the
    length of a call only, so a Hessian that the user has set up stays valid.
    """

    def __init__(self, adapter: Adapter) -> None:
        self._adapter, self._reads_parameter = adapter, False
        owners = (adapter.problem, adapter.model, getattr(adapter.model, "misfit", None))
        self._owners = [getattr(owner, "__dict__", {}) for owner in owners]
        self._ours: list[dict[str, Any]] = [{}, {}, {}]

    def linearise(self, x: list[Any]) -> None:
        adapter = self._adapter
        self._ours = [adapter.unlinearised(), {}, {}]
        with self._our_linearisation():
            adapter.model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
        # A Model with Hessian methods of its own may give its misfit another parameter.
        is_stock = adapter.is_stock(MODEL_HESSIAN_METHODS)
        self._reads_parameter = is_stock and _reads_parameter(adapter, adapter.model.misfit, x)

    def apply(self, directions: Array) -> Array:
        adapter, model, actions = self._adapter, self._adapter.model, np.empty(directions.shape)
        direction, action = map(model.generate_vector, (PARAMETER, PARAMETER))
        load, state, adjoint_load, adjoint = map(
            model.generate_vector, (STATE, STATE, ADJOINT, ADJOINT)
        )

        def add_block(i: int, j: int, factor: float, change: Any, out: Any) -> None:
            if self._reads_parameter:
                model.misfit.apply_ij(i, j, change, term := model.generate_vector(i))
                adapter.add(out, factor, term)

        with self._our_linearisation():
            for row, place in zip(directions, actions, strict=True):
                model.applyC(adapter.fill(direction, row), load)
                model.solveFwdIncremental(state, load)
                model.applyWuu(adapter.solved(state), adjoint_load)
                add_block(STATE, PARAMETER, -1.0, direction, adjoint_load)
                model.solveAdjIncremental(adjoint, adjoint_load)
                model.applyCt(adapter.solved(adjoint), action)
                add_block(
                    PARAMETER, STATE, -1.0, state, action
                )  # That is minus the state's change.
                add_block(PARAMETER, PARAMETER, 1.0, direction, action)
                place[:] = adapter.values(action)
        return actions

    @contextmanager
    def _our_linearisation(self) -> Iterator[None]:
        theirs = [*map(dict, self._owners)]
        for now, ours in zip(self._owners, self._ours, strict=True):
            now.update(ours)
        self._adapter.point_solvers_at_matrices()
        try:
            yield
        finally:
            for now, ours, before in zip(self._owners, self._ours, theirs, strict=True):
                ours.update({k: v for k, v in now.items() if k not in before or before[k] is not v})
                now.clear()
                now.update(before)
            self._adapter.point_solvers_at_matrices()


class OwnMisfit:
    """Any part of a misfit as an `ArrayMisfit`, through its own methods."""

    def __init__(self, adapter: Adapter, part: Part) -> None:
        self._adapter, self._misfit, self._x = adapter, part.misfit, adapter.new_vectors()
        generate, self._reads_parameter = adapter.model.generate_vector, False
        self._x[STATE], self._in, self._out = (part.state_of(generate(STATE)) for _ in range(3))
        self._direction, self._direct = generate(PARAMETER), generate(PARAMETER)
        self.forms: list[Form] = []

    def _at(self, states: Array, parameter: Array) -> list[Any]:
        self._adapter.put_levels(self._x[STATE], states)
        self._adapter.fill(self._x[PARAMETER], parameter)
        return self._x

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        adapter, costs = self._adapter, np.empty(len(parameters))
        slopes, direct = np.empty(states.shape), np.empty(parameters.shape)
        for i, parameter in enumerate(parameters):
            x = self._at(np.ascontiguousarray(states[..., i]), parameter)
            costs[i] = self._misfit.cost(x)
            self._misfit.grad(STATE, x, adapter.zeroed(self._out))
            self._misfit.grad(PARAMETER, x, adapter.zeroed(self._direct))
            slopes[..., i], direct[i] = adapter.levels(self._out), adapter.values(self._direct)
        return costs, slopes, direct

    def hessian(self, states: Array, parameter: Array) -> Hessian:
        x = self._at(states, parameter)
        self._reads_parameter = _reads_parameter(self._adapter, self._misfit, x)
        self._misfit.setLinearizationPoint(x, True)
        return self._weigh

    def moved(self, move: Move, fine: Equations, coarse: Equations) -> Any:
        states, parameters = (move.pair(fine.spaces[i]).spread for i in (STATE, PARAMETER))
        return InterpolatedMisfit(self, states, parameters, fine.comm)

    def _weigh(self, changes: Array, directions: Array) -> tuple[Array, Array]:
        adapter, found = self._adapter, [np.zeros(changes.shape), np.zeros(directions.shape)]
        given, outs = (self._in, self._direction), (self._out, self._direct)
        for k, row in enumerate(directions):
            adapter.put_levels(self._in, np.ascontiguousarray(changes[:, k]))
            adapter.fill(self._direction, np.ascontiguousarray(row))
            places = found[STATE][:, k], found[PARAMETER][k : k + 1]
            for i, j in product(
                (STATE, PARAMETER) if self._reads_parameter else (STATE,), repeat=2
            ):
                self._misfit.apply_ij(i, j, given[j], adapter.zeroed(outs[i]))
                places[i][:] += adapter.levels(outs[i])
        return found[STATE], found[PARAMETER]
