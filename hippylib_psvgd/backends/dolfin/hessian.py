"""Gauss-Newton Hessian actions by a model's own incremental solves."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ...common import Array
from .prior import overrides
from .vectors import fill

MODEL_HESSIAN_METHODS = (
    "setPointForHessianEvaluations",
    "applyC",
    "solveFwdIncremental",
    "applyWuu",
    "solveAdjIncremental",
    "applyCt",
)
_PROBLEM_NEEDS = ("setLinearizationPoint", "solveIncremental", "apply_ij")
_MISFIT_NEEDS = ("setLinearizationPoint", "apply_ij")


def has_incremental_solves(model: Any) -> bool:
    """Say whether everything that a Gauss-Newton action calls is written."""
    if not all(hasattr(model, name) for name in MODEL_HESSIAN_METHODS):
        return False
    if overrides(model, hp.Model, MODEL_HESSIAN_METHODS):
        return True
    return _implements(model.problem, hp.PDEProblem, _PROBLEM_NEEDS) and _misfit_has_hessian(
        model.misfit
    )


def _misfit_has_hessian(misfit: Any) -> bool:
    parts = misfit.misfits if isinstance(misfit, (hp.MisfitTD, hp.MultiStateMisfit)) else []
    return _implements(misfit, hp.Misfit, _MISFIT_NEEDS) and all(map(_misfit_has_hessian, parts))


def _implements(instance: Any, abstract: type, methods: tuple[str, ...]) -> bool:
    return all(
        hasattr(instance, name) and overrides(instance, abstract, (name,)) for name in methods
    )


def reads_parameter(misfit: Any, x: list[Any], comm: Any) -> bool:
    """Say whether the misfit has a slope by the parameter. Only then are its other blocks used."""
    slope = x[PARAMETER].copy()
    slope.zero()
    misfit.grad(PARAMETER, x, slope)
    return any(comm.allgather(bool(slope.get_local().any())))


def add_block(misfit: Any, block: tuple[int, int], factor: float, direction: Any, out: Any) -> None:
    """Add to `out` a multiple of one block of the misfit's Hessian times a direction."""
    term = out.copy()
    term.zero()
    misfit.apply_ij(*block, direction, term)
    out.axpy(factor, term)


class OwnHessian:
    """The steps of `hippylib.ReducedHessian`, on rows of arrays.

    Its Gauss-Newton action leaves out the misfit's blocks in the parameter, which are added here.

    The linearisation lives in attributes of the user's objects. Ours are put there for the
    length of a call only, so a Hessian that the user has set up stays valid.
    """

    def __init__(self, model: Any, comm: Any) -> None:
        self._model, self._comm, self._reads_parameter = model, comm, False
        self._problem: Any = getattr(model, "problem", None)
        owners = (model, self._problem, getattr(model, "misfit", None))
        self._owners = [owner for owner in owners if hasattr(owner, "__dict__")]
        self._ours: list[dict[str, Any]] = [{} for _ in self._owners]

    def linearise(self, x: list[Any]) -> None:
        self._ours = [{} for _ in self._owners]
        with self._our_linearisation():
            self._model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
        # A Model with Hessian methods of its own may give its misfit another parameter.
        self._reads_parameter = not overrides(
            self._model, hp.Model, MODEL_HESSIAN_METHODS
        ) and reads_parameter(self._model.misfit, x, self._comm)

    def apply(self, directions: Array) -> Array:
        model, actions = self._model, np.empty(directions.shape)
        direction, action = (model.generate_vector(PARAMETER) for _ in range(2))
        load, state = (model.generate_vector(STATE) for _ in range(2))
        adjoint_load, adjoint = (model.generate_vector(ADJOINT) for _ in range(2))
        with self._our_linearisation():
            for row, place in zip(directions, actions, strict=True):
                model.applyC(fill(direction, row), load)
                model.solveFwdIncremental(state, load)
                model.applyWuu(state, adjoint_load)
                if self._reads_parameter:  # `state` is minus the state's change.
                    add_block(model.misfit, (STATE, PARAMETER), -1.0, direction, adjoint_load)
                model.solveAdjIncremental(adjoint, adjoint_load)
                model.applyCt(adjoint, action)
                if self._reads_parameter:
                    add_block(model.misfit, (PARAMETER, STATE), -1.0, state, action)
                    add_block(model.misfit, (PARAMETER, PARAMETER), 1.0, direction, action)
                place[:] = action.get_local()
        return actions

    @contextmanager
    def _our_linearisation(self) -> Iterator[None]:
        theirs = [dict(vars(owner)) for owner in self._owners]
        for owner, ours in zip(self._owners, self._ours, strict=True):
            vars(owner).update(ours)
        self._point_solvers_at_matrices()
        try:
            yield
        finally:
            for owner, ours, before in zip(self._owners, self._ours, theirs, strict=True):
                now = vars(owner)
                ours.update({k: v for k, v in now.items() if k not in before or before[k] is not v})
                now.clear()
                now.update(before)
            self._point_solvers_at_matrices()

    def _point_solvers_at_matrices(self) -> None:
        """Give the incremental solvers, which may be the user's, the matrices now in place."""
        problem = self._problem
        if isinstance(problem, hp.PDEVariationalProblem) and problem.A is not None:
            for solver, matrix in (
                (problem.solver_fwd_inc, problem.A),
                (problem.solver_adj_inc, problem.At),
            ):
                if solver is not None and matrix is not None:
                    solver.set_operator(matrix)
