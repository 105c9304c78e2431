"""The memory that each MPI process can still take."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

from .world import Comm, size_of

_CGROUP_VERSIONS = (
    # The mount, the files of the limits and of the use, and the prefix of memory.stat's totals.
    # Past memory.high a job is not killed, but slowed to a crawl.
    ("sys/fs/cgroup", ("memory.max", "memory.high"), "memory.current", ""),
    ("sys/fs/cgroup/memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
)
_PROCESS_LIMITS = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}  # ulimit -v, -d


def available_memory(comm: Comm) -> float:
    """Return the bytes that every process can count on, sharing each node equally. Collective."""
    if size_of(comm) == 1:
        return min(node_memory(), _process_memory())
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(node_memory() / node.size, _process_memory())
    node.Free()
    return comm.allreduce(share, op=MPI.MIN)


def node_memory(root: Path = Path("/")) -> float:
    """Return the bytes that are free on this node, and in this process's control groups."""
    free = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(KeyError):
        free.append(1024 * _figures(root / "proc/meminfo")["MemAvailable"])
    return max(min([*free, *_free_in_control_groups(root)]), 0.0)


def _free_in_control_groups(root: Path) -> Iterator[float]:
    """Batch systems and containers set their limit on one of these, or on a parent."""
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limits, use, prefix = _CGROUP_VERSIONS[bool(controllers)]
        group = Path(name.lstrip("/"))
        folders = [root / mount / each for each in (group, *group.parents)]
        for folder, limit in product(folders, limits):
            with suppress(OSError, ValueError):  # No limit is written "max".
                free = float((folder / limit).read_text())
                with suppress(OSError):
                    free -= float((folder / use).read_text())
                    # Cached files count as used, but are dropped when memory is wanted.
                    figures = _figures(folder / "memory.stat")
                    free += sum(figures.get(f"{prefix}{k}_file", 0) for k in ("active", "inactive"))
                yield free


def _process_memory() -> float:
    used, free = _figures(Path("/proc/self/status")), float("inf")
    for name, kind in _PROCESS_LIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, max(limit - 1024 * used.get(name, 0.0), 0.0))
    return free


def _figures(path: Path) -> dict[str, float]:
    """Read a kernel's table of names and numbers; empty where there is none."""
    try:
        rows = [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    return {row[0].rstrip(":"): float(row[1]) for row in rows if row[1:] and row[1].isdecimal()}
