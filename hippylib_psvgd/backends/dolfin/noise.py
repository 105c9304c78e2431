"""The law of a hIPPYlib misfit's noise: its constant, its residuals and its expected size."""

from __future__ import annotations

import numbers
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
import scipy.sparse

from ...common import Array, InputError
from ...model import noise_laws
from ...model.noise_laws import NoiseLaw
from ...model.observations import PointNoise
from ..pde.overrides import overrides
from .factors import petsc_matrix
from .misfit import MappedMisfit
from .student import StudentMisfit

_LARGEST_DENSE = 1000
"""Observed unknowns. With more, the weight matrix is taken to have full rank on them."""
_NEGLIGIBLE = 1e-12


def _is(misfit: Any, kind: type) -> bool:
    return not overrides(misfit, kind, ("cost",))


def _has_parts(misfit: Any) -> bool:
    return _is(misfit, hp.MultiStateMisfit) or _is(misfit, hp.MisfitTD)


def _whole(vector: Any) -> Array:
    return np.concatenate(vector.mpi_comm().allgather(vector.get_local()))


def _deviation(misfit: Any) -> float:
    variance = misfit.noise_variance
    if isinstance(variance, np.ndarray) and variance.ndim == 0:
        variance = variance.item()
    if not (isinstance(variance, numbers.Real) and 0 < float(variance) < np.inf):
        raise InputError(f"misfit.noise_variance must be one positive number, not {variance}.")
    return float(variance) ** 0.5


def _positive_data(misfit: Any) -> Array | None:
    """Return the data of a misfit with gamma noise, if that law can have given them."""
    if not _is(misfit, hp.MultDiscreteStateObservation):
        return None
    data = _whole(misfit.d)
    return data if np.all(data > 0) else None


def noise_law(misfit: Any) -> NoiseLaw | None:
    """Return None for a cost of the user's own. Collective over the mesh."""
    if _is(misfit, hp.DiscreteStateObservation):
        _deviation(misfit)
        return noise_laws.gaussian(misfit.d.size())
    if _is(misfit, StudentMisfit):
        return noise_laws.student(misfit.d.size(), misfit.degrees_of_freedom)
    if (data := _positive_data(misfit)) is not None:
        return noise_laws.multiplicative(data, misfit.Mpar)
    if _is(misfit, hp.ContinuousStateObservation) and isinstance(
        misfit.W, (dl.Matrix, dl.PETScMatrix)
    ):
        _deviation(misfit)
        return noise_laws.gaussian(_rank(misfit.W), noise_laws.CONTINUOUS)
    if _has_parts(misfit):
        laws = [noise_law(each) for each in misfit.misfits]
        return None if None in laws else noise_laws.independent([*filter(None, laws)])
    return None


def point_noise(misfit: Any) -> PointNoise | None:
    """Return None unless all observations are at points, and their noise has a known law."""
    if _is(misfit, hp.DiscreteStateObservation):
        return PointNoise.of(_whole(misfit.d), _deviation(misfit), 0.0, 0.0)
    if _is(misfit, StudentMisfit):
        return PointNoise.of(_whole(misfit.d), _deviation(misfit), misfit.degrees_of_freedom, 0.0)
    if (data := _positive_data(misfit)) is not None:
        return PointNoise.of(data, data / np.sqrt(misfit.Mpar), 0.0, misfit.Mpar)
    if _has_parts(misfit):
        parts = [point_noise(each) for each in misfit.misfits]
        return None if None in parts else PointNoise.joined([*filter(None, parts)])
    return None


def _rank(weights: Any) -> int:
    """Return how many independent numbers a continuous observation holds."""
    comm, matrix = weights.mpi_comm(), petsc_matrix(weights)
    diagonal = np.concatenate(comm.allgather(matrix.getDiagonal().getArray().copy()))
    observed = np.flatnonzero(diagonal > _NEGLIGIBLE**2 * diagonal.max())
    if not 0 < len(observed) <= _LARGEST_DENSE:
        return len(observed)
    starts, columns, values = matrix.getValuesCSR()
    mine = scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, len(diagonal)))
    block = scipy.sparse.vstack(comm.allgather(mine[:, observed])).tocsr()[observed].toarray()
    roots = np.sqrt(diagonal[observed])
    return int(np.sum(np.linalg.eigvalsh(block / np.outer(roots, roots)) > _NEGLIGIBLE))


def log_normaliser(misfit: Any) -> float | None:
    """Return the logarithm of the noise density's constant, for the misfits that have one."""
    if isinstance(misfit, MappedMisfit):
        return log_normaliser(misfit.stated)
    if _is(misfit, hp.DiscreteStateObservation):
        return noise_laws.gaussian_normaliser(misfit.d.size(), _deviation(misfit))
    if _is(misfit, StudentMisfit):
        freedom = misfit.degrees_of_freedom
        return noise_laws.student_normaliser(misfit.d.size(), _deviation(misfit), freedom)
    if (data := _positive_data(misfit)) is not None:
        return noise_laws.multiplicative_normaliser(data, misfit.Mpar)
    if _has_parts(misfit):
        parts = [log_normaliser(each) for each in misfit.misfits]
        return None if None in parts else sum(filter(None, parts))
    return None


def predictions(misfit: Any, state: Any) -> Array:
    """Return what a state gives at all of a misfit's points, whole."""
    if isinstance(misfit, (hp.MisfitTD, hp.MultiStateMisfit)):
        timed = isinstance(misfit, hp.MisfitTD)
        states = [state.view(t) for t in misfit.sim_times] if timed else state.data
        return np.concatenate([*map(predictions, misfit.misfits, states)])
    predicted = misfit.d.copy()
    misfit.B.mult(state, predicted)
    return _whole(predicted)
