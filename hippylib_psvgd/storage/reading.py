"""Check and read a result or a checkpoint. Whatever is wrong with it, the error names the file."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..common import InputError
from ..parallel import Comm, failing_together
from ..parallel.world import rank_of
from . import migrations, trees
from .h5 import open_for_reading
from .layouts import FORMAT_VERSION, LAYOUT
from .writing import blocks

_KINDS = {"Record": "result", "Run": "checkpoint"}
_DAMAGE = (OSError, LookupError, ValueError, RuntimeError, TypeError, AttributeError, MemoryError)
"""What h5py raises for a wrong byte."""


def check(path: Path, kind: str, comm: Comm = None) -> None:
    """Refuse all but a sound file of this kind and of a known version. Collective."""
    with failing_together(comm), _naming(path, kind):
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        if rank_of(comm) > 0:
            return
        if migrations.has_broken_seal(path, kind):
            raise _changed(path, "")
        with open_for_reading(path) as file:
            _check_format(file, path, kind)
            are_listed = migrations.has_checksums(file)
            stored = json.loads(file["checksums"][()]) if are_listed else migrations.checksums(file)
            changed = [name for name, crc in stored.items() if _checksum(file[name]) != crc]
        if changed:
            raise _changed(path, f" in {', '.join(name.lstrip('/') for name in changed)}")


@contextmanager
def opened(path: Path, kind: str, comm: Comm = None) -> Iterator[Any]:
    """Open a file that has passed `check`. Collective."""
    with failing_together(comm), _naming(path, kind), open_for_reading(path) as file:
        yield file


def read(node: Any, root: Any, columns: trees.Picks = slice(None)) -> Any:
    """Rebuild the `root` that an open file holds, or a part of it, with just these `columns`."""
    classes = trees.classes_in(root)
    if migrations.is_earlier(node.file):
        return migrations.read(node, classes, columns)
    return trees.built(node, LAYOUT, lambda name, members: classes[name](**members), columns)


def another_run(path: Path, difference: str) -> InputError:
    return InputError(
        f"{path} is the checkpoint of another run: {difference}. "
        "Go back to those, or name another file."
    )


def _check_format(file: Any, path: Path, kind: str) -> None:
    """The root's type tells the kind, since no checksum covers the text of `format`."""
    is_ours = "format" in file.attrs and "format_version" in file.attrs
    if is_ours and (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade hippylib_psvgd."
        )
    found = _KINDS.get(trees.type_of(file)) if is_ours else None
    if found != kind:
        other = f"a hippylib_psvgd {found}" if found else "another HDF5 file"
        raise InputError(f"{path} is not a {kind}; it is {other}.")


def _checksum(dataset: Any) -> int:
    checksum = 0
    for block in blocks(dataset.shape):
        checksum = zlib.crc32(dataset[block], checksum)
    return checksum


def _changed(path: Path, where: str) -> InputError:
    return InputError(f"{path} is cut short, damaged or edited: its checksum is wrong{where}.")


@contextmanager
def _naming(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is cut short, damaged or not a {kind} file: {error}") from error
