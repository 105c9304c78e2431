"""A checksum of a whole file, in the block that HDF5 leaves to its user.

HDF5 does not check its own heaps, and a wrong byte there can crash or hang it.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from . import contents
from .files import Draft

SEAL_BYTES = 512
_MARK = b"hippylib_psvgd crc32 "
_SECONDS_TO_START, _BYTES_A_SECOND = 30.0, 2e6
"""A process that reads a file more slowly than this is taken to hang on it."""


def seal(draft: Draft) -> None:
    text = _seal_of(draft.file)
    draft.file.seek(0)
    draft.write(text)


def is_broken(path: Path) -> bool:
    """Say whether a file has changed since it was sealed. One without a seal has not."""
    with path.open("rb") as file:
        start = file.read(SEAL_BYTES)
        return start.startswith(_MARK) and not start.startswith(_seal_of(file))


def changed_members(path: Path) -> list[str] | None:
    """Name the members that differ from what was written; None if the file cannot be read.

    Another process reads it, which HDF5 may crash or hang without harm.
    """
    try:
        reader = subprocess.run(
            [sys.executable, contents.__file__, str(path)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            timeout=_SECONDS_TO_START + path.stat().st_size / _BYTES_A_SECOND,
        )
    except subprocess.SubprocessError:
        return None
    return json.loads(reader.stdout.splitlines()[-1])


def _seal_of(file: BinaryIO) -> bytes:
    file.seek(SEAL_BYTES)
    checksum = 0
    while block := file.read(2**24):
        checksum = zlib.crc32(block, checksum)
    return _MARK + b"%08x" % checksum
