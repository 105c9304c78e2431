"""Read VTK's .vtu and .vtk files.

meshio decodes the arrays. They become cells here, because meshio keeps only the last piece, skips
voxels, strips and polylines, and fails on pixels and on some cells of higher order.
"""

from __future__ import annotations

import re
import tempfile
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock
from xml.etree import ElementTree

import numpy as np

from ..common import Array, InputError
from .mesh_contents import Block, MeshFile, joined, segments
from .text import plural, quoted

# VTK's numbers for each kind of cell, of any order; these list their corners first.
_KINDS = {
    number: kind
    for kind, numbers in {
        "vertex": (1, 2),
        "line": (3, 21, 35, 68, 75),
        "triangle": (5, 22, 34, 69, 76),
        "polygon": (7,),
        "quad": (9, 23, 28, 30, 70, 77),
        "tetra": (10, 24, 71, 78),
        "hexahedron": (12, 25, 29, 33, 72, 79),
        "wedge": (26, 31, 32, 73, 80),
        "pyramid": (14, 27, 37, 74, 81),
        "pentagonal prism": (15,),
        "hexagonal prism": (16,),
        "polyhedron": (41, 42),
    }.items()
    for number in numbers
}
_REORDERED = {
    8: ("quad", [0, 1, 3, 2]),  # A pixel.
    11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),  # A voxel.
    13: ("wedge", [0, 2, 1, 3, 5, 4]),
}
# The numbers for each point or cell in the older format's further sections. None: it says.
_OTHER_DATA = {
    "NORMALS": 3, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "TEXTURE_COORDINATES": None,
}  # fmt: skip
_EMPTY, _POLYLINE, _STRIP = 0, 4, 6
_BLANKED = 32  # The bit of vtkGhostType for a cell that is no part of the mesh.


def read_vtu(path: Path) -> MeshFile:
    """Read all pieces of an unstructured grid in XML."""
    from meshio.vtu import _vtu

    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        if b"</AppendedData>" not in path.read_bytes():
            raise
        root = _vtu._parse_raw_binary(str(path))
    _check_dataset(path, root.get("type", root.tag), ("UnstructuredGrid",))
    decoder = _vtu.VtuReader.__new__(_vtu.VtuReader)  # Its __init__ would go on to read the cells.
    decoder.compression, decoder.byte_order = root.get("compressor"), root.get("byte_order")
    decoder.header_type = root.get("header_type", "UInt32")
    grid, decoder.appended_data = _vtu.get_grid(root)
    pieces = [
        _piece(path, piece, decoder)
        for piece in grid.findall("Piece")
        if int(piece.attrib["NumberOfCells"])
    ]
    found = joined(pieces) if pieces else MeshFile(np.empty((0, 3)))
    found.unused += [each.get("Name", "") for each in grid.findall("FieldData/*")]
    return found


def _piece(path: Path, piece: ElementTree.Element, decoder: Any) -> MeshFile:
    (coordinates,) = piece.findall("Points/DataArray")
    found = MeshFile(
        decoder.read_data(coordinates).reshape(int(piece.attrib["NumberOfPoints"]), -1)
    )
    found.unused += [each.get("Name", "") for each in piece.findall("PointData/*")]
    cell_data = {}
    for each in piece.findall("CellData/*"):
        if "Int" in each.get("type", ""):
            cell_data[each.get("Name", "")] = decoder.read_data(each)
        else:
            found.unused.append(each.get("Name", ""))
    arrays = {each.get("Name"): each for each in piece.findall("Cells/DataArray")}
    corners, ends, types = (
        decoder.read_data(arrays[name]).ravel() for name in ("connectivity", "offsets", "types")
    )
    if len(types) != int(piece.attrib["NumberOfCells"]):
        raise InputError(f"{path}: a piece does not have the number of cells that it states.")
    _add_cells(path, found, corners, ends, types, cell_data)
    return found


