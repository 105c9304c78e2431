"""The output folder: which checkpoint is this command's, and which files it may replace."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .. import InputError
from ..parallel import Comm, failing_together
from ..parallel.world import rank_of
from ..readers.text import listed
from ..storage.files import write_file, writing

SHARED_FILES = ("result.h5", "summary.json", "spectrum.png", "convergence.png")
_ASKED = {"forecast": ["forecasts.png"], "next_wells": ["next_wells.png", "next_wells.csv"]}
_MAY_CHANGE = (
    "tolerance", "max_evaluations", "checkpoint", "checkpoint_interval", "output", "overwrite",
    "mesh_ranks", "prepare", "forecast", "next_wells", "next_noise", "leave_one_out",
)  # fmt: skip
"""The arguments that leave a run the same run."""


class Folder:
    """Every process calls each method; the first one looks at the files.

    A run is named after its flags and the contents of its input files, and so is its checkpoint:
    another command neither takes that up nor is stopped by it. Beside the checkpoint lies a record
    of the files that the run has written, which it alone may replace when it goes on.
    """

    def __init__(self, arguments: argparse.Namespace, comm: Comm) -> None:
        self.path: Path = arguments.output
        self._comm, self._looks, self._overwrite = comm, rank_of(comm) == 0, arguments.overwrite
        asked = [
            name for flag, names in _ASKED.items() for name in names if vars(arguments).get(flag)
        ]
        self._files = [self.path / name for name in (*SHARED_FILES, *arguments.files, *asked)]
        with failing_together(comm):
            self._refuse_inputs(arguments)
            name = _name_of_run(arguments) if self._looks else None
        name = comm.bcast(name) if comm else name
        self._own_checkpoint = self.path / f"checkpoint-{name}.h5"
        self._record = self.path / f".written-{name}.json"
        self.checkpoint: Path = arguments.checkpoint or self._own_checkpoint

    def refuse_others_files(self, advice: str = "name another --output") -> None:
        with failing_together(self._comm):
            if self._looks and not self._overwrite and (others := self._others_files()):
                raise InputError(
                    f"{others[0]} exists already"
                    + f" (also {listed([path.name for path in others[1:]])})" * (len(others) > 1)
                    + f". Move what you want to keep, pass --overwrite, or {advice}."
                )

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Record the files as this run's, also if it is killed while it writes them."""
        # Some may have come during the run.
        self.refuse_others_files(
            f"name another --output with --checkpoint {self.checkpoint}, which holds this run"
        )
        self._keep_record(finished=False)
        yield
        self._keep_record(finished=True)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Add the way out to a refusal of the default checkpoint, which the user never named."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(str(self._own_checkpoint)):
                error.args = (f"{error} To begin again, delete that file.",)
            raise

    def finish(self) -> None:
        """Remove the default checkpoint. The result has all that a converged run is needed for."""
        with failing_together(self._comm), writing(self.path):
            if self._looks and self.checkpoint == self._own_checkpoint:
                self.checkpoint.unlink(missing_ok=True)
                self._record.unlink(missing_ok=True)

    def _keep_record(self, finished: bool) -> None:
        with failing_together(self._comm):
            if self._looks:
                digests = {path.name: _digest(path) if finished else None for path in self._files}
                write_file(self._record, json.dumps(digests).encode())

    def _others_files(self) -> list[Path]:
        written = {}
        with suppress(OSError, ValueError):
            if self.checkpoint.is_file():
                written = json.loads(self._record.read_bytes())
        return [
            path
            for path in self._files
            if os.path.exists(path)
            and not (path.name in written and written[path.name] in (None, _digest(path)))
        ]

    def _refuse_inputs(self, arguments: argparse.Namespace) -> None:
        outputs = set(map(os.path.realpath, self._files))
        for value in vars(arguments).values():
            if isinstance(value, Path) and os.path.realpath(value) in outputs:
                raise InputError(f"the run would write over {value}. Name another --output.")


def _name_of_run(arguments: argparse.Namespace) -> str:
    stated = {
        name: _digest(value) if isinstance(value, Path) else value
        for name, value in vars(arguments).items()
        if name not in (*_MAY_CHANGE, "files") and value is not None
    }
    return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()[:10]


def _digest(path: Path) -> str:
    """Return a checksum of a file. Of a folder or a pipe, which are not read, it is of the name."""
    if not os.path.isfile(path):
        return os.path.realpath(path)
    digest = hashlib.sha256()
    with suppress(OSError), path.open("rb") as file:  # Its reader will say what is wrong.
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()
