"""Save a run's last complete state on a timer and on signals, and take it up again."""

from __future__ import annotations

import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..common import InputError
from ..inference import Settings, State
from ..inference.ledger import Count
from ..inference.posterior import Posterior
from ..model.hyperparameters.coordinates import Coordinates
from ..parallel import Comm, Grid, failing_together
from ..parallel.failure import is_unanimous, origin_of, raised_everywhere, set_extra_patience
from ..parallel.signals import checkpoint_was_requested, handling, masked
from ..parallel.world import rank_of, size_of
from . import coordinates, migrations, reading, writing
from .files import check_writable

Identity = dict[str, Any]
"""What makes a run the same run: its settings, and numbers that pin down its model."""


@dataclass(frozen=True)
class Run:
    """All that is needed to go on."""

    identity: Identity
    state: State
    count: Count
    coarse_count: Count
    seconds: float
    gradient_error: float | None
    history: list[dict[str, Any]]
    limits: list[float] | None
    """The tolerance and the budget that it last ran under."""
    coordinates: Coordinates | None = None
    """Of unknown factors, as columns. They are the problem's, and are added for each write."""


_PATIENCE_IN_BATCHES = 3.0
"""A process whose model has raised waits so long for the others to finish their solves."""
OWN_SOLVES = "began again with the model's own solves"
"""In the identity of a run whose accelerated solves were found to differ."""


def write_run(path: Path, run: Run, grid: Grid) -> None:
    writing.write(path, "checkpoint", run, grid)


def stored_identity(path: Path, comm: Comm) -> Identity:
    """Check a checkpoint and return its identity, which is empty if there is none. Collective."""
    identity = {}
    with failing_together(comm):
        if rank_of(comm) == 0 and path.is_file():
            reading.check(path, "checkpoint")
            with reading.opened(path, "checkpoint") as file:
                identity = migrations.current_identity(json.loads(file["identity"][()]))
    return comm.bcast(identity) if size_of(comm) > 1 else identity


class Checkpoint:
    def __init__(self, path: Path, interval: float, posterior: Posterior) -> None:
        self.path, self._interval, self._posterior = path, interval, posterior
        self.run: Run | None = None
        self._saved: Run | None = None
        self._saved_at = time.monotonic()
        self._terminated = self._interrupted = self._asked = False
        check_writable(path, posterior.grid.comm)

    def resume(self, settings: Settings, warm: bool) -> Run:
        """Read the file that `stored_identity` has checked, and go on with its counts."""
        posterior, grid = self._posterior, self._posterior.grid
        with reading.opened(self.path, "checkpoint", grid.comm) as file:
            self.run = self._saved = run = reading.read(file, Run, grid.columns_of)
            is_earlier = migrations.is_earlier(file)
        posterior.ledger.fine.restore(run.count)
        posterior.ledger.coarse.restore(run.coarse_count)
        if is_earlier:
            return replace(
                run, state=migrations.resumed_state(run.state, posterior, settings, warm)
            )
        return run

    def keep(self, run: Run) -> None:
        """Take this as the last complete iteration."""
        self.run, self._posterior.ledger.state_is_whole = run, True

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Save when due, and before a signal or an exception ends the run. Collective."""
        comm, agreed = self._posterior.grid.comm, True
        with self._hooked():
            try:
                with failing_together(comm):
                    try:
                        yield
                    except BaseException as error:
                        agreed = size_of(comm) == 1 or origin_of(error) is not None
                        raise
            except BaseException as error:
                if size_of(comm) == 1 or origin_of(error) is not None:
                    self._rescue(agreed)
                raise
            self._asked = True
            self.save_if_due()
            self.save_if_due()  # Heeds a signal that came during that last write.

    @contextmanager
    def _hooked(self) -> Iterator[None]:
        """SIGUSR1 saves after this batch. SIGTERM and Ctrl-C save after this solve, and stop."""
        ledger, last_batch_at, longest_batch = self._posterior.ledger, time.monotonic(), 0.0

        def on_signal(number: int, _: object) -> None:
            if number == signal.SIGINT and self._interrupted:
                raise KeyboardInterrupt  # The user will not wait for the solve.
            self._asked = True
            self._terminated |= number == signal.SIGTERM
            self._interrupted |= number == signal.SIGINT

        def must_stop() -> bool:
            handle_again()  # A solver that has called METIS leaves a handler good for one signal.
            return self._terminated or self._interrupted

        def after_batch() -> None:
            nonlocal last_batch_at, longest_batch
            longest_batch = max(longest_batch, time.monotonic() - last_batch_at)
            set_extra_patience(_PATIENCE_IN_BATCHES * longest_batch)
            self.save_if_due()
            last_batch_at = time.monotonic()

        numbers = [signal.SIGTERM, signal.SIGUSR1]
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            numbers.append(signal.SIGINT)
        with handling(numbers, on_signal) as handle_again, masked(signal.SIG_UNBLOCK, numbers):
            self._asked |= checkpoint_was_requested()
            ledger.must_stop, ledger.after_batch = must_stop, after_batch
            try:
                yield
            finally:
                ledger.must_stop, ledger.after_batch = lambda: False, lambda: None
                set_extra_patience(0.0)

    def save_if_due(self) -> None:
        late = time.monotonic() - self._saved_at >= self._interval
        votes = [self._terminated, self._interrupted, self._asked or late]
        terminated, interrupted, due = self._posterior.grid.sum(votes) > 0
        if (due or terminated or interrupted) and self.run is not self._saved:
            self._save()
        if terminated:
            raise SystemExit(128 + signal.SIGTERM)
        if interrupted:
            raise raised_everywhere(KeyboardInterrupt())

    def _save(self) -> None:
        self._asked = False
        with self._posterior.timed("checkpoints"):
            assert self.run is not None
            run = replace(self.run, coordinates=coordinates.as_columns(self._posterior))
            write_run(self.path, run, self._posterior.grid)
        self._saved, self._saved_at = self.run, time.monotonic()

    def _rescue(self, agreed: bool) -> None:
        """Save after an exception, if every process met it at the same place with a whole state."""
        grid = self._posterior.grid
        can_save = agreed and self._posterior.ledger.state_is_whole and self.run is not self._saved
        notes = []
        if is_unanimous(grid.comm, can_save):
            try:
                self._save()
            except InputError as error:  # The first error is the one to raise.
                notes.append(str(error))
        if self._saved is not None:
            count = self._saved.count.n_evaluations
            notes.append(f"{self.path} holds the run after {count:,} evaluations, to resume from.")
        for note in notes if grid.rank == 0 else ():
            print(f"psvgd: {note}", file=sys.stderr, flush=True)
