"""Gauss-Newton Hessian actions by a model's own incremental solves, or its misfit's own blocks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...common import Array
from ...model.forward import CannotCoarsen
from .accelerated.equations import Equations
from .accelerated.forms import Form
from .adapter import ADJOINT, MODEL_HESSIAN_METHODS, PARAMETER, STATE, Adapter
from .misfits import Hessian, InterpolatedMisfit, Part
from .move import Move


def _reads_parameter(adapter: Adapter, misfit: Any, x: list[Any]) -> bool:
    """Say whether the misfit has a slope by the parameter. Only then are its other blocks used."""
    misfit.grad(PARAMETER, x, slope := adapter.zeros_like(x[PARAMETER]))
    return any(adapter.comm.allgather(bool(adapter.values(slope).any())))


def _add_block(
    adapter: Adapter, misfit: Any, i: int, j: int, factor: float, direction: Any, out: Any
) -> None:
    """Add to `out` a multiple of one block of the misfit's Hessian times a direction."""
    misfit.apply_ij(i, j, direction, term := adapter.zeros_like(out))
    adapter.add(out, factor, term)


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
        kinds = PARAMETER, PARAMETER, STATE, STATE, ADJOINT, ADJOINT
        direction, action, load, state, adjoint_load, adjoint = map(model.generate_vector, kinds)
        with self._our_linearisation():
            for row, place in zip(directions, actions, strict=True):
                model.applyC(adapter.fill(direction, row), load)
                model.solveFwdIncremental(state, load)
                model.applyWuu(adapter.solved(state), adjoint_load)
                if self._reads_parameter:  # `state` is minus the state's change.
                    _add_block(
                        adapter, model.misfit, STATE, PARAMETER, -1.0, direction, adjoint_load
                    )
                model.solveAdjIncremental(adjoint, adjoint_load)
                model.applyCt(adapter.solved(adjoint), action)
                if self._reads_parameter:
                    _add_block(adapter, model.misfit, PARAMETER, STATE, -1.0, state, action)
                    _add_block(adapter, model.misfit, PARAMETER, PARAMETER, 1.0, direction, action)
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
        if fine.comm.size > 1:
            raise CannotCoarsen("its misfit is not a stock one, and its mesh is shared")
        states, parameters = (move.pair(fine.spaces[i]).spread for i in (STATE, PARAMETER))
        return InterpolatedMisfit(self, states, parameters)

    def _weigh(self, changes: Array, directions: Array) -> tuple[Array, Array]:
        adapter, found, direct = self._adapter, np.empty(changes.shape), np.zeros(directions.shape)
        add = partial(_add_block, adapter, self._misfit)
        for i, row in enumerate(directions):
            adapter.put_levels(self._in, np.ascontiguousarray(changes[:, i]))
            self._misfit.apply_ij(STATE, STATE, self._in, adapter.zeroed(self._out))
            if self._reads_parameter:
                direction = adapter.fill(self._direction, np.ascontiguousarray(row))
                add(STATE, PARAMETER, 1.0, direction, self._out)
                add(PARAMETER, STATE, 1.0, self._in, adapter.zeroed(self._direct))
                add(PARAMETER, PARAMETER, 1.0, direction, self._direct)
                direct[i] = adapter.values(self._direct)
            found[:, i] = adapter.levels(self._out)
        return found, direct
