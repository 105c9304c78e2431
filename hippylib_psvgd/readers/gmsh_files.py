"""Read gmsh's .msh files of versions 2.2, 4.0 and 4.1, as text or binary.

meshio's reader does not serve: it keeps one group of each entity and one of each name, refuses an
entity in no group, loses a reversed one, and fails on 15-node prisms and 13-node pyramids.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from ..common import Array, InputError
from .mesh_contents import SHAPES, Block, MeshFile
from .text import decoded

_READ_SECTIONS = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "Comments")

_Elements = Iterator[tuple[int, list[int], Array]]
"""Runs of elements: gmsh's number for their type, their groups, and their nodes."""


class _Numbers:
    """A section's numbers, in turn. Their types, such as "iiL", matter only in a binary file."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self._rest = np.frombuffer(body, "u1") if binary else np.array(body.split(), dtype=float)

    def rows(self, types: str, count: int) -> Array:
        record, binary = np.dtype([("", each) for each in types]), self._rest.dtype != float
        size = count * (record.itemsize if binary else len(types))
        if not 0 <= size <= len(self._rest):
            raise EOFError("a section has fewer numbers than it states")
        taken, self._rest = self._rest[:size], self._rest[size:]
        taken = structured_to_unstructured(taken.view(record), float) if binary else taken
        return taken.reshape(count, len(types))

    def whole(self, types: str) -> list[int]:
        return [int(each) for each in self.rows(types, 1)[0]] if types else []


def read_gmsh(path: Path) -> MeshFile:
    data = path.read_bytes()
    if b"$End" not in data[-100:].rstrip().rpartition(b"\n")[2]:
        raise InputError(f"{path} is cut short, or is not a gmsh mesh: no $End closes it.")
    listed = re.findall(rb"(?s)\$(\w+)[ \t\r]*\n(.*?)\$End\1\b", data)
    sections = {name.decode(): body for name, body in listed}
    n_parts = sum(name in (b"Nodes", b"Elements") for name, _ in listed)
    if n_parts > 2 or "PartitionedEntities" in sections:
        raise InputError(
            f"{path} holds its mesh in several parts. Open it in gmsh and save it again, "
            "unpartitioned."
        )
    version, binary = map(float, sections["MeshFormat"].split()[:2])
    read = _version_2 if version < 3 else _version_4
    nodes, elements = read(sections, bool(binary), version)

    found = MeshFile(nodes[:, 1:4])
    if "PhysicalNames" in sections:
        for line in decoded(path, sections["PhysicalNames"])[0].strip().split("\n")[1:]:
            dimension, tag, name = line.strip().split(None, 2)
            found.names[int(dimension), abs(int(tag))] = name.strip('"')
    found.unused = ["$" + section for section in sections if section not in _READ_SECTIONS]
    order = np.argsort(nodes[:, 0])
    tags = nodes[order, 0]
    for number, groups, corners in elements:
        places = np.searchsorted(tags, corners).clip(max=len(tags) - 1)
        cells = np.where(tags[places] == corners, order[places], -1)
        for group in groups or [0]:  # A minus sign marks a reversed entity.
            found.blocks.append(Block(_kind(number)[0], cells, np.full(len(cells), abs(group))))
    return found


def _kind(number: int) -> tuple[str, int]:
    """Return the kind of cell of one of gmsh's types, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    name = gmsh_to_meshio_type[number]
    kind = name.rstrip("0123456789")
    return kind, int(name[len(kind) :] or SHAPES[kind][1])


def _version_2(sections: dict[str, bytes], binary: bool, _: float) -> tuple[Array, _Elements]:
    """Return each node's tag and place, and the elements, which come once for each group."""
    (n_nodes, nodes), (n_elements, body) = (
        sections[name].split(b"\n", 1) for name in ("Nodes", "Elements")
    )

    def rows() -> Iterator[list[int]]:
        """Yield each element as in a text file: tag, type, number of tags, tags and nodes."""
        if not binary:
            yield from ([*map(int, line.split())] for line in body.strip().splitlines())
            return
        numbers, at = np.frombuffer(body, "i", len(body) // 4).tolist(), 0
        while at < len(numbers):
            (number, count, n_tags), at = numbers[at : at + 3], at + 3
            width = 1 + n_tags + _kind(number)[1]
            for _ in range(count):
                yield [numbers[at], number, n_tags, *numbers[at + 1 : at + width]]
                at += width

    def elements() -> _Elements:
        left = int(n_elements)
        for (number, n_tags, *group), run in groupby(rows(), lambda r: r[1 : 3 + bool(r[2])]):
            block = np.array([row[3 + n_tags :] for row in run])
            left -= len(block)
            yield number, group, block.reshape(len(block), _kind(number)[1])
        if left:
            raise EOFError("it does not have the number of elements that it states")

    return _Numbers(nodes, binary).rows("iddd", int(n_nodes)), elements()


def _version_4(sections: dict[str, bytes], binary: bool, version: float) -> tuple[Array, _Elements]:
    old = version < 4.1

    def blocks(name: str) -> Iterator[tuple[_Numbers, int, int, int, int]]:
        """Yield each block's dimension, entity, type and length; the caller takes its numbers."""
        numbers = _Numbers(sections[name], binary)
        for _ in range(numbers.whole("QQ" if old else "QQQQ")[0]):
            first, second, kind, count = numbers.whole("iiiQ")
            yield numbers, second if old else first, first if old else second, kind, count

    groups, entities = {}, _Numbers(sections.get("Entities", b""), binary)
    for dimension, count in enumerate(entities.whole("QQQQ" * ("Entities" in sections))):
        for _ in range(count):
            entity, *_, n_groups = entities.whole("i" + "d" * (6 if dimension or old else 3) + "Q")
            groups[dimension, entity] = entities.rows("i", n_groups).astype(int).ravel().tolist()
            entities.rows("i", entities.whole("Q")[0] if dimension else 0)  # What bounds it.

    nodes = []
    for numbers, dimension, _, parametric, count in blocks("Nodes"):
        place = "d" * (3 + dimension * bool(parametric))
        parts = [numbers.rows(types, count) for types in (["i" + place] if old else ["Q", place])]
        nodes.append(np.hstack(parts)[:, :4])

    def elements() -> _Elements:
        for numbers, dimension, entity, number, count in blocks("Elements"):
            rows = numbers.rows("Qi"[old] * (1 + _kind(number)[1]), count)
            yield number, groups.get((dimension, entity), []), rows[:, 1:]

    return np.vstack(nodes), elements()
