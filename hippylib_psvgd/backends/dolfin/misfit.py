"""A hIPPYlib misfit as a function of arrays of states, (levels, local unknowns)."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import PARAMETER, STATE

from ...common import Array
from ...targets.observations import MisfitMap
from ..pde.accelerated.solver import Levels, Weigh
from ..pde.misfits import QuadraticMisfit, Term
from .factors import scipy_matrix
from .hessian import add_block, reads_parameter
from .prior import overrides
from .vectors import fill

_MISFIT_METHODS = ("cost", "grad", "apply_ij", "setLinearizationPoint")
_TIMED_METHODS = (*_MISFIT_METHODS, "_apply_STATE_STATE")
_MATRICES = (dl.Matrix, dl.PETScMatrix)


def count_observations(misfit: Any) -> int | None:
    """Return how many squared standardised residuals the misfit adds up, if that is all it does."""
    if not overrides(misfit, hp.DiscreteStateObservation, ("cost",)):
        return int(misfit.d.size())
    if any(not overrides(misfit, kind, ("cost",)) for kind in (hp.MultiStateMisfit, hp.MisfitTD)):
        counts = [count_observations(each) for each in misfit.misfits]
        return sum(filter(None, counts)) if all(counts) else None
    return None


def add_prediction_slopes(misfit: Any, weights: Array, slopes: Any) -> None:
    """Add to a state the derivative by the state of `weights` times the points' predictions."""
    if not hasattr(misfit, "misfits"):
        mine, part = weights[slice(*misfit.d.local_range())], slopes.copy()
        misfit.B.transpmult(fill(misfit.d.copy(), mine), part)
        slopes.axpy(1.0, part)
        return
    timed = isinstance(misfit, hp.MisfitTD)
    states = [slopes.view(t) for t in misfit.sim_times] if timed else slopes.data
    ends = np.cumsum([*map(count_points, misfit.misfits)])
    for each in zip(misfit.misfits, np.split(weights, ends[:-1]), states, strict=False):
        add_prediction_slopes(*each)


def count_points(misfit: Any) -> int:
    has_parts = hasattr(misfit, "misfits")
    return sum(map(count_points, misfit.misfits)) if has_parts else int(misfit.d.size())


class MappedMisfit:
    """A function of a `stated` misfit, whose Gauss-Newton Hessian is that one's times the slope."""

    def __init__(self, stated: Any, function: MisfitMap) -> None:
        self.stated, self._function, self._weight = stated, function, np.nan

    def cost(self, x: list[Any]) -> float:
        return -self._function(self.stated.cost(x))[0]

    def grad(self, i: int, x: list[Any], out: Any) -> None:
        self.stated.grad(i, x, out)
        out *= self._function(self.stated.cost(x))[1]

    def setLinearizationPoint(self, x: list[Any], gauss_newton_approx: bool = False) -> None:
        self.stated.setLinearizationPoint(x, gauss_newton_approx)
        self._weight = self._function(self.stated.cost(x))[1]

    def apply_ij(self, i: int, j: int, direction: Any, out: Any) -> None:
        self.stated.apply_ij(i, j, direction, out)
        out *= self._weight


def put_levels(state: Any, levels: Array) -> None:
    """Fill a steady or time-dependent state from an array."""
    for vector, values in zip(_vectors(state), levels, strict=True):
        fill(vector, values)


def get_levels(state: Any) -> Array:
    return np.array([vector.get_local() for vector in _vectors(state)])


def _vectors(state: Any) -> list[Any]:
    return state.data if isinstance(state, hp.TimeDependentVector) else [state]


def parts_by_level(model: Any) -> list[tuple[Any, int]]:
    """Return the parts of the misfit, each with the level of the state that it reads."""
    misfit, state = model.misfit, model.generate_vector(STATE)
    if not overrides(misfit, hp.MisfitTD, _TIMED_METHODS):
        level_of = {id(vector): level for level, vector in enumerate(state.data)}
        levels = [level_of[id(state.view(t))] for t in misfit.sim_times]
        return list(zip(misfit.misfits, levels, strict=False))
    if not overrides(misfit, hp.MultiStateMisfit, _MISFIT_METHODS):
        return list(zip(misfit.misfits, range(misfit.nmisfits), strict=False))
    return [(misfit, 0)]


