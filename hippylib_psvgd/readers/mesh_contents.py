"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..common import Array
from .text import plural, quoted

SHAPES = {
    "vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4),
    "tetra": (3, 4), "pyramid": (3, 5), "wedge": (3, 6), "hexahedron": (3, 8),
}  # fmt: skip
"""Each kind of cell's dimension and corners. Cells of higher order list their corners first."""

# Whole numbers that programs keep for their own use, and that mark no boundary.
_BOOKKEEPING = ("gmsh:", "vtk", "GlobalCellIds", "GlobalIds")


class Block(NamedTuple):
    """Cells of one kind, each with its points and its group's number, which is 0 for none."""

    kind: str
    cells: Array
    tags: Array


@dataclass
class MeshFile:
    """A file's points and cells, of every dimension and order."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    """Of the groups, by their dimension and number."""
    unused: list[str] = field(default_factory=list)
    """The names of the data that the file has beside the mesh."""
    remarks: list[str] = field(default_factory=list)
    """What was changed in reading."""
    warnings: list[str] = field(default_factory=list)
    """Why a part of the mesh may be missing."""

    def add_cells(self, runs: Sequence[tuple[str, Array]], data: Mapping[str, Array]) -> None:
        """Add runs of cells. Their groups are gmsh's, or else the first whole numbers of `data`."""
        sizes = [len(cells) for _, cells in runs]
        marks = [name for name in data if name == "gmsh:physical"]
        marks += [name for name in data if not name.startswith(_BOOKKEEPING)]
        whole = [n for n in marks if data[n].dtype.kind in "iu" and data[n].size == sum(sizes)]
        self.unused += [name for name in data if name not in whole[:1]]
        tags = np.zeros(sum(sizes), dtype=int)
        if whole:
            self.remarks.append(f"groups are from {quoted(whole[0])}")
            tags = data[whole[0]].ravel()
        for (kind, cells), own in zip(runs, np.split(tags, np.cumsum(sizes)), strict=False):
            if kind != "empty":
                self.blocks.append(Block(kind, cells, own))


def joined(pieces: Sequence[MeshFile]) -> MeshFile:
    """Make one mesh of a file's pieces, each of which repeats the points that it shares."""
    if len(pieces) == 1:
        return pieces[0]
    points, sizes = np.vstack([each.points for each in pieces]), [len(p.points) for p in pieces]
    _, first, place = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    twin, owner = first[place.ravel()], np.repeat(np.arange(len(pieces)), sizes)
    # Two points at one place within a piece stay two, as they would in a file of that piece alone.
    twin = np.where(owner[twin] == owner, np.arange(len(points)), twin)
    kept, numbers = np.unique(twin, return_inverse=True)
    whole = MeshFile(points[kept], remarks=[f"joined the file's {plural(len(pieces), 'piece')}"])
    for piece, own in zip(pieces, np.split(numbers, np.cumsum(sizes)), strict=False):
        # A vertex that its piece does not have becomes -1, and is refused later.
        renumbered = np.append(own, -1)
        for kind, cells, tags in piece.blocks:
            whole.blocks.append(Block(kind, renumbered[cells.astype(int).clip(-1, len(own))], tags))
        whole.unused += piece.unused
        whole.remarks += piece.remarks
        whole.warnings += piece.warnings
    return whole
