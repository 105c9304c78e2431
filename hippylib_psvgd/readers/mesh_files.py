"""Read the points, cells and named groups of a mesh file, as they stand in it.

gmsh's and VTK's formats have their own modules. dolfin's two are read here, because meshio reads
the coordinates of dolfin's text XDMF in single precision (half a metre on a map grid), refuses an
XDMF file with more than one grid, and fills an incomplete XML mesh with whatever was in memory.
"""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Callable, Iterator
from itertools import groupby, islice
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..common import Array, InputError
from ..storage.h5 import h5py
from .gmsh_files import read_gmsh
from .mesh_contents import MeshFile, joined
from .text import quoted
from .vtk_files import read_legacy_vtk, read_vtu

# XDMF's number for each kind of cell in a mixed topology, and its points if they are fixed.
_XDMF_KINDS = {
    1: ("vertex", None), 2: ("polyline", None), 3: ("polygon", None), 4: ("triangle", 3),
    5: ("quad", 4), 6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8),
    34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10),
    39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}  # fmt: skip
_XDMF_NAMES = {
    "polyvertex": "vertex", "edge": "line", "tri": "triangle", "quad": "quad",
    "tet": "tetra", "pyramid": "pyramid", "wedge": "wedge", "hex": "hexahedron",
}  # fmt: skip
# dolfin numbers the corners of its boxes by rows, as VTK does those of pixels and voxels.
_DOLFIN_KINDS = {
    "interval": ("line", 2), "triangle": ("triangle", 3), "tetrahedron": ("tetra", 4),
    "quadrilateral": ("pixel", 4), "hexahedron": ("voxel", 8),
}  # fmt: skip


def read_mesh_file(path: Path) -> MeshFile:
    """Read a file by its extension; whatever is wrong with it is an `InputError`."""
    name = path.name.lower()
    reader = next((reader for ending, reader in _READERS.items() if name.endswith(ending)), None)
    if reader is None:
        raise InputError(
            f"{path}: a mesh must be an {', '.join(_READERS)} file. `meshio convert` writes these "
            "from many other formats."
        )
    try:
        return reader(path)
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path}, line {error.position[0]}: the file is cut short, or is not XML ({error.msg})."
        ) from None
    except (InputError, MemoryError):
        raise
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the mesh: {reason}.") from None
    except Exception as error:  # A damaged file raises errors of every kind.
        raise InputError(
            f"{path} is cut short, damaged, or in a form that is not read "
            f"({type(error).__name__}: {str(error)[:120]!r})."
        ) from None


def _read_xml(path: Path) -> MeshFile:
    with (gzip.open if path.name.lower().endswith(".gz") else open)(path, "rb") as file:
        root = ElementTree.parse(file).getroot()
    vertices, cells = root.find("mesh/vertices"), root.find("mesh/cells")
    if vertices is None or cells is None or not len(cells):
        raise InputError(f"{path} is not a dolfin mesh: it has no vertices or no cells.")

    def in_order(group: ElementTree.Element, attributes: list[str]) -> Array:
        indices = np.array([int(each.attrib["index"]) for each in group])
        if len(indices) != int(group.attrib["size"]) or {*indices} != {*range(len(indices))}:
            raise InputError(f"{path}: the {group.tag} are not numbered 0 to their size less one.")
        rows = [[float(each.attrib[name]) for name in attributes] for each in group]
        return np.array(rows)[np.argsort(indices)]

    kind, n_corners = _DOLFIN_KINDS[cells[0].tag]
    found = MeshFile(in_order(vertices, [axis for axis in "xyz" if axis in vertices[0].attrib]))
    found.add_cells([(kind, in_order(cells, [f"v{n}" for n in range(n_corners)]))], {})
    found.unused = [e.tag for e in root.findall("*/*") if e not in (vertices, cells) and len(e)]
    return found


