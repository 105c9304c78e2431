"""Save a run's last complete state on a timer and on signals, and take it up again."""

from __future__ import annotations

import math
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common import InputError
from ..inference.estimate import draws, sums, weights
from ..inference.lasting import Lasting
from ..inference.posterior import Ensemble, Posterior
from ..inference.subspace import approximation, gaussian, informed, mixture, shear
from ..model.hyperparameters.coordinates import Coordinates
from ..model.surrogate import Correction
from ..parallel import Comm, Grid, failing_together
from ..parallel.failure import is_unanimous, origin_of, raised_everywhere, set_extra_patience
from ..parallel.signals import checkpoint_was_requested, handling, masked
from ..parallel.world import rank_of, size_of
from . import coordinates, hdf5, trees

Identity = dict[str, Any]
"""What makes a run the same run: its settings, and numbers that pin down its model."""


@dataclass(frozen=True)
class Run:
    """All that is needed to go on."""

    identity: Identity
    state: Any
    """A `State`; or, as read from a file of an earlier format, what is `Lasting` of one."""
    n_evaluations: int
    n_failures: int
    n_hessian_actions: int
    n_coarse_evaluations: int
    seconds: float
    gradient_error: float | None
    history: list[dict[str, Any]]
    limits: list[float] | None
    """The tolerance and the budget that it last ran under."""
    first_failure: str | None
    coordinates: Coordinates | None = None
    """Of unknown factors, as columns. They are the problem's, and are added for each write."""


CLASSES = {
    "Run": Run,
    "Lasting": Lasting,
    "Ensemble": Ensemble,
    "Subspace": informed.Subspace,
    "Gaussian": gaussian.Gaussian,
    "Approximation": approximation.Approximation,
    "Component": mixture.Component,
    "Shear": shear.Shear,
    "Sums": sums.Sums,
    "Draws": draws.Draws,
    **coordinates.CLASSES,
    "Correction": Correction,
    "Weighed": weights.Weighed,
}
COARSE_MODEL = "coarse model"
LIMITS = ("tolerance", "max_evaluations")
"""The settings that may change when a run goes on."""
_PATIENCE_IN_BATCHES = 3.0
"""A process whose model has raised waits so long for the others to finish their solves."""
OWN_SOLVES = "began again with the model's own solves"
"""In the identity of a run whose accelerated solves were found to differ."""


def write_run(path: Path, run: Any, grid: Grid) -> None:
    trees.write(path, "checkpoint", run, CLASSES, grid)


def read_run(file: Any, grid: Grid) -> Run:
    return trees.read(file, CLASSES, grid.columns_of)


def stored_identity(path: Path, comm: Comm) -> Identity:
    """Return a checkpoint's, which is empty if there is none. Collective."""
    identity = {}
    with failing_together(comm):
        if rank_of(comm) == 0 and path.is_file():
            with hdf5.opened(path, "checkpoint") as file:
                identity = trees.read_text(file["identity"])
    return comm.bcast(identity) if size_of(comm) > 1 else identity


class Checkpoint:
    def __init__(self, path: Path, interval: float, posterior: Posterior) -> None:
        self.path, self._interval, self._posterior = path, interval, posterior
        self.run: Run | None = None
        self._saved: Run | None = None
        self._saved_at = time.monotonic()
        self._terminated = self._interrupted = self._asked = False
        hdf5.check_writable(path, posterior.grid.comm)

    def resume(self) -> Run:
        grid = self._posterior.grid
        with hdf5.opened(self.path, "checkpoint", grid.comm) as file:
            self.run = self._saved = run = read_run(file, grid)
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
            count = self._saved.n_evaluations
            notes.append(f"{self.path} holds the run after {count:,} evaluations, to resume from.")
        for note in notes if grid.rank == 0 else ():
            print(f"psvgd: {note}", file=sys.stderr, flush=True)


def differences(stored: Identity, current: Identity) -> list[str]:
    """Name what differs. A list of numbers is a fingerprint, and may differ by rounding."""
    unlike = []
    for name, was in stored.items():
        now = current.get(name, was if name in (*LIMITS, OWN_SOLVES) else None)
        if isinstance(was, list) and isinstance(now, list):
            if len(was) != len(now) or not all(map(_close, was, now)):
                unlike.append(f"the {name} differs")
        elif was != now:
            unlike.append(f"{name} was {was}, and is now {now}")
    if current.get("quantities") and "quantities" not in stored:
        unlike.append("it followed no quantities")
    return unlike


def _close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-10) or bool(np.isnan(a) and np.isnan(b))