def read_legacy_vtk(path: Path) -> MeshFile:
    """Read an unstructured or a structured grid in the older format."""
    from meshio import vtk

    data = path.read_bytes()
    if dataset := re.search(rb"(?im)^\s*DATASET\s+(\w+)", data[:1000]):
        grids = "UNSTRUCTURED_GRID", "STRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID"
        _check_dataset(path, dataset[1].decode().upper(), grids)
    arrays: list[Any] = []
    skipped: list[str] = []

    def keep(*arguments: Any) -> tuple[list[Any], dict[str, Any]]:
        arrays.extend(arguments)
        return [], {}

    with (
        mock.patch.object(vtk._vtk_42, "translate_cells", lambda c, *rest: keep(c, None, *rest)),
        mock.patch.object(vtk._vtk_51, "vtk_cells_from_data", keep),
        _skipping_other_data(vtk._vtk_42, skipped),
        _skipping_other_data(vtk._vtk_51, skipped),
        tempfile.TemporaryDirectory() as folder,
    ):
        # meshio needs a last newline, which gmsh's binary files lack.
        (copy := Path(folder, "mesh.vtk")).write_bytes(data + b"\n")
        mesh = vtk.read(str(copy))
    corners, ends, types, cell_data = arrays
    if ends is None:
        corners, ends = _without_counts(corners)
    found = MeshFile(mesh.points, unused=[*mesh.point_data, *mesh.field_data, *skipped])
    _add_cells(path, found, corners, ends, types, cell_data)
    return found


def _skipping_other_data(reader: Any, skipped: list[str]) -> Any:
    """Return a patch with which meshio passes over the kinds of data that it would refuse."""
    read_subsection = reader._read_subsection

    def read_or_skip(file: Any, info: Any) -> None:
        if info.section not in _OTHER_DATA:
            return read_subsection(file, info)
        section, name, *_, number_type = info.split
        width = _OTHER_DATA[info.section] or int(info.split[2])
        header = [section, name, "int" if number_type.lower() == "vtkidtype" else number_type]
        reader._read_field(file, info.num_items, header, [width], info.is_ascii)
        skipped.append(name)

    return mock.patch.object(reader, "_read_subsection", read_or_skip)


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
    path: Path,
    found: MeshFile,
    corners: Array,
    ends: Array,
    types: Array,
    cell_data: Mapping[str, Array],
) -> None:
    bounds = np.append(0, ends.astype(int))
    sizes = np.diff(bounds)
    if len(ends) != len(types) or bounds[-1] != len(corners) or np.any(sizes < 0):
        raise InputError(f"{path} is cut short or damaged: its cells' sizes and points disagree.")
    if "vtkGhostType" in cell_data:
        types = np.where(cell_data["vtkGhostType"].ravel() & _BLANKED, _EMPTY, types)
    if n_empty := int(np.sum(types == _EMPTY)):
        found.warnings.append(f"left out {plural(n_empty, 'cell')} marked as empty or hidden")
    tags = found.choose_tags(cell_data, len(types))
    changes = np.flatnonzero((types[1:] != types[:-1]) | (sizes[1:] != sizes[:-1])) + 1
    for start, end in pairwise([0, *changes, len(types)]):
        if start == end or types[start] == _EMPTY:
            continue
        cells = corners[bounds[start] : bounds[end]].reshape(end - start, sizes[start])
        block = _block(int(types[start]), cells)
        found.blocks.append(block)
        if tags is not None:
            found.add_groups(block, np.repeat(tags[start:end], len(block[1]) // len(cells)), {})


def _block(number: int, cells: Array) -> Block:
    if number in _REORDERED:
        kind, order = _REORDERED[number]
        return kind, cells[:, order]
    if number == _POLYLINE:
        return "line", segments(cells)
    if number == _STRIP:
        return "strip", np.stack([cells[:, :-2], cells[:, 1:-1], cells[:, 2:]], 2).reshape(-1, 3)
    return _KINDS.get(number, f"VTK's type {number}"), cells
