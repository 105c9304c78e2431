"""Read VTK's .vtu and .vtk files.

meshio's readers do not serve: they keep only the last piece, skip voxels, strips and polylines, and
fail on pixels, on normals and on some cells of higher order.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..common import Array, InputError
from .mesh_contents import MeshFile, joined
from .text import plural, quoted
from .vtk_arrays import legacy_arrays, xml_arrays

# VTK's numbers for each kind of cell, of any order.
_KINDS = {
    number: kind
    for kind, numbers in {
        "empty": (0,),
        "vertex": (1, 2),
        "line": (3, 21, 35, 68, 75),
        "triangle": (5, 22, 34, 69, 76),
        "polyline": (4,),
        "strip": (6,),
        "polygon": (7,),
        "pixel": (8,),
        "voxel": (11,),
        "quad": (9, 23, 28, 30, 70, 77),
        "tetra": (10, 24, 71, 78),
        "hexahedron": (12, 25, 29, 33, 72, 79),
        "wedge": (13, 26, 31, 32, 73, 80),
        "pyramid": (14, 27, 37, 74, 81),
        "pentagonal prism": (15,),
        "hexagonal prism": (16,),
        "polyhedron": (41, 42),
    }.items()
    for number in numbers
}
_BLANKED = 32  # The bit of vtkGhostType for a cell that is no part of the mesh.


def read_vtu(path: Path) -> MeshFile:
    """Read all pieces of an unstructured grid in XML."""
    root, decode = xml_arrays(path.read_bytes())
    _check_dataset(path, root.get("type", root.tag), ("UnstructuredGrid",))
    (grid,) = root.findall("UnstructuredGrid")
    filled = [piece for piece in grid.findall("Piece") if int(piece.attrib["NumberOfCells"])]
    pieces = [_piece(piece, decode) for piece in filled]
    found = joined(pieces) if pieces else MeshFile(np.empty((0, 3)))
    found.unused += [each.get("Name", "") for each in grid.findall("FieldData/*")]
    return found


def _piece(piece: Element, decode: Callable[[Element], Array]) -> MeshFile:
    (coordinates,) = piece.findall("Points/DataArray")
    found = MeshFile(decode(coordinates).reshape(int(piece.attrib["NumberOfPoints"]), -1))
    found.unused += [each.get("Name", "") for each in piece.findall("PointData/*")]
    cell_data = {}
    for each in piece.findall("CellData/*"):
        if "Int" in each.get("type", ""):
            cell_data[each.get("Name", "")] = decode(each)
        else:
            found.unused.append(each.get("Name", ""))
    arrays = {each.get("Name"): each for each in piece.findall("Cells/DataArray")}
    corners, ends, types = (decode(arrays[name]) for name in ("connectivity", "offsets", "types"))
    if len(types) != int(piece.attrib["NumberOfCells"]):
        raise EOFError("a piece does not have the number of cells that it states")
    _add_cells(found, corners, ends, types, cell_data)
    return found


def read_legacy_vtk(path: Path) -> MeshFile:
    """Read an unstructured or a structured grid in the older format."""
    data = path.read_bytes()
    dataset = re.search(rb"(?im)^\s*DATASET\s+(\w+)", data[:1000])
    if dataset is None:
        raise InputError(f"{path} is cut short, or is not a VTK file: it names no DATASET.")
    grids = "UNSTRUCTURED_GRID", "STRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID"
    _check_dataset(path, dataset[1].decode().upper(), grids)
    arrays = legacy_arrays(data)
    mesh = arrays["DATASET"]
    if "DIMENSIONS" in mesh:
        mesh = _as_unstructured(mesh)
    if "CELLS" in mesh:
        corners, ends = _without_counts(mesh["CELLS"])
    else:
        corners, ends = mesh["CONNECTIVITY"], mesh["OFFSETS"][1:]
    found = MeshFile(
        mesh["POINTS"].reshape(-1, 3), unused=[*arrays["POINT_DATA"], *arrays["FIELD"]]
    )
    _add_cells(found, corners, ends, mesh["CELL_TYPES"], arrays["CELL_DATA"])
    return found


def _as_unstructured(grid: dict[str, Array]) -> dict[str, Array]:
    """Return a structured grid's points, and its pixels or voxels. x runs fastest."""
    sizes, points = grid["DIMENSIONS"].astype(int), grid.get("POINTS")
    if points is None:
        origin = grid.get("ORIGIN", np.zeros(3))
        steps = grid.get("SPACING", grid.get("ASPECT_RATIO", np.ones(3)))
        even = [origin[n] + steps[n] * np.arange(sizes[n]) for n in range(3)]
        ticks = [grid.get(f"{'XYZ'[n]}_COORDINATES", even[n]) for n in (2, 1, 0)]
        points = np.stack(np.meshgrid(*ticks, indexing="ij")[::-1], axis=-1)
    numbers = np.arange(points.size // 3).reshape(sizes[::-1]).squeeze()
    cells = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * numbers.ndim)
    n_cells = cells.size // 2**numbers.ndim
    return {
        "POINTS": points,
        "CONNECTIVITY": cells.ravel(),
        "OFFSETS": 2**numbers.ndim * np.arange(n_cells + 1),
        "CELL_TYPES": np.full(n_cells, (1, 3, 8, 11)[numbers.ndim]),
    }


def _check_dataset(path: Path, dataset: str, readable: tuple[str, ...]) -> None:
    if dataset not in readable:
        raise InputError(
            f"{path} holds {quoted(dataset)}, not an unstructured grid. In ParaView, apply Append "
            "Datasets and save the result as .vtu."
        )


def _without_counts(counted: Array) -> tuple[Array, Array]:
    """Return the corners and each cell's end, from cells that start with their number of points."""
    numbers, starts = counted.tolist(), [0]
    while starts[-1] < len(numbers):
        starts.append(starts[-1] + 1 + max(numbers[starts[-1]], 0))
    return np.delete(counted, starts[:-1]), np.cumsum(counted[starts[:-1]])


def _add_cells(
    found: MeshFile, corners: Array, ends: Array, types: Array, cell_data: Mapping[str, Array]
) -> None:
    bounds = np.append(0, ends.astype(int))
    sizes = np.diff(bounds)
    if len(ends) != len(types) or bounds[-1] != len(corners) or np.any(sizes < 0):
        raise EOFError("its cells' sizes and points disagree")
    if "vtkGhostType" in cell_data:
        types = np.where(cell_data["vtkGhostType"].ravel() & _BLANKED, 0, types)
    if n_empty := int(np.sum(types == 0)):
        found.warnings.append(f"left out {plural(n_empty, 'cell')} marked as empty or hidden")
    starts = np.flatnonzero(np.diff(types.astype(int), prepend=-1) | np.diff(sizes, prepend=-1))
    runs = []
    for start, end in pairwise([*starts, len(types)]):
        kind = _KINDS.get(types[start], f"VTK's type {types[start]}")
        runs.append((kind, corners[bounds[start] : bounds[end]].reshape(end - start, sizes[start])))
    found.add_cells(runs, cell_data)
