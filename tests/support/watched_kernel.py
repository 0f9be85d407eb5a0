"""A user's kernel that logs its runs, and that files beside it can hold up or break.

`runs.log` gets the width and the process number of each run on each rank. With WIDTH in its name,
`hold-WIDTH` delays a run while it exists, `raise-WIDTH` fails it, and `crash-WIDTH` kills it.
While `pause` exists, a relaxed solve waits at its third step for a stop, and makes `paused`.
"""

import itertools
import os
import signal
import time
from pathlib import Path

import numpy as np

from paroed.selection import driver
from paroed.store import resume

solve, relax = resume.solve, driver.relax
HERE = Path(__file__).parent
PATIENCE = 200
logged = False


def bump(x, y, width):
    global logged
    if not logged:
        logged = True
        with open(HERE / "runs.log", "a") as log:
            log.write(f"{width} {os.getpid()}\n")
    wait_while((HERE / f"hold-{width}").exists)
    if (HERE / f"raise-{width}").exists():
        raise ValueError("no such weather")
    if (HERE / f"crash-{width}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    return np.exp(-(((x - y.T) * 20 / width) ** 2))


def wait_while(condition):
    deadline = time.monotonic() + PATIENCE
    while condition() and time.monotonic() < deadline:
        time.sleep(0.05)


def pausing_solve(*arguments, stop, **options):
    steps = itertools.repeat(0)

    def counted_relax(*arguments):
        nonlocal steps
        steps = itertools.count(1)
        return relax(*arguments)

    def pausing_stop():
        if next(steps) == 3:
            (HERE / "paused").touch()
            wait_while(lambda: (HERE / "pause").exists() and not stop())
            (HERE / "pause").unlink(missing_ok=True)
        return stop()

    driver.relax = counted_relax
    return solve(*arguments, stop=pausing_stop, **options)


if (HERE / "pause").exists():
    resume.solve = pausing_solve
