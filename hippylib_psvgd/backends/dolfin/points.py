"""Observations that hIPPYlib would misread in silence, or stop at without saying why."""

from __future__ import annotations

from typing import Any

import hippylib as hp
import numpy as np

from ...common import InputError
from ..pde.inspection import finite_data, held_by, refuse_outside
from ..pde.numbering import whole
from ..pde.overrides import overrides
from .factors import MATRICES, petsc_matrix
from .student import StudentMisfit

_AT_POINTS = (hp.DiscreteStateObservation, hp.MultDiscreteStateObservation, StudentMisfit)


def check_observations(model: Any) -> None:
    """A cost of the user's own may pass over such observations, and is left alone. Collective."""
    for path, held in held_by(model, but=("problem", "prior")):
        if any(not overrides(held, kind, ("cost",)) for kind in _AT_POINTS):
            _check_points(path, held)
    misfit = getattr(model, "misfit", None)
    if not overrides(model, hp.Model, ("cost",)) and not overrides(misfit, hp.MisfitTD, ("cost",)):
        _check_times(misfit, model.generate_vector(hp.STATE))


def _check_points(path: str, misfit: Any) -> None:
    comm = misfit.d.mpi_comm()
    data = finite_data(f"{path}.d", whole(comm, misfit.d.get_local()))
    if isinstance(misfit.B, MATRICES):
        if misfit.B.size(0) != len(data):
            raise InputError(f"{path}.B has {misfit.B.size(0)} rows, for {len(data)} data.")
        lengths = whole(comm, np.diff(petsc_matrix(misfit.B).getValuesCSR()[0]))
        # An empty row with a datum of zero adds nothing, and is a way to switch a well off.
        refuse_outside(f"{path}.B", (lengths == 0) & (data != 0))


def _check_times(misfit: Any, state: Any) -> None:
    if len(misfit.sim_times) < len(misfit.misfits):
        raise InputError(
            f"the MisfitTD has {len(misfit.misfits)} misfits, and {len(misfit.sim_times)} times."
        )
    for time in misfit.sim_times[: len(misfit.misfits)] if hasattr(state, "tol") else []:
        nearest = state.times[np.argmin(np.abs(np.subtract(state.times, time)))]
        if not abs(nearest - time) < state.tol:
            raise InputError(
                f"the MisfitTD observes the time {time:.12g}, which is not among the problem's "
                f"times; the nearest is {nearest:.12g}. Choose a time step that reaches it."
            )
