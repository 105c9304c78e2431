"""The ranks, threads and memory that this process has been given."""

from __future__ import annotations

import ctypes
import os
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..common import InputError

Comm = Any
"""An mpi4py communicator, or None for a single process without MPI."""

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def world() -> Comm:
    """Return COMM_WORLD, or None where MPI is not installed and not needed."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if any(os.environ.get(name, "1") != "1" for name in _LAUNCHER_SIZES):
            raise InputError(f"running on several ranks needs mpi4py: {error}") from error
        return None
    return MPI.COMM_WORLD


def size_of(comm: Comm) -> int:
    return 1 if comm is None else comm.size


def rank_of(comm: Comm) -> int:
    return 0 if comm is None else comm.rank


@cache
def mesh_communicator(ranks_per_mesh: int = 1) -> Comm:
    """Return the communicator to build a mesh on, so that the other ranks take other particles.

    With the default, every rank holds a whole mesh: the quickest layout whenever one fits.
    """
    comm = world()
    if ranks_per_mesh < 1 or size_of(comm) % ranks_per_mesh:
        raise InputError(
            f"{ranks_per_mesh} ranks per mesh do not divide the {size_of(comm)} running ranks."
        )
    return None if comm is None else comm.Split(comm.rank // ranks_per_mesh, comm.rank)


def limited_threads() -> AbstractContextManager[object]:
    """Use one BLAS and OpenMP thread a rank, unless the user has chosen a number."""
    if any(name in os.environ for name in _THREAD_SETTINGS):
        return nullcontext()
    return threadpool_limits(limits=1)


def release_free_memory() -> None:
    """Hand the heap's gaps back to the system, which glibc does not do unasked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def available_memory(comm: Comm) -> float:
    """Return the bytes that every rank can count on, sharing each node equally. Collective."""
    free = _node_memory()
    if size_of(comm) == 1:
        return free
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = free / node.size
    node.Free()
    return comm.allreduce(share, op=MPI.MIN)


def _node_memory() -> float:
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(OSError):
        for line in Path("/proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                limits.append(1024.0 * int(line.split()[1]))
    # Batch systems and containers set their limit on one of this process's control groups.
    with suppress(OSError):
        for line in os.fsdecode(Path("/proc/self/cgroup").read_bytes()).splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for name in (f"{folder}/memory.max", f"/memory{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float(Path("/sys/fs/cgroup" + name).read_text()))
    return min(limits)
