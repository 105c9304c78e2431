"""Create and open the package's HDF5 files, on any number of processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, Columns, InputError
from ..parallel import Comm, Grid, failing_together
from ..parallel.signals import signals_held
from ..parallel.world import rank_of
from .contents import blocks, record_checksums
from .files import Draft, writing
from .h5 import h5py, open_for_reading
from .layouts import FORMAT_VERSION
from .seal import SEAL_BYTES, changed_members, is_broken, seal
from .stream import Stream

_OPEN_TO_ADDITIONS = ("result",)
"""The kinds of file to which users may add their own datasets and attributes."""
_CHUNK_WIDTH, _CHUNK_ENTRIES = 2**14, 2**16
"""Chunks are small, so that a process can read its own columns and little else."""
_DAMAGE = (OSError, LookupError, ValueError, RuntimeError, TypeError, AttributeError, MemoryError)
"""What h5py raises for a wrong byte, which may also lie in an array's stated size."""


class Writer:
    """Every process calls each method; the first one writes."""

    def __init__(self, path: Path, kind: str, grid: Grid) -> None:
        self._path, self._kind, self._grid = path, kind, grid
        self._draft: Any = None
        self._stream: Any = None
        self._file: Any = None

    def open(self) -> None:
        def create() -> None:
            self._draft = Draft(self._path)
            self._stream = Stream(self._draft)
            self._file = h5py.File(self._stream, "w", userblock_size=SEAL_BYTES)
            self._file.attrs.update(
                format=f"hippylib_psvgd {self._kind}", format_version=FORMAT_VERSION
            )

        self._do(create)

    def group(self, name: str, type_name: str) -> None:
        self._do(lambda: self._file.require_group(name or "/").attrs.update(type=type_name))

    def link(self, name: str, existing: str) -> None:
        self._do(lambda: self._file.__setitem__(name, self._file[existing]))

    def text(self, name: str, text: str) -> None:
        self._do(lambda: self._file.create_dataset(name, data=text))

    def array(self, name: str, values: Array) -> None:
        self._do(lambda: self._file.create_dataset(name, data=values))

    def columns(self, name: str, columns: Columns) -> None:
        """Write an array that is spread over the processes; none of them ever holds it whole."""
        shape = (*columns.shape[:-1], int(self._grid.sum(columns.shape[-1])))
        self._do(
            lambda: self._file.create_dataset(name, shape, columns.dtype, chunks=_chunks(shape))
        )
        for block in blocks(shape):
            self._fill(name, block, self._grid.gather(np.ascontiguousarray(columns[block])))

    def commit(self) -> None:
        def replace() -> None:
            if self._kind in _OPEN_TO_ADDITIONS:
                record_checksums(self._file)
            self._file.close()
            self._stream.check()
            seal(self._draft)
            self._draft.commit()

        self._do(replace)

    def discard(self) -> None:
        if self._file is not None:
            with suppress(OSError, RuntimeError):
                self._file.close()
        if self._draft is not None:
            self._draft.discard()

    def _fill(self, name: str, block: tuple[Any, ...], values: Array) -> None:
        self._do(lambda: self._file[name].__setitem__(block, values))

    def _do(self, action: Callable[[], object]) -> None:
        with failing_together(self._grid.comm), writing(self._path):
            if self._grid.rank == 0:
                action()
                self._stream.check()


@contextmanager
def replacing(path: Path, kind: str, grid: Grid) -> Iterator[Writer]:
    """Replace `path` in one step: a kill leaves the old file or the new one. Collective."""
    writer = Writer(path, kind, grid)
    with signals_held():
        try:
            writer.open()
            yield writer
            writer.commit()
        except BaseException:
            writer.discard()
            raise


def check_writable(path: Path, comm: Comm) -> None:
    """Refuse now a path that could not be written later. Collective."""
    with failing_together(comm), writing(path):
        if rank_of(comm) == 0:
            draft = Draft(path)
            try:
                draft.write(b"\0")
            finally:
                draft.discard()


@contextmanager
def opened(path: Path, kind: str, comm: Comm = None) -> Iterator[Any]:
    """Open a sound file of this kind and of a known version, or raise an `InputError`.

    Every reader comes this way. Collective over `comm`, whose first process checks the seal.
    """
    with failing_together(comm), _reading(path, kind):
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        if rank_of(comm) == 0 and is_broken(path):
            _refuse_unless_added_to(path, kind)
    with failing_together(comm), _reading(path, kind), open_for_reading(path) as file:
        _check_format(file, path, kind)
        yield file


def _refuse_unless_added_to(path: Path, kind: str) -> None:
    changed = changed_members(path) if kind in _OPEN_TO_ADDITIONS else None
    if changed != []:
        where = f" in {', '.join(changed)}" if changed else ""
        raise InputError(f"{path} is cut short, damaged or edited: its checksum is wrong{where}.")


def _check_format(file: Any, path: Path, kind: str) -> None:
    found = str(file.attrs.get("format", ""))
    if found != f"hippylib_psvgd {kind}":
        other = f"a {found}" if found.startswith("hippylib_psvgd") else "another HDF5 file"
        raise InputError(f"{path} is not a {kind}; it is {other}.")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade hippylib_psvgd."
        )


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is cut short, damaged or not a {kind} file: {error}") from error


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    if 0 in shape:
        return None
    if len(shape) == 1:
        return shape
    width = min(shape[-1], _CHUNK_WIDTH)
    return (*[1] * (len(shape) - 2), min(shape[-2], _CHUNK_ENTRIES // width), width)
