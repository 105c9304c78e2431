"""The parts of a misfit, and those that are one number as functions of arrays of states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

from ...common import Array
from ...model.noise import Noise
from .accelerated.equations import Equations
from .accelerated.forms import Form
from .move import Move
from .numbering import whole

Hessian = Callable[[Array, Array], tuple[Array, Any]]
"""From changes of the states, (levels, directions, unknowns), and of the parameter, as rows, to
those of a cost's derivatives by the two."""


@dataclass(frozen=True)
class Part:
    """One of a user's misfits, which holds no others."""

    misfit: Any
    noise: Noise
    state_of: Callable[[Any], Any] = lambda state: state
    """Picks what it reads from the model's state."""
    matrix: Any = None
    """Of point observations: the columns that belong to this process's unknowns."""


class ArrayMisfit(Protocol):
    """States are (levels, local unknowns), with a last axis for particles if there are several."""

    forms: list[Form]

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        """Return the costs, and their derivatives by the states and by the parameters."""

    def hessian(self, states: Array, parameter: Array) -> Hessian:
        """Return the Gauss-Newton one."""

    def moved(self, move: Move, fine: Equations, coarse: Equations) -> ArrayMisfit:
        """Return the misfit of the coarse states, but for a constant."""


class QuadraticMisfit:
    """½ rᵀ W r with r = state - data. This process has its own rows of W, and of the data."""

    def __init__(self, weight: Any, data: Array, comm: Any) -> None:
        self._weight, self._data, self._comm = weight, data, comm
        self.forms: list[Form] = []

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        slopes = self._weighted(residuals := states[0] - self._data[:, None])
        return self._comm.allreduce(np.einsum("ij,ij->j", residuals, slopes) / 2), slopes[None], 0.0

    def hessian(self, states: Array, parameter: Array) -> Hessian:
        return lambda changes, _: (self._weighted(changes[0].T).T[None], 0.0)

    def moved(self, move: Move, fine: Equations, coarse: Equations) -> QuadraticMisfit:
        pair, comm = move.pair(fine.spaces[0]), self._comm
        spread = scipy.sparse.vstack(comm.allgather(pair.spread))
        weight = comm.allreduce(pair.spread.T @ (self._weight @ spread))
        ridge = 1e-12 * weight.diagonal().max() * scipy.sparse.identity(weight.shape[0])
        data = spsolve((weight + ridge).tocsc(), pair.loads(self._weighted(self._data)))
        return QuadraticMisfit(weight.tocsr(), data, coarse.comm)

    def _weighted(self, columns: Array) -> Array:
        return self._weight @ (columns if self._comm.size == 1 else whole(self._comm, columns))


class InterpolatedMisfit:
    """A misfit on the fine mesh, of a coarse state and parameter. Only the solves are spared."""

    def __init__(self, fine: ArrayMisfit, states: Any, parameters: Any, comm: Any) -> None:
        self._fine, self._states, self._parameters, self._comm = fine, states, parameters, comm

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        """Collective over the fine mesh."""
        costs, slopes, direct = self._fine.costs_and_slopes(
            np.array([self._states @ level for level in states]), parameters @ self._parameters.T
        )
        slopes, direct = np.array([self._states.T @ x for x in slopes]), direct @ self._parameters
        return costs, self._comm.allreduce(slopes), self._comm.allreduce(direct)


def local_rows(matrix: Any) -> scipy.sparse.csr_matrix:
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def local_columns(matrix: Any) -> scipy.sparse.csr_matrix:
    rows = scipy.sparse.vstack(matrix.getComm().tompi4py().allgather(local_rows(matrix)))
    return rows.tocsr()[:, slice(*matrix.getOwnershipRangeColumn())]
