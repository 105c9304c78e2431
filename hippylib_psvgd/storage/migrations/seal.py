"""The checksums of formats 2 to 4: one of the whole file, and in later results one a member."""

from __future__ import annotations

import json
import zlib
from pathlib import Path
from typing import Any

from ..h5 import open_for_reading

_MARK, _SEAL_BYTES = b"hippylib_psvgd crc32 ", 512


def has_broken_seal(path: Path, kind: str) -> bool:
    """Say whether a sealed file has changed, unless it can tell a user's additions from damage."""
    with path.open("rb") as file:
        if not (seal := file.read(_SEAL_BYTES)).startswith(_MARK):
            return False
        checksum = 0
        while block := file.read(2**24):
            checksum = zlib.crc32(block, checksum)
    if seal.startswith(_MARK + b"%08x" % checksum):
        return False
    if kind != "result":
        return True
    with open_for_reading(path) as result:
        return not checksums(result)


def checksums(file: Any) -> dict[str, int]:
    """Return those of the datasets, if the file has any. A group's is zero."""
    stored = json.loads(file.attrs.get("member_checksums", "{}")).get("members", {})
    return {name: checksum for name, (_, checksum) in stored.items() if checksum}
