"""Turn a failure on one process into a prompt end on all of them, with one traceback."""

from __future__ import annotations

import atexit
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType

import numpy as np

from ..common import InputError
from .world import Comm, size_of, world

_PATIENCE = 3.0
"""Seconds that a failed process waits for the others before it aborts them."""
_LEFT = -1
_extra_patience = 0.0

_channels: list[tuple[Comm, Comm]] = []


def origin_of(error: BaseException) -> int | None:
    """Return the number of the process that reports `error`, if it was raised on all of them."""
    return getattr(error, "_psvgd_origin", None)


def raised_everywhere(error: BaseException, origin: int = 0) -> BaseException:
    """Mark an error that every process raises at one place, so that only `origin` reports it."""
    error._psvgd_origin = origin  # type: ignore[attr-defined]
    return error


def set_extra_patience(seconds: float) -> None:
    """Let a failed process wait so much longer for the others, as they have work to save."""
    global _extra_patience
    _extra_patience = seconds


def is_unanimous(comm: Comm, vote: bool) -> bool:
    """Say whether all processes vote yes. It works even if they have left `comm` out of step."""
    return vote if size_of(comm) == 1 else all(_channel(comm).allgather(vote))


@contextmanager
def failing_together(comm: Comm) -> Iterator[None]:
    """Raise on every process what any process raises in the block. Collective.

    If the other processes do not reach the end of the block soon after, because they wait for the
    failed one in a solver or are deep in work of their own, the whole job is aborted.
    """
    if size_of(comm) == 1:
        yield
        return
    channel = _channel(comm)
    try:
        yield
    except Exception as error:
        if origin_of(error) is None:
            _settle(channel, error)
        raise
    _settle(channel, None)


def _settle(channel: Comm, error: Exception | None) -> None:
    first = _first_failed_process(channel, channel.size if error is None else channel.rank, error)
    if first == channel.size:
        return
    if first == _LEFT:
        raise error or RuntimeError(
            "another rank has exited, but every rank must make this call: "
            "move it out of any `if rank == 0`."
        )
    report = None
    if error is not None:
        report = (isinstance(error, InputError), type(error).__name__, str(error), world().rank)
    bad_input, kind, message, origin = channel.bcast(report, root=first)
    if error is None:
        error = (
            InputError(message) if bad_input else RuntimeError(f"rank {origin}: {kind}: {message}")
        )
    raise raised_everywhere(error, origin)


def _first_failed_process(channel: Comm, vote: int, error: Exception | None) -> int:
    from mpi4py import MPI

    votes = np.array([vote], dtype=np.intc)
    request = channel.Iallreduce(MPI.IN_PLACE, votes, op=MPI.MIN)
    if error is None:
        request.Wait()
        return int(votes[0])
    deadline = time.monotonic() + _PATIENCE + _extra_patience + _turn(channel)
    while not request.Test():
        if time.monotonic() > deadline:
            abort(error)
        time.sleep(0.005)
    return int(votes[0])


def _turn(comm: Comm) -> float:
    """Seconds to hold back, so that of several failed processes the lowest speaks alone."""
    return float(0.5 * np.log2(1 + comm.rank) + (comm.rank > 0))


def abort(error: BaseException) -> None:
    """Report `error` and end the whole job."""
    if isinstance(error, InputError):
        print(f"psvgd: {error}", file=sys.stderr)
    else:
        traceback.print_exception(type(error), error, error.__traceback__)
    sys.stdout.flush()
    sys.stderr.flush()
    status = 2 if isinstance(error, InputError) else 1
    world().Abort(status)
    os._exit(status)


def _channel(comm: Comm) -> Comm:
    """Return a private copy of `comm`, on which a vote cannot meet any other collective."""
    for known, channel in _channels:
        if known == comm:
            return channel
    if not _channels:
        _install_exit_hooks()
    _channels.append((comm, comm.Dup()))
    return _channels[-1][1]


def _install_exit_hooks() -> None:
    usual_hook = sys.excepthook

    def on_uncaught(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        origin = origin_of(error)
        if origin is None:
            # Left alone, this process would wait in MPI_Finalize for processes that wait for it.
            time.sleep(_turn(world()))
            abort(error)
        elif origin == world().rank:
            usual_hook(kind, error, trace)

    def on_exit() -> None:
        from mpi4py import MPI

        with suppress(MPI.Exception):
            for _, channel in [] if MPI.Is_finalized() else _channels:
                _first_failed_process(channel, _LEFT, None)

    sys.excepthook = on_uncaught
    atexit.register(on_exit)
