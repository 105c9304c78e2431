"""A result's fields at the vertices of its mesh, for figures and for ParaView."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common import Array, InputError
from ..parallel import Grid, failing_together
from ..storage.xdmf import write_fields

_SIMPLICES = {
    (2, 4): [[0, 1, 3], [0, 2, 3]],
    (3, 8): [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
}
"""How a quadrilateral and a hexahedron split, with their corners in both FEniCS's order."""


class Fields(NamedTuple):
    vertices: Array
    cells: Array
    values: dict[str, Array]


def fields_at_vertices(result: Any, vectors: Mapping[str, Any]) -> Fields | None:
    """Return None for a parameter with no mesh. Several components get names like mean_0."""
    space, names = result._space, ["mean", "variance", *vectors]
    with failing_together(result._grid.comm):
        try:
            rows = np.array([*map(space.unwrap, (result.mean, result.variance, *vectors.values()))])
        except (TypeError, ValueError) as error:
            raise InputError(f"each further field must be like the parameter: {error}") from None
        if (found := space.at_vertices(rows)) is None:
            return None
    vertices, cells, values = found
    if corners := _SIMPLICES.get((vertices.shape[1], cells.shape[1])):
        cells = cells[:, corners].reshape(-1, len(corners[0]))
    named = dict(zip(names, values, strict=True))
    named = {"standard_deviation": np.sqrt(np.maximum(values[1], 0.0))} | named
    fields = {
        name + f"_{i}" * (values.shape[1] > 1): each
        for name in ("mean", "variance", "standard_deviation", *vectors)
        for i, each in enumerate(named[name])
    }
    return Fields(vertices, cells, fields)


def save_fields(fields: Fields | None, grid: Grid, path: Path, overwrite: bool) -> None:
    with failing_together(grid.comm):
        if fields is None:
            raise InputError("fields need a mesh: a FEniCS model, or a result loaded with one.")
        if path.suffix != ".xdmf":
            raise InputError(f"the fields are XDMF, so name the file {path.stem or 'fields'}.xdmf.")
        if grid.rank == 0:
            refuse_existing([path, path.with_suffix(".h5")], overwrite)
            write_fields(path, *fields)


def refuse_existing(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists already; pass overwrite=True to replace it.")
