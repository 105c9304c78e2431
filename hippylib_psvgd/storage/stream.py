"""Write HDF5 through a stream of our own, so that no failed write goes unseen.

Left to itself, h5py only prints an error that comes as it closes a dataset, and HDF5 crashes on a
file that it could not flush.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .files import Draft, drafting
from .h5 import h5py


@contextmanager
def new_hdf5(path: Path, **options: Any) -> Iterator[tuple[Any, Stream]]:
    """Yield a file and its stream. It takes the place of `path` if the block ends well."""
    with drafting(path) as draft:
        stream = Stream(draft)
        with h5py.File(stream, "w", **options) as file:
            yield file, stream
        stream.check()


class Stream(io.RawIOBase):
    """Never fails. After an error, what is written stays in memory, and `check` raises."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._position, self._size = draft, 0, 0
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error is not None:
            raise self._error

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        if self._error is None:
            try:
                self._draft.file.seek(self._position)
                self._draft.write(view)
            except OSError as error:
                self._error = error.with_traceback(None)  # Its frames hold HDF5's buffer.
        if self._error is not None:
            self._unwritten.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        try:
            self._draft.file.seek(start)
            found = self._draft.file.read(len(view))
        except OSError as error:
            found, self._error = b"", self._error or error.with_traceback(None)
        view[:] = found.ljust(len(view), b"\0")
        for offset, content in self._unwritten:
            first, last = max(offset, start), min(offset + len(content), start + len(view))
            if first < last:
                view[first - start : last - start] = content[first - offset : last - offset]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._draft.file.truncate(self._size)
        except OSError as error:
            self._error = self._error or error
        return self._size
