"""Gauss-Newton Hessian actions by a model's own incremental solves."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...common import Array
from ..pde.overrides import replaced
from ..pde.solves import ADJOINT, PARAMETER, STATE
from . import stock
from .vectors import fill, owned

_MATRICES = ("A", "At", "C", "Wuu", "Wum", "Wmu", "Wmm")
"""Where a stock problem keeps its linearisation."""


def has_incremental_solves(model: Any) -> bool:
    """Say whether everything that a Gauss-Newton action calls is written."""
    needs: list[tuple[Any, tuple[str, ...]]] = [(model, stock.MODEL_HESSIAN_METHODS)]
    if stock.is_stock(model, stock.MODEL, stock.MODEL_HESSIAN_METHODS):
        needs += [(model.problem, stock.PROBLEM_HESSIAN_METHODS)]
        needs += [(model.misfit, stock.MISFIT_METHODS)]
    return all(hasattr(owner, name) for owner, names in needs for name in names)


class MisfitBlocks:
    """The blocks of a misfit's Hessian, by its own methods, on owned entries."""

    def __init__(self, model: Any, comm: Any) -> None:
        self._misfit, self._comm = model.misfit, comm
        self._in, self._out = ([*map(model.generate_vector, (STATE, PARAMETER))] for _ in range(2))

    def slope(self, by: int, x: list[Any]) -> Array:
        self._misfit.grad(by, x, fill(self._out[by], 0.0))
        return owned(self._out[by]).copy()

    def reads_parameter(self, x: list[Any]) -> bool:
        """Say whether it has a slope by the parameter. Only then are the other blocks used."""
        return any(self._comm.allgather(self.slope(PARAMETER, x).any()))

    def apply(self, i: int, j: int, direction: Array) -> Array:
        self._misfit.apply_ij(i, j, fill(self._in[j], direction), fill(self._out[i], 0.0))
        return owned(self._out[i]).copy()


class OwnHessian:
    """A Gauss-Newton action, with the misfit's blocks in the parameter that hIPPYlibX leaves out.

    A stock problem assembles into our matrices meanwhile, so the user's keep their values.
    """

    def __init__(self, model: Any, comm: Any) -> None:
        self._model, self._comm = model, comm
        self._blocks: MisfitBlocks | None = None
        self._matrices: dict[str, Any] = dict.fromkeys(_MATRICES)

    def linearise(self, x: list[Any]) -> None:
        model, self._blocks = self._model, None
        # A Model with Hessian methods of its own may give its misfit another parameter.
        if stock.is_stock(model, stock.MODEL, stock.MODEL_HESSIAN_METHODS):
            blocks = MisfitBlocks(model, self._comm)
            self._blocks = blocks if blocks.reads_parameter(x) else None
        with self._our_linearisation():
            model.setPointForHessianEvaluations(x, gauss_newton_approx=True)

    def apply(self, directions: Array) -> Array:
        model, blocks, actions = self._model, self._blocks, np.empty(directions.shape)
        kinds = PARAMETER, PARAMETER, STATE, STATE, ADJOINT
        direction, action, load, state, adjoint = map(model.generate_vector, kinds)
        with self._our_linearisation():
            for row, place in zip(directions, actions, strict=True):
                model.applyC(fill(direction, row), load)
                model.solveFwdIncremental(state, load)
                change = -owned(state)
                model.applyWuu(fill(state, -change), load)
                if blocks:
                    fill(load, owned(load) - blocks.apply(STATE, PARAMETER, row))
                model.solveAdjIncremental(adjoint, load)
                model.applyCt(adjoint, action)
                place[:] = owned(action)
                if blocks:
                    place += blocks.apply(PARAMETER, STATE, change)
                    place += blocks.apply(PARAMETER, PARAMETER, row)
        return actions

    @contextmanager
    def _our_linearisation(self) -> Iterator[None]:
        problem: Any = getattr(self._model, "problem", None)
        if not stock.is_stock(problem, stock.PROBLEM, stock.PROBLEM_HESSIAN_METHODS[:1]):
            with replaced(self._model, gauss_newton_approx=True):
                yield
            return
        try:
            with (
                replaced(self._model, gauss_newton_approx=True),
                replaced(problem, **self._matrices),
            ):
                _point_solvers_at_matrices(problem)
                yield
                self._matrices = {name: getattr(problem, name) for name in _MATRICES}
        finally:
            _point_solvers_at_matrices(problem)


def _point_solvers_at_matrices(problem: Any) -> None:
    for solver, matrix in (problem.solver_fwd_inc, problem.A), (problem.solver_adj_inc, problem.At):
        if solver is not None and matrix is not None:
            solver.setOperators(matrix)
