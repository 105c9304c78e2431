"""A hIPPYlib misfit as a function of arrays of states, (levels, local unknowns)."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import STATE

from ...common import Array
from ...model.observations import MisfitMap
from ..pde.adapter import MISFIT_METHODS
from ..pde.misfits import QuadraticMisfit, Term
from ..pde.overrides import overrides
from .factors import scipy_matrix
from .vectors import fill

_TIMED_METHODS = (*MISFIT_METHODS, "_apply_STATE_STATE")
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


def parts_by_level(model: Any) -> list[tuple[Any, int]]:
    """Return the parts of the misfit, each with the level of the state that it reads."""
    misfit, state = model.misfit, model.generate_vector(STATE)
    if not overrides(misfit, hp.MisfitTD, _TIMED_METHODS):
        level_of = {id(vector): level for level, vector in enumerate(state.data)}
        levels = [level_of[id(state.view(t))] for t in misfit.sim_times]
        return list(zip(misfit.misfits, levels, strict=False))
    if not overrides(misfit, hp.MultiStateMisfit, MISFIT_METHODS):
        return list(zip(misfit.misfits, range(misfit.nmisfits), strict=False))
    return [(misfit, 0)]


def is_quadratic(misfit: Any) -> bool:
    """Say whether it is a stock discrete or continuous observation."""
    kinds = (hp.DiscreteStateObservation, "B"), (hp.ContinuousStateObservation, "W")
    return any(
        not overrides(misfit, kind, MISFIT_METHODS)
        and isinstance(getattr(misfit, matrix), _MATRICES)
        and misfit.noise_variance
        for kind, matrix in kinds
    )


def quadratic_misfit(model: Any) -> QuadraticMisfit:
    """Return a stock misfit on a serial mesh in SciPy's matrices."""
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
