"""Handle signals: the first asks for a clean stop, and a repeated one ends the process."""

import math
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

NAMES = ("SIGINT", "SIGTERM", "SIGUSR1")
"""The signals that ask for a clean stop."""

ECHO_SECONDS = 1.0
"""A SIGTERM this soon after the first may be the same one, passed on by a launcher."""

ECHO_GRACE_SECONDS = 10.0
"""The seconds allowed for a clean stop after such an echoed SIGTERM, outside a SLURM job.

Inside one, SLURM enforces its own time limit.
"""


@contextmanager
def stop_requests(speak: bool = True) -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether SIGINT, SIGTERM or SIGUSR1 has arrived.

    With `speak`, the first is announced. A second Ctrl-C raises KeyboardInterrupt, and a second
    SIGTERM ends the process.
    """
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        if speak and len(received) == 1:
            with suppress(OSError):  # not `print`, which the signal may have interrupted
                os.write(2, b"stopping after this step; Ctrl-C twice stops at once\n")

    with handling(handle, NAMES) as possible, _ending_on_repeat(possible):
        yield lambda: bool(received)


@contextmanager
def handling(handle: Callable[[int, object], None], names: tuple[str, ...]) -> Iterator[bool]:
    """Pass the named signals to `handle` in the body, and yield whether that is possible."""
    # Python lets only the main thread have handlers.
    names = names if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield bool(numbers)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def grace_after_repeat(since_first: float) -> float:
    """Return the seconds left to stop, if a second SIGTERM comes `since_first` seconds later."""
    if since_first > ECHO_SECONDS:
        return 0.0
    return math.inf if "SLURM_JOB_ID" in os.environ else ECHO_GRACE_SECONDS


@contextmanager
def _ending_on_repeat(possible: bool) -> Iterator[None]:
    """End the process on a second SIGTERM, if handlers are `possible` in this thread.

    A separate thread counts the signals, since no Python handler runs while compiled code hangs.
    """
    if not possible:
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    watcher = threading.Thread(target=_watch, args=(reader,), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        writer.shutdown(socket.SHUT_WR)  # a forked child may hold it open
        watcher.join()
        writer.close()
        reader.close()


def _watch(reader: socket.socket) -> None:
    """Read the numbers of signals until the socket closes, or until the process must end."""
    first, deadline = None, math.inf
    while (left := deadline - time.monotonic()) > 0:
        reader.settimeout(None if left == math.inf else left)
        with suppress(TimeoutError):
            if not (number := reader.recv(1)):
                return
            if number[0] == signal.SIGTERM:
                now = time.monotonic()
                if first is not None:
                    deadline = min(deadline, now + grace_after_repeat(now - first))
                first = now if first is None else first
    import psutil

    # A sweep's workers and points would go on hanging without this process.
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    with suppress(OSError):
        os.write(2, b"ended by a second SIGTERM\n")
    os._exit(128 + signal.SIGTERM)
