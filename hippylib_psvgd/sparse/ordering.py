"""Orders of elimination that keep a sparse factor small."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..common import Array
from ..parallel.signals import masked
from . import metis

_SMALL = 20_000
"""PETSc's orders win only on small or thin meshes, and are slow to analyse on large ones."""
_BATCH_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
"""A batch system or a terminal sends these to every process of a job; METIS's must not end."""


def candidate_orders(pattern: scipy.sparse.csr_matrix) -> Iterator[Array]:
    """Yield orders for a symmetric pattern, first the one that suits large meshes best."""
    if (order := _metis_order(pattern)) is not None:
        yield order
        if len(order) > _SMALL:
            return
    indices = [array.astype(PETSc.IntType) for array in (pattern.indptr, pattern.indices)]
    mat = PETSc.Mat().createAIJ(
        pattern.shape, csr=(*indices, np.ones(pattern.nnz)), comm=PETSc.COMM_SELF
    )
    yield mat.getOrdering("nd")[0].getIndices()
    if pattern.shape[0] <= _SMALL:
        yield mat.getOrdering("rcm")[0].getIndices()


def constraints_last(order: Array, pattern: scipy.sparse.csr_matrix, constraints: Array) -> Array:
    """Move each unknown with a zero diagonal behind its neighbours that have none.

    A saddle-point matrix then has a factor without pivoting (Bridson's ordering constraint).
    """
    position = np.argsort(order).astype(float)
    neighbours = np.where(constraints, -1.0, position)[pattern.indices]
    latest = np.maximum.reduceat(neighbours, pattern.indptr[:-1])
    latest[latest < 0] = len(order)
    return np.argsort(np.where(constraints, latest + 0.5, position), kind="stable")


@cache
def _metis() -> tuple[str, type] | None:
    """Return the file of METIS, which comes with FEniCS's sparse solvers, and its integer type."""
    try:
        library = ctypes.CDLL(ctypes.util.find_library("metis") or "libmetis.so")
        # Its 40 options are set to -1, which shows how wide its integers were built.
        options = np.zeros(256, np.int32)
        library.METIS_SetDefaultOptions(options.ctypes)
    except (OSError, AttributeError):
        return None
    kind = {40: np.int32, 80: np.int64}.get(np.count_nonzero(options))
    return None if kind is None else (_file_of(library.METIS_SetDefaultOptions), kind)


def _file_of(function: Any) -> str:
    """Return the library that holds a function; another process might not find it by its name."""
    found = (ctypes.c_char_p * 4)()
    ctypes.CDLL(None).dladdr(function, found)
    return os.fsdecode(found[0] or b"")


def _metis_order(pattern: scipy.sparse.csr_matrix) -> Array | None:
    size = pattern.shape[0]
    rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
    edges = rows != pattern.indices
    if (found := _metis()) is None or not edges.any():
        return None
    library, kind = found
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows[edges], minlength=size))])
    graph: Array = np.concatenate([starts, pattern.indices[edges]]).astype(kind)
    command = [sys.executable, "-I", "-S", metis.__file__, library, str(graph.itemsize), str(size)]
    try:
        with masked(signal.SIG_BLOCK, _BATCH_SIGNALS):
            child = subprocess.run(command, input=graph.tobytes(), capture_output=True, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return np.frombuffer(child.stdout, kind).copy()
