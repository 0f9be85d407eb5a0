"""A sweep's points as Dask tasks. Workers write the results, so only statuses travel."""

import os
import queue
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from distributed import Client, Future, KilledWorker

from paroed.errors import ParoedError
from paroed.sweep.point import Launch, cause_of, run_point
from paroed.sweep.run import Work
from paroed.sweep.store import Point, scratch

MIN_WINDOW = 64
"""At least this many tasks, and four for each thread, are submitted at a time."""

POLL_SECONDS = 0.5


def run_on_client(
    work: Work, client: Client, stop: Callable[[], bool], idle: Callable[[], None] = lambda: None
) -> Iterator[Point]:
    """Run the missing points, and yield each as it ends.

    `idle` is called again and again while the cluster has no worker, and may raise.
    """
    token = os.urandom(3).hex()
    # Dask cannot interrupt a running task, so tasks go on only while this file exists.
    permit = scratch(work.sweep.folder, f"{token}.run")
    permit.touch()
    running: dict[Future, tuple[int, Launch]] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def submit(number: int, launch: Launch) -> None:
        key = f"{task_name(work.sweep.point(number))}-{number}{'i' * launch.isolated}.{token}"
        # As a partial, or Dask would search the arguments for keys and futures.
        task = partial(run_point, work.order(number), launch, partial(_withdrawn, str(permit)))
        future = client.submit(task, key=key)
        running[future] = number, launch
        future.add_done_callback(ended.put)

    waiting, threads, looked = list(reversed(work.pending)), 0, 0.0
    try:
        while running or waiting:
            if stop():
                permit.unlink(missing_ok=True)
                waiting.clear()
            if time.monotonic() - looked > POLL_SECONDS:
                threads, looked = _threads(client), time.monotonic()
                if not threads and stop():
                    return
                if not threads:
                    idle()
            while waiting and len(running) < max(4 * threads, MIN_WINDOW):
                submit(waiting.pop(), work.launch)
            try:
                future = ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            number, launch = running.pop(future)
            if future.status == "cancelled":
                raise ParoedError("Dask cancelled the sweep's tasks; run it again to go on")
            error = future.exception() if future.status == "error" else None
            future.release()
            point = work.sweep.point(number)
            if isinstance(error, KilledWorker) and not launch.isolated:
                # Dask blames every task that a dead worker held. Alone, each shows its own fate.
                submit(number, replace(launch, isolated=True))
                continue
            if isinstance(error, ParoedError):
                raise error
            if error is not None:
                point.record_failure(cause_of(error))
            if not stop() or point.status() != "missing":
                yield point
    finally:
        permit.unlink(missing_ok=True)
        for future in running:
            future.release()


def task_name(point: Point) -> str:
    """Name a task by its values. The dashboard cuts names at a hyphen, but not at a minus."""
    short = re.sub(r"(^|, )(model|design)\.", r"\1", str(point)).replace("-", "\N{MINUS SIGN}")
    return re.sub(r"[<>&\"']", "", short)


def _withdrawn(permit: str) -> bool:
    return not os.path.exists(permit)


def _threads(client: Client) -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except OSError:
        pass
    raise ParoedError("the Dask scheduler was lost; run the sweep again to go on")
