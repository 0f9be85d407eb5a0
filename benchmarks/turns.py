"""What a second core gains, for a solve on two ranks and for a sweep on two workers.

A shared host changes speed from minute to minute, by more than these figures differ. So the runs
that are compared start together and take turns of a second, while the others are suspended.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from benchmarks.jobs import ONE_THREAD, ROOT, gravity, scattered_sites, scratch
from benchmarks.speed import Rows, faster
from benchmarks.sweeps import in_a_loop, on_two_workers, swept
from paroed.parallel.launcher import mpiexec_command

TURN = 1.0
"""The seconds for which one run goes on while the others are suspended."""

REPEATS = 7
"""The solves that are averaged, so that a run spans many turns."""

EXPECTED_SPEED_UP = 1.6
"""The serial run gets this many times as many turns, so that both end at about the same time."""

SOLVE = """
import sys, time, paroed
from paroed.parallel.launcher import world
load, solve, team = paroed.load_problem, paroed.solve, world()
started = time.monotonic()
for _ in range(int(sys.argv[1])):
    assert solve(load(sys.argv[2], sys.argv[3:], team), team).status == "optimal"
if team.is_root:
    print(started, time.monotonic())
"""


class Runner:
    """A `command` that runs one turn at a time.

    Its `length` is its expected time in any unit, so that all end at about the same moment.
    """

    def __init__(self, command: Sequence[str], length: float) -> None:
        self.length, self.turns = length, []
        self.output = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = psutil.Popen(
            command, stdout=self.output, stderr=self.output, cwd=ROOT, env=ONE_THREAD
        )
        self.family = [self.process]
        self._each(psutil.Process.suspend)

    def take_turn(self) -> bool:
        """Let it run, and tell whether it needs another turn."""
        self._each(psutil.Process.resume)
        began = time.monotonic()
        while self.process.poll() is None and time.monotonic() < began + TURN:
            time.sleep(0.02)
        self._each(psutil.Process.suspend)
        self.turns.append((began, time.monotonic()))
        if (status := self.process.poll()) is None:
            self.family = [self.process, *self.process.children(recursive=True)]
            self._each(psutil.Process.suspend)
        elif status:
            raise subprocess.SubprocessError(f"a run ended with status {status}: {self.printed()}")
        return status is None

    def printed(self) -> str:
        """Return its output."""
        self.output.seek(0)
        return self.output.read().decode()

    def seconds(self, start: float = 0.0, end: float = float("inf")) -> float:
        """Return how long it ran between two readings of the monotonic clock."""
        return sum(max(min(last, end) - max(first, start), 0) for first, last in self.turns)

    def close(self) -> None:
        """End whatever is left of it."""
        self._each(psutil.Process.kill)

    def _each(self, action: Callable[[psutil.Process], None]) -> None:
        for process in self.family:
            with suppress(psutil.NoSuchProcess):
                action(process)


def in_turns(*runs: tuple[Sequence[str], float]) -> list[Runner]:
    """Finish the `runs`, each the arguments of a `Runner`."""
    with ExitStack() as stack:
        runners = [Runner(*run) for run in runs]
        for runner in runners:
            stack.callback(runner.close)
        waiting = runners.copy()
        while waiting:
            due = min(waiting, key=lambda runner: (len(runner.turns) + 0.5) / runner.length)
            if not due.take_turn():
                waiting.remove(due)
    return runners


def ranks() -> Rows:
    """Compare 2 ranks with 1 on scattered sites."""
    with scratch() as folder:
        solve = [sys.executable, "-c", SOLVE, str(REPEATS), *scattered_sites(folder, 4 * 10**6)]
        runs = in_turns((solve, EXPECTED_SPEED_UP), ([*mpiexec_command(2), *solve], 1.0))
        one, two = (run.seconds(*map(float, run.printed().split()[-2:])) / REPEATS for run in runs)
    yield "`gravity`, 4·10⁶ scattered sites: 2 ranks against 1, in turns", faster(two, one)


def workers(points: int = 200) -> Rows:
    """Compare 2 workers with the serial loop."""
    settings = [*gravity(10)[1:], swept("noise.variance", 0.01, points)]
    with scratch() as folder:
        runs = in_turns(
            (in_a_loop("gravity", Path(folder, "serial"), settings), EXPECTED_SPEED_UP),
            (on_two_workers("gravity", Path(folder, "dask"), settings), 1.0),
        )
    one, two = (run.seconds() for run in runs)
    work = f"{points} points of `gravity` 10×10: 2 workers against the loop, in turns"
    yield work, faster(two, one)


PARTS = {"turns-ranks": ranks, "turns-workers": workers}
