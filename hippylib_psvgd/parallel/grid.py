"""The grid of processes, and the two ways in which it holds a stack of parameter vectors.

As *columns*, every process holds a slice of every vector. All linear algebra happens so: it is a
local product and one small sum, and work and memory fall with the number of processes.

As *rows*, a vector belongs to one group of processes, those that share a mesh, and is split as that
mesh is. Solves happen so. Any group can take any vector, which is what balances the load.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..common import Array, Columns, InputError
from .world import Comm, rank_of, size_of

T = TypeVar("T")
Part = tuple[Array, Any]
"""Rows of an array, and a slice or an array that picks entries of each."""
_BUFFER = 2**19
"""Entries that are sent to every group at a time."""


class Grid:
    """Processes of `comm`, grouped by `mesh_comm`; this one holds the sorted entries `indices`."""

    def __init__(self, comm: Comm, mesh_comm: Comm, indices: Array, dimension: int) -> None:
        self.comm, self.mesh_comm, self.dimension = comm, mesh_comm, dimension
        self.size, self.rank = size_of(comm), rank_of(comm)
        self.leads_group = rank_of(mesh_comm) == 0
        self.traffic: Counter[str] = Counter()
        if size_of(mesh_comm) > self.size:
            raise InputError("the mesh is shared by more ranks than `comm` has.")
        leader = mesh_comm.bcast(self.rank) if size_of(mesh_comm) > 1 else self.rank
        leaders, dimensions = zip(*self.collect((leader, dimension)), strict=True)
        if len(set(dimensions)) > 1:
            raise InputError(f"the ranks' models differ in size: {sorted(set(dimensions))}.")
        self._group_of = np.unique(leaders, return_inverse=True)[1]
        self.group, self.n_groups = int(self._group_of[self.rank]), int(self._group_of.max()) + 1

        self._bounds = np.arange(self.size + 1) * dimension // self.size
        self.columns = self.columns_of(dimension)
        self.width = self.columns.stop - self.columns.start
        # _cuts splits a local row by the process whose columns it meets; _picks is the other side.
        self._cuts = np.searchsorted(indices, self._bounds)
        self._picks: list[Any] = [slice(0, self.width)] * self.size
        if self.n_groups < self.size:
            wanted = comm.alltoall(np.split(indices, self._cuts[1:-1]))
            self._picks = [each - self.columns.start for each in wanted]

    def columns_of(self, dimension: int) -> slice:
        """Return this process's columns of vectors with so many entries."""
        return slice(*(each * dimension // self.size for each in (self.rank, self.rank + 1)))

    def sum(self, local: Any) -> Array:
        """Add an array over all processes."""
        total = np.array(local, dtype=float, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, total.reshape(-1))
            self._count("reduction", 1, total.nbytes)
        return total

    def inner(self, left: Columns, right: Columns) -> Array:
        """Return all inner products: (n, d) and (m, d) give (n, m)."""
        return self.sum(left @ right.T)

    def dots(self, left: Columns, right: Columns) -> Array:
        """Return the inner products of matching rows."""
        return self.sum(np.einsum("...i,...i->...", left, right))

    def from_first(self, value: T) -> T:
        """Return process 0's value. Eigenvectors need it: unlike processors pick unlike signs."""
        if self.size == 1:
            return value
        self._count("broadcast", 1, getattr(value, "nbytes", 0))
        return self.comm.bcast(value)

    def collect(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def each(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Share some work that needs no communication; return all its results on every process."""
        mine = [function(item) for item in items[self.columns_of(len(items))]]
        return [found for theirs in self.collect(mine) for found in theirs]

    def in_order(self, answers: Iterable[T], owners: Array) -> list[T]:
        """Return on every process what each group has found for the rows that it owns."""
        shared = self.collect((self.group, list(answers)) if self.leads_group else None)
        by_group = {group: iter(each) for group, each in filter(None, shared)}
        return [next(by_group[owner]) for owner in owners]

    def assign(self, costs: Array) -> Array:
        """Give each row to a group, the costliest first, so that the groups finish together."""
        owners = np.zeros(len(costs), dtype=int)
        if self.n_groups > 1:
            loads = [(0.0, group) for group in range(self.n_groups)]
            for row in np.argsort(-costs, kind="stable"):
                load, owners[row] = loads[0]
                heapq.heapreplace(loads, (load + costs[row], int(owners[row])))
        return owners

    def to_rows(self, columns: Columns, owners: Array) -> Array:
        """Return this process's part of the vectors that its group owns."""
        if self.size == 1:
            return columns
        rows = np.empty((np.count_nonzero(owners == self.group), self._cuts[-1]))
        return self._exchange(columns, self._column_parts(owners), rows, self._row_parts(len(rows)))

    def to_columns(self, rows: Array, owners: Array) -> Columns:
        """Undo `to_rows`."""
        if self.size == 1:
            return rows
        columns = np.empty((len(owners), self.width))
        return self._exchange(rows, self._row_parts(len(rows)), columns, self._column_parts(owners))

    def to_every_group(self, columns: Columns) -> Array:
        """Return this process's mesh part of all the vectors."""
        if self.size == 1:
            return columns
        rows, step = np.empty((len(columns), self._cuts[-1])), 1 + _BUFFER // self.dimension
        for first in range(0, len(rows), step):
            some, places = columns[first : first + step], rows[first : first + step]
            parts = [(np.arange(len(some)), pick) for pick in self._picks]
            self._exchange(some, parts, places, self._row_parts(len(some)))
        return rows

    def from_first_group(self, rows: Array) -> Columns:
        """Return as columns the vectors that every group holds."""
        return self.to_columns(rows if self.group == 0 else rows[:0], np.zeros(len(rows), int))

    def regridded(self, columns: Columns, other: Grid) -> Columns:
        """Return vectors on a grid whose rows end sooner, or later and are filled with zeros."""
        owners = np.arange(len(columns)) % self.n_groups
        rows, width = self.to_rows(columns, owners), int(other._cuts[-1])
        rows = np.pad(rows[:, :width], [(0, 0), (0, max(width - rows.shape[1], 0))])
        return other.to_columns(rows, owners)

    def gather(self, columns: Columns, everywhere: bool = False) -> Array:
        """Return whole vectors on process 0, or everywhere; the others get their own columns."""
        if self.size == 1:
            return columns
        pieces = self.comm.allgather(columns) if everywhere else self.comm.gather(columns)
        return columns if pieces is None else np.concatenate(pieces, axis=-1)

    def _exchange(
        self, source: Array, parts: list[Part], target: Array, places: list[Part]
    ) -> Array:
        """Send `parts[k]` of `source` to process k, and put process k's in `places[k]` of `target`.

        This process's own part goes straight across, in small pieces, and needs no buffer.
        """
        (rows, pick), (new_rows, new_pick) = parts[self.rank], places[self.rank]
        for few in np.array_split(np.arange(len(rows)), 1 + len(rows) * self.width // 2**16):
            target[_index(new_rows[few], new_pick)] = source[_index(rows[few], pick)]
        sent, received = (np.array([_size(*part) for part in each]) for each in (parts, places))
        sent[self.rank] = received[self.rank] = 0
        outgoing, incoming = np.empty(sent.sum()), np.empty(received.sum())
        for part, buffer in zip(parts, np.split(outgoing, sent.cumsum()[:-1]), strict=True):
            if buffer.size:
                buffer[:] = source[_index(*part)].ravel()
        self.comm.Alltoallv([outgoing, sent], [incoming, received])
        for place, buffer in zip(places, np.split(incoming, received.cumsum()[:-1]), strict=True):
            if buffer.size:
                target[_index(*place)] = buffer.reshape(len(place[0]), -1)
        self._count("exchange", int(np.count_nonzero(sent)), 8 * int(sent.sum()))
        return target

    def _row_parts(self, n: int) -> list[Part]:
        """Return n local rows, cut by the process whose columns they meet."""
        return [(np.arange(n), slice(*ends)) for ends in pairwise(self._cuts)]

    def _column_parts(self, owners: Array) -> list[Part]:
        """Return what each process holds, as rows, of the local columns."""
        order = np.argsort(owners, kind="stable")
        by_group = np.split(order, np.searchsorted(owners[order], np.arange(1, self.n_groups)))
        return [(by_group[g], pick) for g, pick in zip(self._group_of, self._picks, strict=True)]

    def _count(self, kind: str, messages: int, n_bytes: int) -> None:
        self.traffic.update({f"{kind}s": 1, f"{kind} messages": messages, f"{kind} bytes": n_bytes})


def _index(rows: Array, pick: slice | Array) -> Part:
    return rows if isinstance(pick, slice) else rows[:, None], pick


def _size(rows: Array, pick: slice | Array) -> int:
    return len(rows) * (pick.stop - pick.start if isinstance(pick, slice) else len(pick))
