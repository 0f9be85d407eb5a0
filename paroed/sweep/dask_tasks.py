"""Runs a sweep's points as Dask tasks. Workers write their results to the sweep's folder."""

import ctypes
import operator
import os
import queue
import re
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from distributed import Client, Future, KilledWorker

from paroed.errors import ParoedError
from paroed.sweep.one_point import Launch, Order, cause_of, run_point
from paroed.sweep.pending import Work
from paroed.sweep.plan import describe
from paroed.sweep.store import FINISHED, Point, scratch

BATCH = 5000
"""The most tasks that are submitted at once. Up to this, the dashboard's bar knows the total.

A larger sweep has at most two batches running and keeps one finished batch, which bounds the
scheduler's memory.
"""

POLL_SECONDS = 0.5
"""Seconds between two checks for a stop request or a lost scheduler."""

_SCHEDULER_LOST = (
    "the Dask scheduler was lost, or cancelled the tasks; run the sweep again to go on"
)
_NOT_SHARED = (
    "a Dask worker cannot see {}; a sweep needs a shared file system, with its folder and the "
    "data at the same paths on every host"
)
_TRIM_VARIABLE = "MALLOC_TRIM_THRESHOLD_"
_DASK_TRIM_VALUE = "65536"  # bytes; Dask sets this for its workers by default
_GLIBC_LIMITS = {-1: 64 << 20, -3: 32 << 20}  # M_TRIM_ and M_MMAP_THRESHOLD, as glibc grows them

_terminated = threading.Event()
_running: set[int] = set()  # the threads that are in a point


def run_on_client(
    work: Work, client: Client, stop: Callable[[], bool], idle: Callable[[], None] = lambda: None
) -> Generator[Point, None, None]:
    """Run the missing points, and yield each as it ends.

    `idle` is called again and again while the cluster has no worker, and may raise.
    """
    token = os.urandom(3).hex()
    permit = scratch(work.sweep.folder, f"{token}.run")
    permit.touch()
    running: dict[Future, tuple[int, Launch]] = {}
    # The dashboard counts only the tasks that are still wanted.
    finished: deque[Future] = deque(maxlen=BATCH)
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def submit(numbers: list[int], launch: Launch) -> None:
        group = f"{'points' if launch is work.launch else 'retries'}-0.{token}"
        keys = [(group, _task_name(work, number), str(number)) for number in numbers]
        # As partials, or Dask would search the arguments for keys and futures.
        tasks = [partial(run_task, work.order(number), launch, str(permit)) for number in numbers]
        for number, future in zip(numbers, client.map(operator.call, tasks, key=keys), strict=True):
            running[future] = number, launch
            future.add_done_callback(ended.put)

    waiting, threads, last_poll = list(work.pending), 0, 0.0
    try:
        while running or waiting:
            if stop():
                permit.unlink(missing_ok=True)
                waiting.clear()
            if time.monotonic() - last_poll > POLL_SECONDS:
                threads, last_poll = _count_threads(client), time.monotonic()
                if not threads and stop():
                    return
                if not threads:
                    idle()
            if waiting and len(running) <= BATCH:
                submit(waiting[:BATCH], work.launch)
                del waiting[:BATCH]
            try:
                future = ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            number, launch = running.pop(future)
            if future.status == "cancelled":
                raise ParoedError(_SCHEDULER_LOST)
            error = future.exception() if future.status == "error" else None
            finished.append(future)
            point = work.sweep.point(number)
            if isinstance(error, KilledWorker) and not launch.isolated:
                # Dask fails every task that a dead worker had. Retry each in a process of its own,
                # so that only the point that crashes is marked as failed.
                submit([number], replace(launch, isolated=True))
                continue
            if isinstance(error, ParoedError):
                if stop():  # the worker missed the permit because the stop removed it
                    continue
                raise error
            if error is not None:
                point.record_failure(cause_of(error))
            if point.status() not in FINISHED:
                # Dask runs a dead worker's finished tasks again, and this one must not solve anew.
                with suppress(FileNotFoundError), permit.open("r+") as file:
                    file.seek(0, os.SEEK_END)
                    file.write(f"{point.identity}\n")
            if not stop() or point.status() != "missing":
                yield point
    finally:
        permit.unlink(missing_ok=True)
        for future in (*running, *finished):
            future.release()


def _task_name(work: Work, number: int) -> str:
    """Name a point by its values, for its task's key."""
    changes = work.sweep.point(number).changes
    short = {key.rpartition(".")[2]: value for key, value in changes.items()}
    name = describe(short if len(short) == len(changes) else changes)
    return re.sub(r"[<>&\"']", "", name)


def _count_threads(client: Client) -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except OSError:
        pass
    raise ParoedError(_SCHEDULER_LOST)


def run_task(order: Order, launch: Launch, permit: str) -> None:
    """Run a point on a worker, and stop it if the file `permit` disappears.

    Dask cannot interrupt a task, so the client stops the points by deleting that file. The file
    also lists the points that have already failed in this run, which are not tried again.
    """
    try:
        if order.identity in Path(permit).read_text():
            return
    except FileNotFoundError:
        raise ParoedError(_NOT_SHARED.format(order.root)) from None
    _restore_allocator()
    _running.add(threading.get_ident())
    try:
        run_point(order, launch, lambda: _terminated.is_set() or not os.path.exists(permit))
    finally:
        _running.discard(threading.get_ident())
        # Before the task returns, so that Dask gives the rest of the point to another worker.
        _exit_if_terminated()


def dask_setup(worker: object) -> None:
    """Let a running point checkpoint before SIGTERM ends the worker. Dask calls this on preload."""

    def handle(number: int, frame: object) -> None:
        _terminated.set()
        _exit_if_terminated()

    signal.signal(signal.SIGTERM, handle)


def _restore_allocator() -> None:
    """Undo Dask's default, which maps each array anew and can double a solve's time."""
    if os.environ.get(_TRIM_VARIABLE) == _DASK_TRIM_VALUE:
        os.environ.pop(_TRIM_VARIABLE, None)  # for a point's own processes too
        with suppress(AttributeError, OSError, TypeError):  # only glibc reads the variable
            for parameter, size in _GLIBC_LIMITS.items():
                ctypes.CDLL(None).mallopt(parameter, size)


def _exit_if_terminated() -> None:
    if _terminated.is_set() and not _running:
        os._exit(128 + signal.SIGTERM)
