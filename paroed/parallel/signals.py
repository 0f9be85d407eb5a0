"""Signals as requests to stop at the next safe moment."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

NAMES = ("SIGINT", "SIGTERM", "SIGUSR1")


@contextmanager
def stop_requests(speak: bool = True) -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether SIGINT, SIGTERM or SIGUSR1 has arrived.

    With `speak`, the first is announced. A second Ctrl-C raises KeyboardInterrupt. The others may
    repeat, as SLURM's SIGTERM does.
    """
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        if speak and len(received) == 1:
            with suppress(OSError):  # not `print`, which the signal may have interrupted
                os.write(2, b"stopping after this step; Ctrl-C twice stops at once\n")

    # Python lets only the main thread have handlers.
    names = NAMES if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
