"""The grid of ranks, and the two ways in which it holds a stack of parameter vectors.

As *columns*, every rank holds a slice of every vector. All linear algebra happens so: it is a local
product and one small sum, and work and memory fall with the number of ranks.

As *rows*, a vector belongs to one group of ranks, those that share a mesh, and is split as that
mesh is. Solves happen so. Any group can take any vector, which is what balances the load.
"""

from __future__ import annotations

import heapq
from collections import Counter
from typing import Any, TypeVar

import numpy as np

from ..common import Array, Columns, InputError
from .world import Comm, rank_of, size_of

T = TypeVar("T")


class Grid:
    """Ranks of `comm`, grouped by `mesh_comm`; this one holds the sorted entries `indices`."""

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
        self.columns = slice(int(self._bounds[self.rank]), int(self._bounds[self.rank + 1]))
        self.width = self.columns.stop - self.columns.start
        # _cuts splits a local row by the rank whose columns it meets; _picks is the other side.
        self._cuts = np.searchsorted(indices, self._bounds)
        self._picks: list[Any] = [slice(None)] * self.size
        self._pick_sizes = np.full(self.size, self.width)
        if self.n_groups < self.size:
            wanted = comm.alltoall(np.split(indices, self._cuts[1:-1]))
            self._picks = [each - self.columns.start for each in wanted]
            self._pick_sizes = np.array([len(each) for each in wanted])

    def sum(self, local: Any) -> Array:
        """Add an array over all ranks."""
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
        """Return rank 0's value. Eigenvectors need it: unlike processors pick unlike signs."""
        if self.size == 1:
            return value
        self._count("broadcast", 1, getattr(value, "nbytes", 0))
        return self.comm.bcast(value)

    def collect(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.comm.allgather(value)

    def assign(self, costs: Array) -> Array:
        """Give each row to a group, dearest first, so that the groups finish together."""
        owners = np.zeros(len(costs), dtype=int)
        if self.n_groups > 1:
            loads = [(0.0, group) for group in range(self.n_groups)]
            for row in np.argsort(-costs, kind="stable"):
                load, owners[row] = loads[0]
                heapq.heapreplace(loads, (load + costs[row], int(owners[row])))
        return owners

    def to_rows(self, columns: Columns, owners: Array) -> Array:
        """Return this rank's part of the vectors that its group owns."""
        if self.size == 1:
            return columns
        rows_of = self._rows_of(owners)
        n_mine = len(rows_of[self.rank])
        pieces = [columns[rows][:, pick] for rows, pick in zip(rows_of, self._picks, strict=True)]
        return np.hstack(self._exchange(pieces, [(n_mine, n) for n in np.diff(self._cuts)]))

    def to_columns(self, rows: Array, owners: Array) -> Columns:
        """Undo `to_rows`."""
        if self.size == 1:
            return rows
        rows_of = self._rows_of(owners)
        shapes = [(len(each), n) for each, n in zip(rows_of, self._pick_sizes, strict=True)]
        pieces = self._exchange(np.split(rows, self._cuts[1:-1], axis=1), shapes)
        columns = np.empty((len(owners), self.width))
        for each, pick, piece in zip(rows_of, self._picks, pieces, strict=True):
            columns[each if isinstance(pick, slice) else each[:, None], pick] = piece
        return columns

    def to_every_group(self, columns: Columns) -> Array:
        """Return this rank's mesh part of all the vectors."""
        if self.size == 1:
            return columns
        shapes = [(len(columns), n) for n in np.diff(self._cuts)]
        return np.hstack(self._exchange([columns[:, pick] for pick in self._picks], shapes))

    def from_first_group(self, rows: Array) -> Columns:
        """Return as columns the vectors that every group holds."""
        return self.to_columns(rows if self.group == 0 else rows[:0], np.zeros(len(rows), int))

    def gather(self, columns: Columns, everywhere: bool = False) -> Array:
        """Return whole vectors on rank 0, or everywhere; other ranks get their own columns back."""
        if self.size == 1:
            return columns
        pieces = self.comm.allgather(columns) if everywhere else self.comm.gather(columns)
        return columns if pieces is None else np.concatenate(pieces, axis=-1)

    def _rows_of(self, owners: Array) -> list[Array]:
        order = np.argsort(owners, kind="stable")
        by_group = np.split(order, np.searchsorted(owners[order], np.arange(1, self.n_groups)))
        return [by_group[group] for group in self._group_of]

    def _exchange(self, pieces: list[Array], shapes: list[tuple[int, int]]) -> list[Array]:
        sent = np.array([piece.size for piece in pieces])
        received = np.array([rows * width for rows, width in shapes])
        outgoing, incoming = np.empty(sent.sum()), np.empty(received.sum())
        for piece, place in zip(pieces, np.split(outgoing, sent.cumsum()[:-1]), strict=True):
            place.reshape(piece.shape)[...] = piece
        self.comm.Alltoallv([outgoing, sent], [incoming, received])
        sent[self.rank] = 0
        self._count("exchange", int(np.count_nonzero(sent)), 8 * int(sent.sum()))
        places = np.split(incoming, received.cumsum()[:-1])
        return [place.reshape(shape) for place, shape in zip(places, shapes, strict=True)]

    def _count(self, kind: str, messages: int, n_bytes: int) -> None:
        self.traffic.update({f"{kind}s": 1, f"{kind} messages": messages, f"{kind} bytes": n_bytes})
