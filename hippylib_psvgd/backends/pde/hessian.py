"""Gauss-Newton Hessian actions by a model's own incremental solves, or its misfit's own blocks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...common import Array
from .accelerated.solver import Levels, Weigh
from .adapter import ADJOINT, MODEL_HESSIAN_METHODS, PARAMETER, STATE, Adapter


def _reads_parameter(adapter: Adapter, x: list[Any]) -> bool:
    """Say whether the misfit has a slope by the parameter. Only then are its other blocks used."""
    adapter.model.misfit.grad(PARAMETER, x, slope := adapter.zeros_like(x[PARAMETER]))
    return any(adapter.comm.allgather(bool(adapter.values(slope).any())))


def _add_block(adapter: Adapter, i: int, j: int, factor: float, direction: Any, out: Any) -> None:
    """Add to `out` a multiple of one block of the misfit's Hessian times a direction."""
    adapter.model.misfit.apply_ij(i, j, direction, term := adapter.zeros_like(out))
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
        self._reads_parameter = is_stock and _reads_parameter(adapter, x)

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
                    _add_block(adapter, STATE, PARAMETER, -1.0, direction, adjoint_load)
                model.solveAdjIncremental(adjoint, adjoint_load)
                model.applyCt(adapter.solved(adjoint), action)
                if self._reads_parameter:
                    _add_block(adapter, PARAMETER, STATE, -1.0, state, action)
                    _add_block(adapter, PARAMETER, PARAMETER, 1.0, direction, action)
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
    """Any misfit as an `ArrayMisfit`, through its own methods."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter, self._misfit, self._x = adapter, adapter.model.misfit, adapter.new_vectors()
        kinds = STATE, STATE, PARAMETER, PARAMETER
        self._in, self._out, self._direction, self._direct = map(
            adapter.model.generate_vector, kinds
        )
        self._reads_parameter = False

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

    def hessian(self, states: Array, parameter: Array) -> Weigh:
        x = self._at(states, parameter)
        self._reads_parameter = _reads_parameter(self._adapter, x)
        self._misfit.setLinearizationPoint(x, True)
        return self._weigh

    def _weigh(self, changes: Levels, directions: Array) -> tuple[Levels, Array]:
        adapter, stacked = self._adapter, np.array(list(changes.values()))
        direct = np.zeros(directions.shape)
        for levels, row, place in zip(stacked.swapaxes(0, 1), directions, direct, strict=True):
            adapter.put_levels(self._in, levels)
            self._misfit.apply_ij(STATE, STATE, self._in, adapter.zeroed(self._out))
            if self._reads_parameter:
                direction = adapter.fill(self._direction, np.ascontiguousarray(row))
                _add_block(adapter, STATE, PARAMETER, 1.0, direction, self._out)
                _add_block(adapter, PARAMETER, STATE, 1.0, self._in, adapter.zeroed(self._direct))
                _add_block(adapter, PARAMETER, PARAMETER, 1.0, direction, self._direct)
                place[:] = adapter.values(self._direct)
            levels[:] = adapter.levels(self._out)
        return dict(enumerate(stacked)), direct
