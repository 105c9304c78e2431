"""A checksum of each member of a file, by which a user's additions can be told from damage.

Run as a script, this prints the members that have changed. It imports nothing of the package, so
that it starts quickly.
"""

from __future__ import annotations

import json
import math
import sys
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

_BLOCK_ENTRIES = 2**21
"""How much of an array is held at once."""
_ATTRIBUTE = "member_checksums"


def record_checksums(file: Any) -> None:
    names = ["/"]
    file.visit(names.append)
    members = {name: [_description(file[name]), _checksum(file[name])] for name in names}
    version = int(file.attrs["format_version"])
    file.attrs[_ATTRIBUTE] = json.dumps({"format_version": version, "members": members})


def changed_members(file: Any) -> list[str]:
    file.visit(lambda _: None)  # Whatever a reader could trip over is met here first.
    file.attrs.get("format")
    written = json.loads(file.attrs[_ATTRIBUTE])
    if file.attrs["format_version"] < written["format_version"]:  # The reader refuses a higher one.
        return ["format_version"]
    return [
        name
        for name, (description, checksum) in written["members"].items()
        if name not in file
        or _description(file[name]) != description
        or _checksum(file[name]) != checksum
    ]


def blocks(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Yield indices that cover an array in blocks of whole rows."""
    if 0 in shape:
        return
    if len(shape) == 1:
        yield (slice(None),)
        return
    step = max(_BLOCK_ENTRIES // math.prod(shape[1:]), 1)
    if step == 1 and len(shape) > 2:
        yield from ((i, *rest) for i in range(shape[0]) for rest in blocks(shape[1:]))
    else:
        yield from ((slice(first, first + step),) for first in range(0, shape[0], step))


def _is_group(node: Any) -> bool:
    return isinstance(node, Mapping)


def _description(node: Any) -> str:
    if _is_group(node):
        return str(node.attrs["type"])
    return f"{node.dtype.str} {node.shape} {node.attrs.get('crc32')}"


def _checksum(node: Any) -> int:
    if _is_group(node):
        return 0
    if node.shape == ():
        return zlib.crc32(node[()])
    checksum = 0
    for block in blocks(node.shape):
        checksum = zlib.crc32(node[block].tobytes(), checksum)
    return checksum


if __name__ == "__main__":
    import h5py

    with h5py.File(sys.argv[1], "r", locking=False) as opened:
        print(json.dumps(changed_members(opened)))
