"""Read gmsh's .msh files.

meshio reads the nodes and elements. The groups are read here, because meshio keeps one group of
each entity and one of each name, refuses an entity in no group, and loses a reversed one.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from unittest import mock

import numpy as np

from ..common import InputError
from .mesh_contents import MeshFile
from .text import decoded

_READ_SECTIONS = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "Comments")
_SOLIDS_MESHIO_LACKS = {"wedge15": 15, "pyramid13": 13}


def read_gmsh(path: Path) -> MeshFile:
    """Read a text or binary file of version 2.2, 4.0 or 4.1."""
    import meshio

    sections, groups = _sections(path), _Groups(path)
    with ExitStack() as stack:
        for reader in (meshio.gmsh._gmsh22, meshio.gmsh._gmsh40, meshio.gmsh._gmsh41):
            own: dict[str, Any] = {"_read_physical_names": groups.read_names, "_read_data": _skip}
            if reader is not meshio.gmsh._gmsh22:
                own["_read_entities"] = partial(groups.read_entities, reader._read_entities)
            stack.enter_context(mock.patch.multiple(reader, **own))
        # gmsh writes 4.0 as "4", which meshio takes for 4.1.
        stack.enter_context(mock.patch.dict(meshio.gmsh.main._readers, {"4": meshio.gmsh._gmsh40}))
        dimensions = dict.fromkeys(_SOLIDS_MESHIO_LACKS, 3)
        stack.enter_context(mock.patch.dict(meshio._mesh.topological_dimension, dimensions))
        stack.enter_context(
            mock.patch.dict(meshio._common.num_nodes_per_cell, _SOLIDS_MESHIO_LACKS)
        )
        mesh = meshio.gmsh.read(path)

    found = MeshFile(mesh.points, [(block.type, block.data) for block in mesh.cells])
    found.unused = ["$" + section for section in sections if section not in _READ_SECTIONS]
    found.groups = {name: [] for names in groups.names for name in names.values()}
    for n, block in enumerate(found.blocks):
        dimension = mesh.cells[n].dim
        if not len(block[1]) or "gmsh:physical" not in mesh.cell_data:
            continue
        tags, names = mesh.cell_data["gmsh:physical"][n], groups.names[dimension]
        if not groups.of_entities:  # Version 2 repeats a cell for each of its groups.
            found.add_groups(block, np.abs(tags), names)
            continue
        for tag in groups.of_entities[dimension][tags[0]]:
            found.groups.setdefault(names.get(tag, str(tag)), []).append(block)
    return found


def _sections(path: Path) -> list[str]:
    """Return the sections' names, having refused a file that meshio would read only in part."""
    data = path.read_bytes()
    if b"$End" not in data[-100:].rstrip().rpartition(b"\n")[2]:
        raise InputError(f"{path} is cut short, or is not a gmsh mesh: no $End closes it.")
    sections = [name.decode() for name in re.findall(rb"\$End(\w+)", data)]
    repeated = any(sections.count(name) > 1 for name in ("Entities", "Nodes", "Elements"))
    if repeated or "PartitionedEntities" in sections:
        raise InputError(
            f"{path} holds its mesh in several parts. Open it in gmsh and save it again, "
            "unpartitioned."
        )
    return sections


def _skip(file: BinaryIO, section: str, *_: Any) -> None:
    for line in file:
        if line.strip() == f"$End{section}".encode():
            return


class _Groups:
    """Stands in for meshio's readers of two sections, and keeps all that they say of groups."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: list[dict[int, str]] = [{}, {}, {}, {}]
        """For each dimension, the name of each group."""
        self.of_entities: list[dict[int, list[int]]] = []
        """For each dimension, the groups of each entity."""

    def read_names(self, file: BinaryIO, _: Any) -> None:
        for _ in range(int(file.readline())):
            dimension, tag, name = decoded(self.path, file.readline())[0].strip().split(None, 2)
            if name := name.strip('"'):
                self.names[int(dimension)][abs(int(tag))] = name
        _skip(file, "PhysicalNames")

    def read_entities(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Return what meshio's `read` does, but with each entity's own number as its one group."""
        result = read(*arguments)
        for entities in result[0] if len(result) == 2 else result:  # 4.1 adds their bounds.
            # gmsh marks a reversed entity with a minus sign.
            self.of_entities.append({e: [abs(int(t)) for t in ts] for e, ts in entities.items()})
            entities.update({entity: [entity] for entity in entities})
        return result
