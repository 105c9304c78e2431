"""The MPI processes and the threads that this process has been given."""

from __future__ import annotations

import ctypes
import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from ..common import InputError
from .form_cache import separate_form_caches

Comm = Any
"""An mpi4py communicator, or None for a single process without MPI."""

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
"""The innermost launcher comes first: mpirun may itself run in a Slurm step."""
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def world() -> Comm:
    """Return COMM_WORLD, or None where MPI is not installed and not needed."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if _launched() is not None:
            raise InputError(f"running on several MPI processes needs mpi4py: {error}") from error
        return None
    if MPI.COMM_WORLD.size == 1 and (launched := _launched()) is not None:
        library = MPI.Get_library_version().replace(",", "\n").splitlines()[0]
        raise InputError(
            f"several processes were started ({launched}), but MPI sees each alone, so all would "
            "do the same work and write the same files. The launcher does not match mpi4py's MPI "
            f"({' '.join(library.split())}). Use that MPI's own mpirun, or `srun --mpi=pmix` (Open "
            "MPI) or `srun --mpi=pmi2` (MPICH, Intel MPI). If the tasks are meant to be separate "
            "runs, set PSVGD_INDEPENDENT_TASKS=1."
        )
    return MPI.COMM_WORLD


def _launched() -> str | None:
    """Return the launcher's setting that says this process is one of several, if there is one."""
    if os.environ.get("PSVGD_INDEPENDENT_TASKS", "0") not in ("", "0"):
        return None
    for name in _LAUNCHER_SIZES:
        if (size := os.environ.get(name, "")).isdecimal():
            # `srun --pty` gives its shell to one task, whatever their number.
            in_shell = name.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
            return f"{name}={size}" if int(size) > 1 and not in_shell else None
    return None


def size_of(comm: Comm) -> int:
    return 1 if comm is None else comm.size


def rank_of(comm: Comm) -> int:
    return 0 if comm is None else comm.rank


@cache
def mesh_communicator(ranks_per_mesh: int = 1) -> Comm:
    """Return the communicator to build a mesh on, so that other MPI processes take other particles.

    Every process must call this, and then build the same model.

    Parameters
    ----------
    ranks_per_mesh
        How many processes share one mesh; it must divide their number. With 1, each holds a whole
        mesh: the quickest layout whenever one fits.

    Returns
    -------
    mpi4py.MPI.Comm or None
        The same one at each call; None if mpi4py is not installed.

    Examples
    --------
    >>> import dolfin as dl
    >>> import hippylib_psvgd as psvgd
    >>> mesh = dl.UnitSquareMesh(psvgd.mesh_communicator(), 4, 4)
    >>> mesh.num_cells()  # On every process, however many there are.
    32
    """
    separate_form_caches()  # A script calls this before it compiles its first form.
    comm = world()
    if ranks_per_mesh < 1 or size_of(comm) % ranks_per_mesh:
        raise InputError(
            f"{ranks_per_mesh} ranks per mesh do not divide the {size_of(comm)} running ranks."
        )
    return None if comm is None else comm.Split(comm.rank // ranks_per_mesh, comm.rank)


def limited_threads() -> AbstractContextManager[object]:
    """Use one BLAS and OpenMP thread a process, unless the user has chosen a number."""
    if any(name in os.environ for name in _THREAD_SETTINGS):
        return nullcontext()
    return threadpool_limits(limits=1)


def release_free_memory() -> None:
    """Hand the heap's gaps back to the system, which glibc does not do unasked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
