"""Holding Ctrl-C back until all ranks have finished a step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# mpiexec passes Ctrl-C on as SIGTERM, which is also how a batch system ends a job.
_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


@contextmanager
def deferred_interrupts(active: bool) -> Iterator[list[int]]:
    """Yield the signals received so far. A second Ctrl-C acts at once.

    A signal that the program handles or ignores itself is left alone.
    """
    received: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    active = active and threading.current_thread() is threading.main_thread()
    taken = [key for key, usual in _DEFAULTS.items() if active and signal.getsignal(key) == usual]
    for number in taken:
        signal.signal(number, note)
    try:
        yield received
    finally:
        for number in taken:
            signal.signal(number, _DEFAULTS[number])
