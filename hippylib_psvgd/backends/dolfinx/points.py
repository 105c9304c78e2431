"""Observations at points: their noise, and the faults that hIPPYlibX leaves in their matrix."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common import Array, InputError
from ...targets.observations import PointNoise
from ..pde.numbering import whole
from . import stock

_DEEPEST = 4
"""Attributes and list entries, from the model to a matrix: as in `misfit.parts[0].B`."""
_MOST_NAMED = 5
_ONE_PROCESS_A_POINT = (
    "Build the mesh on psvgd.mesh_communicator(). To share it, give it "
    "ghost_mode=GhostMode.none, and keep the points off the cells' edges."
)


def point_noise(misfit: Any) -> PointNoise | None:
    """Return None unless the cost is the stock one of point observations. Collective."""
    if not stock.is_stock(misfit, stock.POINT_MISFIT, ("cost",)):
        return None
    variance = np.asarray(misfit.sigma2).item() if np.size(misfit.sigma2) == 1 else None
    if not (isinstance(variance, numbers.Real) and 0 < float(variance) < np.inf):
        raise InputError(f"misfit.sigma2 must be one positive number, not {misfit.sigma2}.")
    comm, sizes = misfit.B.getComm().tompi4py(), misfit.B.getSizes()[0]
    if not all(comm.allgather(isinstance(misfit.d, PETSc.Vec) and misfit.d.getSizes() == sizes)):
        raise InputError("misfit.d must be a PETSc Vec like misfit.B.createVecLeft().")
    data = whole(comm, misfit.d.array_r)
    if not np.isfinite(data).all():
        raise InputError(f"misfit.d is not finite in {_named(~np.isfinite(data))}.")
    return PointNoise.of(data, float(variance) ** 0.5, 0.0, 0.0)


def check_observers(model: Any) -> None:
    """Refuse a model whose misfit holds a matrix that misses a point, or counts one twice.

    Neither is mended: the data may have been simulated with that matrix, or may not.
    """
    held = getattr(model, "__dict__", {})
    for name in [name for name in held if name not in ("problem", "prior")]:
        for path, matrix in _matrices(held[name], name, _DEEPEST):
            _check_rows(path, matrix)


def _matrices(held: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(held, PETSc.Mat):
        yield from [(path, held)] if held.handle else []
    elif depth > 1 and not isinstance(held, (type, ModuleType)):
        parts = {f".{name}": each for name, each in getattr(held, "__dict__", {}).items()}
        if isinstance(held, (list, tuple, dict)):
            entries = held.items() if isinstance(held, dict) else enumerate(held)
            parts = {f"[{key!r}]": each for key, each in entries}
        for step, each in parts.items():
            yield from _matrices(each, path + step, depth - 1)


def _check_rows(name: str, matrix: Any) -> None:
    """`pointwiseInterpolationMatrix` gives a process one row for each point that it has found."""
    comm, (n_local, n_rows) = matrix.getComm().tompi4py(), matrix.getSizes()[0]
    numbering = matrix.getLGMap()[0]
    found: Any = numbering.getIndices() if numbering.handle else None
    if all(comm.allgather(found is not None and len(found) == n_local)):
        rows = whole(comm, found)
        counts = np.bincount(rows[rows >= 0], minlength=n_rows)
        if (counts == 0).any():
            raise InputError(
                f"{name} observes points outside the mesh, in {_named(counts == 0)}. hIPPYlibX "
                "drops them or reads zero there. Move them inside, or leave them out."
            )
        if (counts > 1).any():
            raise InputError(
                f"{name} counts the points in {_named(counts > 1)} more than once, as hIPPYlibX "
                f"adds up every process that finds a point. {_ONE_PROCESS_A_POINT}"
            )
    if (total := comm.allreduce(n_local)) != n_rows:
        raise InputError(
            f"{name} is for {n_rows} observations but holds {total} rows: hIPPYlibX drops a point "
            f"outside the mesh, and repeats one that two processes find. {_ONE_PROCESS_A_POINT}"
        )


def _named(chosen: Array) -> str:
    rows = np.flatnonzero(chosen)
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_NAMED]))}{more}"
