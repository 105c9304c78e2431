"""Write a result or a checkpoint, from any number of processes.

A wrong byte in HDF5's oldest structures, in its index of chunks or in its heap of variable-length
strings can crash or hang it. So a reader meets none of those: HDF5 checks all the metadata that it
reads, and the dataset `checksums` covers the rest.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array
from ..parallel import Grid, failing_together
from ..parallel.signals import signals_held
from .layouts import FORMAT_VERSION
from .stream import new_hdf5
from .trees import Nodes

Block = tuple[Any, ...]

_BLOCK_ENTRIES = 2**21
"""How much of an array is held at once."""
_HDF5_VERSION = ("v108", "v108")
"""The first with checksums. Later ones lock a file for good if a program dies with it open."""


def write(path: Path, kind: str, tree: Any, grid: Grid) -> None:
    """Replace `path` in one step. Collective; the first process writes, a block at a time."""
    nodes = Nodes(tree)
    shapes = {
        name: (*columns.shape[:-1], int(grid.sum(columns.shape[-1])))
        for name, columns in nodes.columns.items()
    }
    gathered = (
        (name, block, grid.gather(np.ascontiguousarray(columns[block])))
        for name, columns in nodes.columns.items()
        for block in blocks(shapes[name])
    )
    with signals_held(), failing_together(grid.comm):
        try:
            if grid.rank == 0:
                _write_file(path, kind, nodes, shapes, gathered)
        finally:
            for _ in gathered:  # All take part to the end, also if the disk is full.
                pass


def _write_file(
    path: Path,
    kind: str,
    nodes: Nodes,
    shapes: dict[str, tuple[int, ...]],
    gathered: Iterator[tuple[str, Block, Array]],
) -> None:
    checksums = dict.fromkeys(shapes, 0)
    with new_hdf5(path, libver=_HDF5_VERSION) as (file, stream):
        file.attrs.update(format=f"hippylib_psvgd {kind}", format_version=FORMAT_VERSION)
        for name, type_name in nodes.types.items():
            file.require_group(name or "/").attrs["type"] = np.bytes_(type_name)
        for name, values in nodes.arrays.items():
            file[name], checksums[name] = values, zlib.crc32(values.tobytes())
        for name, shape in shapes.items():
            file.create_dataset(name, shape, nodes.columns[name].dtype)
        for name, block, values in gathered:
            stream.check()
            stored = np.ascontiguousarray(values, nodes.columns[name].dtype)
            file[name][block], checksums[name] = stored, zlib.crc32(stored.data, checksums[name])
        for name, existing in nodes.links.items():
            file[name] = file[existing]
        file["checksums"] = np.bytes_(json.dumps(checksums))


def blocks(shape: tuple[int, ...]) -> Iterator[Block]:
    """Yield indices that cover an array in blocks of whole rows."""
    if 0 in shape:
        return
    if len(shape) <= 1:
        yield ()
        return
    step = max(_BLOCK_ENTRIES // math.prod(shape[1:]), 1)
    if step == 1 and len(shape) > 2:
        yield from ((i, *rest) for i in range(shape[0]) for rest in blocks(shape[1:]))
    else:
        yield from ((slice(first, first + step),) for first in range(0, shape[0], step))
