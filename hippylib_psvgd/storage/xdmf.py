"""Write fields at the vertices of a mesh for ParaView."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..common import Array
from ..parallel.signals import signals_held
from .files import write_file
from .stream import new_hdf5

_CELL_TYPES = {2: "PolyLine", 3: "Triangle", 4: "Tetrahedron"}


def write_fields(path: Path, vertices: Array, cells: Array, fields: dict[str, Array]) -> None:
    """Write scalar fields on simplices, laid out as dolfin does, with the data in a .h5 file."""
    data_path, arrays = path.with_suffix(".h5"), {}

    def add_item(parent: Element, name: str, values: Array) -> None:
        arrays[name] = values
        kind = "Float" if values.dtype.kind == "f" else "Int"
        shape = " ".join(map(str, values.shape))
        item = SubElement(
            parent, "DataItem", Dimensions=shape, NumberType=kind, Precision="8", Format="HDF"
        )
        item.text = f"{data_path.name}:{name}"

    root = Element("Xdmf", Version="3.0")
    series = SubElement(SubElement(root, "Domain"), "Grid", Name="TimeSeries")
    series.attrib.update(GridType="Collection", CollectionType="Temporal")
    grid = SubElement(series, "Grid", Name="mesh", GridType="Uniform")
    topology = SubElement(grid, "Topology", TopologyType=_CELL_TYPES[cells.shape[1]])
    topology.attrib.update(NumberOfElements=str(len(cells)), NodesPerElement=str(cells.shape[1]))
    add_item(topology, "/Mesh/0/mesh/topology", cells.astype(np.int64))
    if vertices.shape[1] == 1:  # XDMF has no geometry of one dimension.
        vertices = np.column_stack([vertices, np.zeros(len(vertices))])
    geometry = SubElement(grid, "Geometry", GeometryType="XYZ"[: vertices.shape[1]])
    add_item(geometry, "/Mesh/0/mesh/geometry", vertices)
    SubElement(grid, "Time", Value="0")
    for number, (name, values) in enumerate(fields.items()):
        attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        add_item(attribute, f"/VisualisationVector/{number}", values[:, None])
    ElementTree.indent(root)

    with signals_held():
        with new_hdf5(data_path) as (file, _):
            file.update(arrays)
        write_file(path, ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
