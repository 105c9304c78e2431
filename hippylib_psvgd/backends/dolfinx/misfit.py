"""A hIPPYlibX misfit as a function of arrays of states, (1, owned unknowns)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...common import Array
from ..pde.accelerated.solver import Levels, Weigh
from ..pde.factors import scipy_matrix
from ..pde.misfits import ArrayMisfit, QuadraticMisfit, Term
from ..pde.solves import ADJOINT, PARAMETER, STATE
from . import stock
from .accelerated.misfit import FormMisfit
from .hessian import MisfitBlocks
from .vectors import fill


def misfit_on_arrays(model: Any, equations: Any) -> ArrayMisfit:
    """Return the quickest copy of the misfit; one with methods of the user's keeps them."""
    misfit, comm = model.misfit, equations.comm
    if stock.is_stock(misfit, stock.FORM_MISFIT, stock.MISFIT_METHODS):
        return FormMisfit.read(misfit.form, equations)
    is_stock = stock.is_stock(misfit, stock.POINT_MISFIT, stock.MISFIT_METHODS)
    if not (is_stock and misfit.B.getType() == "seqaij"):
        return OwnMisfit(model, comm)
    scale = misfit.sigma2**-0.5
    observe = scipy_matrix(misfit.B) * scale
    return QuadraticMisfit([Term(0, observe, None, misfit.d.array_r * scale, observe.T)])


def has_stock_misfit(model: Any) -> bool:
    kinds = stock.FORM_MISFIT, stock.POINT_MISFIT
    return any(stock.is_stock(model.misfit, kind, stock.MISFIT_METHODS) for kind in kinds)


class OwnMisfit:
    def __init__(self, model: Any, comm: Any) -> None:
        self._misfit, self._blocks = model.misfit, MisfitBlocks(model, comm)
        self._x = [model.generate_vector(each) for each in (STATE, PARAMETER, ADJOINT)]

    def _at(self, state: Array, parameter: Array) -> list[Any]:
        fill(self._x[STATE], state)
        fill(self._x[PARAMETER], parameter)
        return self._x

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        costs, slopes = np.empty(len(parameters)), np.empty(states.shape)
        direct = np.empty(parameters.shape)
        for i, parameter in enumerate(parameters):
            x = self._at(states[0, :, i], parameter)
            costs[i] = self._misfit.cost(x)
            slopes[0, :, i], direct[i] = (self._blocks.slope(by, x) for by in (STATE, PARAMETER))
        return costs, slopes, direct

    def hessian(self, states: Array, parameter: Array) -> Weigh:
        x, apply = self._at(states[0], parameter), self._blocks.apply
        reads_parameter = self._blocks.reads_parameter(x)
        self._misfit.setLinearizationPoint(x, True)

        def weigh(changes: Levels, directions: Array) -> tuple[Levels, Array]:
            slopes, direct = np.empty(changes[0].shape), np.zeros(directions.shape)
            for i, (change, row) in enumerate(zip(changes[0], directions, strict=True)):
                slopes[i] = apply(STATE, STATE, change)
                if reads_parameter:
                    slopes[i] += apply(STATE, PARAMETER, row)
                    direct[i] = apply(PARAMETER, STATE, change) + apply(PARAMETER, PARAMETER, row)
            return {0: slopes}, direct

        return weigh
