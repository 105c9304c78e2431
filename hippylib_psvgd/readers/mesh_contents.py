"""What a mesh file holds, whatever its format."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..common import Array
from .text import plural, quoted

Block = tuple[str, Array]
"""meshio's name for a kind of cell, and each such cell's points."""

SHAPES = {
    "vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4),
    "tetra": (3, 4), "pyramid": (3, 5), "wedge": (3, 6), "hexahedron": (3, 8),
}  # fmt: skip
"""Each kind of cell's dimension and corners. Cells of higher order list their corners first."""

# Whole numbers that programs keep for their own use, and that mark no boundary.
_BOOKKEEPING = ("gmsh:", "vtk", "GlobalCellIds", "GlobalIds")


@dataclass
class MeshFile:
    """A file's points and cells, of every dimension and order."""

    points: Array
    blocks: list[Block] = field(default_factory=list)
    groups: dict[str, list[Block]] = field(default_factory=dict)
    """The cells that bear each name, or each number if they have no name."""
    unused: list[str] = field(default_factory=list)
    """The names of the data that the file has beside the mesh."""
    remarks: list[str] = field(default_factory=list)
    """What was changed in reading."""
    warnings: list[str] = field(default_factory=list)
    """Why a part of the mesh may be missing."""

    def add_groups(self, block: Block, tags: Array) -> None:
        """Group a block's cells by their whole-number `tags`."""
        kind, cells = block
        order = np.argsort(tags.ravel(), kind="stable")
        distinct, starts = np.unique(tags.ravel()[order], return_index=True)
        for tag, members in zip(distinct.tolist(), np.split(cells[order], starts)[1:], strict=True):
            self.groups.setdefault(str(tag), []).append((kind, members))

    def choose_tags(self, cell_data: Mapping[str, Array], n_cells: int) -> Array | None:
        """Return the data that mark cells: gmsh's groups, or else the first whole numbers."""
        marks = [name for name in cell_data if name == "gmsh:physical"]
        marks += [name for name in cell_data if not name.startswith(_BOOKKEEPING)]
        whole = (
            n for n in marks if cell_data[n].dtype.kind in "iu" and cell_data[n].size == n_cells
        )
        chosen = next(whole, None)
        self.unused += [name for name in cell_data if name != chosen]
        if chosen is None:
            return None
        self.remarks.append(f"groups are from {quoted(chosen)}")
        return cell_data[chosen].ravel()


def segments(polylines: Array) -> Array:
    """Return the lines between each polyline's successive points."""
    return np.stack([polylines[:, :-1], polylines[:, 1:]], axis=2).reshape(-1, 2)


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
        whole.blocks += _renumbered(piece.blocks, own)
        for name, blocks in piece.groups.items():
            whole.groups.setdefault(name, []).extend(_renumbered(blocks, own))
        whole.unused += piece.unused
        whole.remarks += piece.remarks
        whole.warnings += piece.warnings
    return whole


def _renumbered(blocks: Iterable[Block], numbers: Array) -> list[Block]:
    """A vertex that its piece does not have becomes -1, and is refused later."""
    table = np.append(numbers, -1)
    return [(kind, table[cells.astype(int).clip(-1, len(numbers))]) for kind, cells in blocks]
