"""Replace a file in one step, so that a kill or a failed write leaves the old one."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from ..common import InputError
from ..parallel import Comm, failing_together
from ..parallel.world import rank_of


class Draft:
    """A new file, which takes the place of `path`, or of what a link there points to."""

    def __init__(self, path: Path) -> None:
        self._target = target = Path(os.path.realpath(path))
        if target.is_dir():
            raise InputError(f"{path} is a folder; give a file name.")
        if os.path.lexists(target) and not target.is_file():
            raise InputError(f"cannot write {path}: it is not an ordinary file.")
        self._path = target.with_name(target.name + ".partial")
        target.parent.mkdir(parents=True, exist_ok=True)
        self._path.unlink(missing_ok=True)
        self.file = FileIO(self._path, "x+")
        self._status = os.fstat(self.file.fileno())

    def write(self, content: bytes | memoryview) -> None:
        rest = memoryview(content).cast("B")
        while rest:  # A disk that is nearly full takes a part, and reports nothing.
            rest = rest[self.file.write(rest) :]

    def commit(self) -> None:
        os.fsync(self.file.fileno())  # Network file systems report a full disk only now.
        if not self._is_ours():
            raise OSError("another process is writing it too")
        self.file.close()
        with suppress(OSError):
            shutil.copymode(self._target, self._path)
        self._path.replace(self._target)

    def discard(self) -> None:
        with suppress(OSError):
            self.file.close()
        with suppress(OSError):
            if self._is_ours():
                self._path.unlink()

    def _is_ours(self) -> bool:
        return os.path.samestat(self._status, self._path.stat())


@contextmanager
def drafting(path: Path) -> Iterator[Draft]:
    """Yield a draft, and commit it if the block ends well."""
    with writing(path):
        draft = Draft(path)
        try:
            yield draft
            draft.commit()
        except BaseException:
            draft.discard()
            raise


def write_file(path: Path, content: bytes) -> None:
    with drafting(path) as draft:
        draft.write(content)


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
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors into one that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}.") from error
