"""Take a hIPPYlib misfit apart, and read the law of each part's noise. Collective over the mesh."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import hippylib as hp
import numpy as np
import scipy.sparse

from ...common import Array, InputError
from ...model.noise import WHITE, Noise
from ..pde.adapter import MISFIT_METHODS
from ..pde.misfits import Part, QuadraticMisfit, local_columns, local_rows
from ..pde.numbering import whole
from ..pde.overrides import overrides
from .factors import MATRICES, petsc_matrix
from .student import StudentMisfit
from .vectors import fill

_LARGEST_DENSE = 1000
"""Observed unknowns. With more, the weight matrix is taken to have full rank on them."""
_NEGLIGIBLE = 1e-12


def parts_of(misfit: Any, state: Any) -> list[Part]:
    """Return the misfits that hold no others. Their group is the number of the outermost one."""
    if _is(misfit, hp.MisfitTD) or _is(misfit, hp.MultiStateMisfit):
        return [
            replace(part, noise=part.noise.in_group(i), state_of=_after(part.state_of, pick))
            for i, each in enumerate(misfit.misfits)
            for pick in [_picker(misfit, i)]
            for part in parts_of(each, pick(state))
        ]
    if (noise := _point_noise(misfit)) is not None:
        return [Part(misfit, noise, matrix=_columns(misfit, state))]
    if _is(misfit, hp.ContinuousStateObservation) and isinstance(misfit.W, MATRICES):
        _deviation(misfit)
        return [Part(misfit, Noise.misfit(_rank(misfit.W), kind=WHITE))]
    return [Part(misfit, Noise.misfit())]


def quadratic_copy(misfit: Any) -> QuadraticMisfit | None:
    if overrides(misfit, hp.ContinuousStateObservation, MISFIT_METHODS):
        return None
    if not isinstance(misfit.W, MATRICES):
        return None
    weight = local_rows(petsc_matrix(misfit.W)) / misfit.noise_variance
    return QuadraticMisfit(weight, misfit.d.get_local(), misfit.d.mpi_comm())


def _picker(misfit: Any, i: int) -> Callable[[Any], Any]:
    if isinstance(misfit, hp.MisfitTD):
        return lambda state: state.view(misfit.sim_times[i])
    return lambda state: state.data[i]


def _after(second: Callable[[Any], Any], first: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda state: second(first(state))


def _is(misfit: Any, kind: type) -> bool:
    return not overrides(misfit, kind, ("cost",))


def _point_noise(misfit: Any) -> Noise | None:
    if _is(misfit, hp.DiscreteStateObservation):
        return Noise.gaussian(_data(misfit), _deviation(misfit))
    if _is(misfit, StudentMisfit):
        return Noise.student(_data(misfit), _deviation(misfit), misfit.degrees_of_freedom)
    if _is(misfit, hp.MultDiscreteStateObservation) and np.all((data := _data(misfit)) > 0):
        return Noise.gamma(data, misfit.Mpar)
    return None


def _data(misfit: Any) -> Array:
    return whole(misfit.d.mpi_comm(), misfit.d.get_local())


def _columns(misfit: Any, state: Any) -> Any:
    if isinstance(misfit.B, MATRICES):
        return local_columns(petsc_matrix(misfit.B))
    unit, row, rows = misfit.d.copy(), state.copy(), []  # An operator shows one row at a time.
    for i in range(unit.size()):
        row.zero()
        misfit.B.transpmult(fill(unit, 1.0 * (np.arange(*unit.local_range()) == i)), row)
        rows.append(scipy.sparse.csr_matrix(row.get_local()))
    return scipy.sparse.vstack(rows).tocsr()


def _deviation(misfit: Any) -> float:
    variance = misfit.noise_variance
    if isinstance(variance, np.ndarray) and variance.ndim == 0:
        variance = variance.item()
    if not (isinstance(variance, numbers.Real) and 0 < float(variance) < np.inf):
        raise InputError(f"misfit.noise_variance must be one positive number, not {variance}.")
    return float(variance) ** 0.5


def _rank(weights: Any) -> int:
    """Return how many independent numbers a continuous observation holds."""
    comm, matrix = weights.mpi_comm(), petsc_matrix(weights)
    diagonal = np.concatenate(comm.allgather(matrix.getDiagonal().getArray().copy()))
    observed = np.flatnonzero(diagonal > _NEGLIGIBLE**2 * diagonal.max())
    if not 0 < len(observed) <= _LARGEST_DENSE:
        return len(observed)
    mine = local_rows(matrix)
    block = scipy.sparse.vstack(comm.allgather(mine[:, observed])).tocsr()[observed].toarray()
    roots = np.sqrt(diagonal[observed])
    return int(np.sum(np.linalg.eigvalsh(block / np.outer(roots, roots)) > _NEGLIGIBLE))
