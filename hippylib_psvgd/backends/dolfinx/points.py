"""Observations at points: their noise, and the faults that hIPPYlibX leaves in their matrix."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common import InputError
from ...model.noise import Noise
from ..pde.inspection import finite_data, held_by, named_rows, refuse_outside
from ..pde.numbering import whole
from . import stock

_ONE_PROCESS_A_POINT = (
    "Build the mesh on psvgd.mesh_communicator(). To share it, give it "
    "ghost_mode=GhostMode.none, and keep the points off the cells' edges."
)


def point_noise(misfit: Any) -> Noise | None:
    """Return None unless the cost is the stock one of point observations. Collective."""
    if not stock.is_stock(misfit, stock.POINT_MISFIT, ("cost",)):
        return None
    variance = np.asarray(misfit.sigma2).item() if np.size(misfit.sigma2) == 1 else None
    if not (isinstance(variance, numbers.Real) and 0 < float(variance) < np.inf):
        raise InputError(f"misfit.sigma2 must be one positive number, not {misfit.sigma2}.")
    comm, sizes = misfit.B.getComm().tompi4py(), misfit.B.getSizes()[0]
    if not all(comm.allgather(isinstance(misfit.d, PETSc.Vec) and misfit.d.getSizes() == sizes)):
        raise InputError("misfit.d must be a PETSc Vec like misfit.B.createVecLeft().")
    data = finite_data("misfit.d", whole(comm, misfit.d.array_r))
    return Noise.gaussian(data, float(variance) ** 0.5)


def check_observers(model: Any) -> None:
    """Refuse a model whose misfit holds a matrix that misses a point, or counts one twice."""
    for path, held in held_by(model, but=("problem", "prior")):
        if isinstance(held, PETSc.Mat) and held.handle:
            _check_rows(path, held)


def _check_rows(name: str, matrix: Any) -> None:
    """`pointwiseInterpolationMatrix` gives a process one row for each point that it has found."""
    comm, (n_local, n_rows) = matrix.getComm().tompi4py(), matrix.getSizes()[0]
    numbering = matrix.getLGMap()[0]
    found: Any = numbering.getIndices() if numbering.handle else None
    if all(comm.allgather(found is not None and len(found) == n_local)):
        rows = whole(comm, found)
        counts = np.bincount(rows[rows >= 0], minlength=n_rows)
        refuse_outside(name, counts == 0)
        if (counts > 1).any():
            raise InputError(
                f"{name} counts the points in {named_rows(counts > 1)} more than once, as "
                f"hIPPYlibX adds up every process that finds a point. {_ONE_PROCESS_A_POINT}"
            )
    if (total := comm.allreduce(n_local)) != n_rows:
        raise InputError(
            f"{name} is for {n_rows} observations but holds {total} rows: hIPPYlibX drops a point "
            f"outside the mesh, and repeats one that two processes find. {_ONE_PROCESS_A_POINT}"
        )
