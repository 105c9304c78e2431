"""Keep signals from killing a job, from being lost, and from cutting a write short."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

_requests: list[int] = []


def survive_checkpoint_signal() -> None:
    """From now on, note SIGUSR1 for `checkpoint_was_requested` wherever nothing else handles it.

    Slurm sends it at a set time, which may find a job building its model or writing its result,
    and by default it kills. A handler that the user has set is left alone.
    """
    if _in_main_thread() and signal.getsignal(signal.SIGUSR1) in (signal.SIG_DFL, signal.SIG_IGN):
        signal.signal(signal.SIGUSR1, _note_request)


def checkpoint_was_requested() -> bool:
    """Say whether SIGUSR1 has been noted since the last call."""
    requested = bool(_requests)
    _requests.clear()
    return requested


@contextmanager
def keeping_checkpoint_signal() -> Iterator[None]:
    """Survive SIGUSR1, and let a compiler that is started in the block survive it too.

    A child inherits no handler, but it inherits that a signal is blocked.
    """
    survive_checkpoint_signal()
    is_ours = signal.getsignal(signal.SIGUSR1) is _note_request
    with masked(signal.SIG_BLOCK, [signal.SIGUSR1] if is_ours else []):
        yield


@contextmanager
def masked(how: int, numbers: Iterable[int]) -> Iterator[None]:
    """Block or unblock signals in this thread, and in the processes that it starts."""
    before = signal.pthread_sigmask(how, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def handling(
    numbers: Iterable[int], handler: Callable[[int, object], None]
) -> Iterator[Callable[[], None]]:
    """Handle these signals in the block. Yields a function that sets the handler again."""
    previous = {number: signal.getsignal(number) for number in numbers if _in_main_thread()}

    def install() -> None:
        for number in previous:
            signal.signal(number, handler)

    try:
        install()
        yield install
    finally:
        for number, usual in previous.items():
            signal.signal(number, signal.SIG_DFL if usual is None else usual)


@contextmanager
def signals_held() -> Iterator[None]:
    """Run Python's signal handlers after the block: a library may swallow what they raise."""
    handled = [number for number in signal.valid_signals() if callable(signal.getsignal(number))]
    with ExitStack() as afterwards:

        def hold(number: int, _: object) -> None:
            afterwards.callback(_call_handler, number)

        with handling(handled, hold):
            yield


def _call_handler(number: int) -> None:
    if callable(handler := signal.getsignal(number)):
        handler(number, None)


def _note_request(number: int, _: object) -> None:
    _requests.append(number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
