"""Find the solvers that have one matrix, such as pumping tests with different wells."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .matrices import PetscMatrix
from .solver import Solver

_ROUNDING = 1e-12
"""Processes may add up a matrix's entries in any order."""


def share_factors(solvers: Iterable[Solver], offered: list[Any]) -> bool:
    """Let each use the factors of the earlier ones, and say whether any can. Collective."""
    shares = False
    for solver in filter(_has_one_matrix, solvers):
        matrix = _Matrix(solver)
        solver.lenders = [each.solver for each in offered if matrix.equals(each)]
        if solver.lanes:
            solver.lanes.lenders = [each.lanes for each in solver.lenders if each.lanes]
        offered.append(matrix)
        shares |= bool(solver.lenders)
    return shares


def _has_one_matrix(solver: Solver) -> bool:
    identities = {step.forms.matrix_identity for step in solver.equations.steps}
    return len(identities) == 1 and None not in identities


class _Matrix:
    """Its form, coefficients and markers tell it at any parameter; one product tells its mesh."""

    def __init__(self, solver: Solver) -> None:
        self.solver, equations = solver, solver.equations
        solver.move_to_probe()
        form = equations.steps[0].forms.matrix
        self._exact = [form.form.signature(), equations.walls]
        self._exact += [np.copy(equations.assembly.values_of(each)) for each in form.coefficients]
        if form.markers:
            self._exact += [
                np.append(x.cells, x.integral) for x in equations.assembly.regions(form)
            ]
        self._product = PetscMatrix(form).apply(equations.state.values[None])

    def equals(self, other: _Matrix) -> bool:
        scale = _ROUNDING * np.abs(self._product).max(initial=0.0)
        same = (
            other.solver is not self.solver
            and (len(self._exact), self._product.shape) == (len(other._exact), other._product.shape)
            and all(map(np.array_equal, self._exact, other._exact))
            and np.allclose(self._product, other._product, 0.0, scale)
        )
        return all(self.solver.equations.comm.allgather(same))
