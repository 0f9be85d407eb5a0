"""What a second core gains, beside release 1: 5 to 20 minutes.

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

from benchmarks.jobs import ONE_THREAD, ROOT, gravity, release_1_tree, scattered_sites, scratch
from benchmarks.speed import Rows, faster
from benchmarks.sweeps import in_a_loop, on_two_workers, swept
from paroed.parallel.launcher import mpiexec_command

TURN = 1.0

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
    """A `command` on the package in the folder `tree`, which runs a turn at a time.

    Its `length` is its expected time in any unit, so that all end at about the same moment.
    """

    def __init__(self, command: Sequence[str], tree: Path, length: float) -> None:
        self.length, self.turns = length, []
        self.output = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = psutil.Popen(
            command, stdout=self.output, stderr=self.output, cwd=tree, env=ONE_THREAD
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


def in_turns(*runs: tuple[Sequence[str], Path, float]) -> list[Runner]:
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
    repeats, runs = (7, 1), []  # so that both releases run through the same minutes
    with scratch() as folder:
        source = scattered_sites(folder, 4 * 10**6)
        for tree, count in zip(_trees(), repeats, strict=False):
            solve = [sys.executable, "-c", SOLVE, str(count), *source]
            runs += [(solve, tree, 1.6), ([*mpiexec_command(2), *solve], tree, 1.0)]
        times = [
            run.seconds(*map(float, run.printed().split()[-2:])) / repeats[number // 2]
            for number, run in enumerate(in_turns(*runs))
        ]
    yield "`gravity`, 4·10⁶ scattered sites: 2 ranks against 1, in turns", _gains(times)


def workers(points: int = 200) -> Rows:
    """Compare 2 workers with the serial loop, on points that take both releases about as long."""
    settings, runs = [*gravity(10)[1:], swept("noise.variance", 0.01, points)], []
    with scratch() as folder:
        for number, tree in enumerate(_trees()):
            runs += [
                (in_a_loop("gravity", Path(folder, f"serial-{number}"), settings), tree, 1.6),
                (on_two_workers("gravity", Path(folder, f"dask-{number}"), settings), tree, 1.0),
            ]
        times = [run.seconds() for run in in_turns(*runs)]
    yield f"{points} points of `gravity` 10×10: 2 workers against the loop, in turns", _gains(times)


def _trees() -> list[Path]:
    return [ROOT, *filter(None, [release_1_tree()])]


def _gains(times: list[float]) -> str:
    pairs = zip(times[1::2], times[::2], strict=True)
    return "; release 1 ".join(faster(two, one) for two, one in pairs)


PARTS = {"turns-ranks": ranks, "turns-workers": workers}
