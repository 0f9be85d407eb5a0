"""What runs in a Dask worker: a point's task, and the answer to SIGTERM in workers of our own."""

import ctypes
import os
import signal
import threading
from contextlib import suppress

from paroed.sweep.point import Launch, Order, run_point

_TRIM_VARIABLE, _DASKS_TRIM = "MALLOC_TRIM_THRESHOLD_", "65536"
_GLIBC_LIMITS = {-1: 64 << 20, -3: 32 << 20}  # M_TRIM_ and M_MMAP_THRESHOLD, as glibc grows them

_terminated = threading.Event()
_running: set[int] = set()  # the threads that are in a point


def run_task(order: Order, launch: Launch, permit: str) -> str:
    """Run a point for as long as the file `permit` exists: Dask cannot interrupt a task."""
    _restore_allocator()
    _running.add(threading.get_ident())
    try:
        return run_point(order, launch, lambda: _terminated.is_set() or not os.path.exists(permit))
    finally:
        _running.discard(threading.get_ident())
        # Before the task returns, so that Dask gives the rest of the point to another worker.
        _end_if_due()


def dask_setup(worker: object) -> None:
    """Let a running point checkpoint before SIGTERM ends the worker. Dask calls this on preload."""

    def handle(number: int, frame: object) -> None:
        _terminated.set()
        _end_if_due()

    signal.signal(signal.SIGTERM, handle)


def _restore_allocator() -> None:
    """Undo Dask's default, which maps each array anew and can double a solve's time."""
    if os.environ.get(_TRIM_VARIABLE) == _DASKS_TRIM:
        os.environ.pop(_TRIM_VARIABLE, None)  # for a point's own processes too
        with suppress(AttributeError, OSError, TypeError):  # only glibc reads the variable
            for parameter, size in _GLIBC_LIMITS.items():
                ctypes.CDLL(None).mallopt(parameter, size)


def _end_if_due() -> None:
    if _terminated.is_set() and not _running:
        os._exit(128 + signal.SIGTERM)
