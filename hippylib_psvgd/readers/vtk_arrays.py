"""The arrays of VTK's two formats, whatever cells they describe."""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate, pairwise
from xml.etree import ElementTree

import numpy as np

from ..common import Array

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_TYPES = {
    "char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8",
    "idtype": "i4",
}  # fmt: skip
_WIDTHS = {"SCALARS": 1, "VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= {"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}


def xml_arrays(data: bytes) -> tuple[ElementTree.Element, Callable[[ElementTree.Element], Array]]:
    """Return a file's tree, and the function that decodes one of its DataArrays."""
    head, tag, rest = data.partition(b"<AppendedData")  # Raw bytes may follow, which are no XML.
    attributes, _, appended = rest.partition(b">")
    appended = appended.partition(b"_")[2].rpartition(b"</AppendedData>")[0]
    root = ElementTree.fromstring(head + b"</VTKFile>" * bool(tag))
    offsets = sorted(int(each.attrib["offset"]) for each in root.findall(".//*[@offset]"))
    ends = dict(pairwise([*offsets, len(appended)]))
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    size = np.dtype(order + np.dtype(root.get("header_type", "UInt32").lower()).char)

    def decode(item: ElementTree.Element) -> Array:
        kind, raw = np.dtype(item.attrib["type"].lower()), (item.text or "").encode()
        if (storage := item.get("format", "ascii")) == "ascii":
            return np.array(raw.split(), dtype=float if kind.kind == "f" else int)
        if storage == "appended":
            raw = appended[(start := int(item.attrib["offset"])) : ends[start]]
        if storage == "binary" or b"raw" not in attributes:  # The sizes may be encoded apart.
            raw = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", raw)))
        count, kind = int(np.frombuffer(raw, size, 1)[0]), np.dtype(order + kind.char)
        if not (compressor := root.get("compressor")):
            return np.frombuffer(raw, kind, count // kind.itemsize, size.itemsize)
        lengths = np.frombuffer(raw, size, 3 + count)[3:].tolist()
        bounds = pairwise(accumulate(lengths, initial=(3 + count) * size.itemsize))
        return np.frombuffer(
            b"".join(_DECOMPRESSORS[compressor](raw[a:b]) for a, b in bounds), kind
        )

    return root, decode


class _Legacy:
    """What is left of a file in the older format: lines of words, each followed by an array."""

    def __init__(self, rest: bytes, binary: bool) -> None:
        self._rest, self._binary, self._width = rest, binary, 1

    def words(self) -> list[str]:
        """Return the next line that is no metadata of the last array; at the end, nothing."""
        names = rb"(COMPONENT_NAMES.*\n(.*\n){%d})?" % self._width
        metadata = rb"(METADATA.*\n" + names + rb"(\S.*\n)*\s*)?"
        line, _, self._rest = re.sub(rb"\A\s*" + metadata, b"", self._rest).partition(b"\n")
        return line.decode(errors="replace").split()

    def array(self, name: str, count: int | str, width: int | str = 1) -> Array:
        name, self._width = name.lower().removeprefix("vtk").removeprefix("type"), int(width)
        code, count = _TYPES.get(name.rpartition("signed_")[2], name), int(count) * int(width)
        kind = np.dtype(code.replace("i", "u") if name.startswith("unsigned") else code)
        if self._binary:
            values = np.frombuffer(self._rest, kind.newbyteorder(">"), count)
            self._rest = self._rest[values.nbytes :]
            return values
        *words, rest = (self._rest + b" .").split(None, count)
        self._rest = rest[:-1]
        return np.array(words, dtype=float if kind.kind == "f" else int).reshape(count)

    def attribute(self, keyword: str, count: int, words: list[str]) -> Array:
        """Return one kind of data on `count` points or cells. Colours and ids mark no groups."""
        if keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            width = count if keyword == "COLOR_SCALARS" else 4
            return 1.0 * self.array("char" if self._binary else "float", words[0], width)
        if keyword == "TEXTURE_COORDINATES":
            return self.array(words[1], count, words[0])
        self._rest = re.sub(rb"(?i)\A\s*LOOKUP_TABLE +\S+[ \t\r]*\n", b"", self._rest)
        values = self.array(words[0], count, words[1] if words[1:] else _WIDTHS[keyword])
        return 1.0 * values if keyword.endswith("_IDS") else values


def legacy_arrays(data: bytes) -> dict[str, dict[str, Array]]:
    """Return the arrays of the "DATASET" by keyword, and of each kind of data by name."""
    version, _, storage, rest = data.split(b"\n", 3)
    file = _Legacy(rest, b"BINARY" in storage.upper())
    arrays: dict[str, dict[str, Array]] = defaultdict(dict)
    mesh, section, count = arrays["DATASET"], arrays["FIELD"], 0
    while line := file.words():
        keyword, words = line[0].upper(), line[1:]
        if keyword == "FIELD":
            for _ in range(int(words[1])):
                name, width, length, kind = file.words()
                section[name] = file.array(kind, length, width)
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            section, count = arrays[keyword], int(words[0])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            mesh[keyword] = np.array(words, dtype=float)
        elif keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            mesh[keyword] = file.array(words[1], words[0], 3 if keyword == "POINTS" else 1)
        elif keyword == "CELLS" and not re.search(rb" [1-4]\.", version):
            for name, length in zip(("OFFSETS", "CONNECTIVITY"), words, strict=True):
                mesh[name] = file.array(file.words()[1], length)
        elif keyword in ("CELLS", "CELL_TYPES"):
            mesh[keyword] = file.array("int", words[-1])
        elif keyword != "DATASET":
            section[words[0]] = file.attribute(keyword, count, words[1:])
    return arrays