def _read_xdmf(path: Path) -> MeshFile:
    """Read the grids on the first one's points, and the others of its spatial collection."""
    root = ElementTree.parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    first = next((grid for grid in grids if grid.find("Geometry/DataItem") is not None), None)
    if first is None:
        raise InputError(f"{path} is not an XDMF mesh: it has no Topology or no Geometry.")
    parts = [
        part
        for parent in root.iter("Grid")
        if parent.get("CollectionType", "Spatial") == "Spatial" and first in parent.iter("Grid")
        for part in parent.iter("Grid")
    ]
    pieces = [MeshFile(_geometry(path, first))]
    for grid in grids:
        points = (
            pieces[0].points if grid.find("Geometry/DataItem") is None else _geometry(path, grid)
        )
        piece = next((each for each in pieces if np.array_equal(each.points, points, True)), None)
        if piece is None and grid in parts:
            pieces.append(piece := MeshFile(points))
        if piece is None:
            name = quoted(grid.get("Name", ""))
            pieces[0].warnings.append(f"left out the grid {name}, which has other points")
        else:
            _add_grid(path, grid, piece)
    for grid in root.iter("Grid"):
        if grid not in grids:
            pieces[0].unused += [each.get("Name", "") for each in grid.findall("Attribute")]
            if grid.find("Topology") is not None and grid.find("Geometry/DataItem") is not None:
                name = quoted(grid.get("Name", ""))
                pieces[0].warnings.append(f"left out the grid {name}, which lists no cells")
    return joined(pieces)


def _geometry(path: Path, grid: ElementTree.Element) -> Array:
    return np.column_stack([_data(path, i, "Geometry") for i in grid.findall("Geometry/DataItem")])


def _add_grid(path: Path, grid: ElementTree.Element, found: MeshFile) -> None:
    cell_data = {}
    for each in [*grid.findall("Attribute"), *grid.findall("Set")]:
        if each.tag == "Attribute" and each.get("Center") == "Cell":
            cell_data[each.get("Name", "")] = _data(path, each[0], "Attribute")
        else:
            found.unused.append(each.get("Name", ""))
    found.add_cells(_topology(path, grid.findall("Topology")[0]), cell_data)


def _topology(path: Path, topology: ElementTree.Element) -> list[tuple[str, Array]]:
    """Return the runs of cells of one kind."""
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    data = _data(path, topology.findall("DataItem")[0], "Topology")
    if name == "mixed":
        runs = groupby(_mixed_cells(data), lambda cell: (cell[0], len(cell[1])))
        return [(kind, np.array([points for _, points in run])) for (kind, _), run in runs]
    kind = next((kind for start, kind in _XDMF_NAMES.items() if name.startswith(start)), name)
    count = topology.get("NumberOfElements")
    return [(kind, data.reshape(int(count), -1) if data.ndim == 1 and count else data)]


def _mixed_cells(data: Array) -> Iterator[tuple[str, list[int]]]:
    numbers = map(int, data.ravel().tolist())
    for number in numbers:
        kind, size = _XDMF_KINDS[number]
        size = size or next(numbers, 0)
        points = list(islice(numbers, size))
        if len(points) < max(size, 1):
            raise EOFError("the mixed Topology ends in the middle of a cell")
        yield kind, points


def _data(path: Path, item: ElementTree.Element, name: str) -> Array:
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    number_type = item.get("DataType") or item.get("NumberType") or "Float"
    if storage == "XML":
        values = np.array(text.split(), dtype=float)
        if number_type != "Float" or (name == "Attribute" and "." not in text):
            values = values.astype(int) if np.all(np.abs(values) < 2**62) else values
    else:
        heavy, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        # meshio names a binary file as it was seen from the writer's working directory.
        places = path.parent / heavy, path.parent / Path(heavy).name
        place = next((each for each in places if each.is_file()), places[0])
        try:
            if storage == "HDF":
                with h5py.File(place, "r", locking=False) as file:
                    values = file[dataset][...]
            else:
                order = ">" if item.get("Endian") == "Big" else "<"
                kind = f"{order}{number_type[0].lower()}{item.get('Precision', '4')}"
                values = np.fromfile(place, kind, np.prod(shape), offset=int(item.get("Seek", 0)))
        except (OSError, KeyError):
            raise InputError(
                f"{path}: its data file {quoted(heavy)} is missing or cut short."
            ) from None
    if values.size != np.prod(shape):
        raise InputError(f"{path}: the {name} has {values.size} numbers, not {np.prod(shape)}.")
    return values.reshape(shape)


_READERS: dict[str, Callable[[Path], MeshFile]] = {
    ".xdmf": _read_xdmf,
    ".xmf": _read_xdmf,
    ".msh": read_gmsh,
    ".vtu": read_vtu,
    ".vtk": read_legacy_vtk,
    ".xml": _read_xml,
    ".xml.gz": _read_xml,
}