def is_quadratic(misfit: Any) -> bool:
    """Say whether it is a stock discrete or continuous observation."""
    kinds = (hp.DiscreteStateObservation, "B"), (hp.ContinuousStateObservation, "W")
    return any(
        not overrides(misfit, kind, _MISFIT_METHODS)
        and isinstance(getattr(misfit, matrix), _MATRICES)
        and misfit.noise_variance
        for kind, matrix in kinds
    )


def misfit_on_arrays(model: Any) -> QuadraticMisfit | OwnMisfit:
    """Return the misfit in SciPy's matrices where nothing of the user's needs dolfin's vectors."""
    if model.prior.mean.mpi_comm().size > 1 or not has_stock_misfit(model):
        return OwnMisfit(model)
    return QuadraticMisfit([_term(*each) for each in parts_by_level(model)])


def has_stock_misfit(model: Any) -> bool:
    return all(is_quadratic(part) for part, _ in parts_by_level(model))


def _term(misfit: Any, level: int) -> Term:
    if isinstance(misfit, hp.DiscreteStateObservation):
        scale = misfit.noise_variance**-0.5
        observe = scipy_matrix(misfit.B) * scale
        return Term(level, observe, None, misfit.d.get_local() * scale, observe.T)
    weight = scipy_matrix(misfit.W) / misfit.noise_variance
    return Term(level, None, weight, misfit.d.get_local(), weight)


class OwnMisfit:
    """The same, through any misfit's own methods."""

    def __init__(self, model: Any) -> None:
        self._misfit, self._x = model.misfit, model.generate_vector()
        self._in, self._out = (model.generate_vector(STATE) for _ in range(2))
        self._direct, self._direction = (model.generate_vector(PARAMETER) for _ in range(2))
        self._reads_parameter = False

    def _at(self, states: Array, parameter: Array) -> list[Any]:
        put_levels(self._x[STATE], states)
        fill(self._x[PARAMETER], parameter)
        return self._x

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        costs, slopes = np.empty(len(parameters)), np.empty(states.shape)
        direct = np.empty(parameters.shape)
        for i, parameter in enumerate(parameters):
            x = self._at(np.ascontiguousarray(states[..., i]), parameter)
            costs[i] = self._misfit.cost(x)
            for component, out in ((STATE, self._out), (PARAMETER, self._direct)):
                out.zero()
                self._misfit.grad(component, x, out)
            slopes[..., i], direct[i] = get_levels(self._out), self._direct.get_local()
        return costs, slopes, direct

    def hessian(self, states: Array, parameter: Array) -> Weigh:
        x = self._at(states, parameter)
        self._reads_parameter = reads_parameter(self._misfit, x, self._direct.mpi_comm())
        self._misfit.setLinearizationPoint(x, True)
        return self._weigh

    def _weigh(self, changes: Levels, directions: Array) -> tuple[Levels, Array]:
        misfit, stacked = self._misfit, np.array(list(changes.values()))
        direct = np.zeros(directions.shape)
        for levels, row, place in zip(stacked.swapaxes(0, 1), directions, direct, strict=True):
            put_levels(self._in, levels)
            self._out.zero()
            misfit.apply_ij(STATE, STATE, self._in, self._out)
            if self._reads_parameter:
                direction = fill(self._direction, np.ascontiguousarray(row))
                self._direct.zero()
                add_block(misfit, (STATE, PARAMETER), 1.0, direction, self._out)
                add_block(misfit, (PARAMETER, STATE), 1.0, self._in, self._direct)
                add_block(misfit, (PARAMETER, PARAMETER), 1.0, direction, self._direct)
                place[:] = self._direct.get_local()
            levels[:] = get_levels(self._out)
        return dict(enumerate(stacked)), direct
