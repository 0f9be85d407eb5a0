"""Kill a rank, a worker, the client or a job at a random moment, then run the same command again.

    python tests/faults.py [FIRST_SEED [COUNT]]

Each seed is one kill. The second run must give the uninterrupted answer, and a point that was
finished must be neither lost nor run again. The seeds that kill a job start a SLURM, as root.
"""

import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from support.slurm import jobs, one_node_slurm
from support.sweeps import PATIENCE, PROBLEM, Watched, is_alive, started, summary, wait_until

from paroed.parallel.launcher import mpiexec_command
from paroed.sweep import is_sweep, read_sweep

KRIGING = """
[model]
kind = "kriging"
[sites]
box = [[0.0, 1.0], [0.0, 1.3]]
shape = [9, 8]
[field]
box = [[0.1, 0.8], [0.3, 1.2]]
shape = [7, 7]
[prior]
kernel = "matern32"
length = 0.3
[noise]
variance = 0.01
[design]
budget = 4
"""
SCENARIOS = f'{PROBLEM}[scenarios]\n"model.options.width" = [2, 3, 4]\n'


@dataclass(frozen=True)
class Work:
    """A command, the `victims` that it has, and its `share` of every 50 seeds."""

    name: str
    words: str
    victims: tuple[str, ...]
    share: int
    problem: str | None = None
    ranks: int = 1


WORKS = [
    Work("solve", "solve", ("client",), 9),
    Work("solve, 2 ranks", "solve", ("rank", "rank", "client"), 7, ranks=2),
    Work("kriging solve", "solve", ("client",), 5, KRIGING),
    Work("kriging solve, 2 ranks", "solve", ("rank",), 3, KRIGING, ranks=2),
    Work("sweep in turn", "sweep --part 0/1", ("client", "worker"), 5),
    Work("sweep on Dask", "sweep --workers 1 --dashboard 0", ("client", "worker"), 8),
    Work("sweep as an array", "submit --set slurm.max_array_size=2", ("job",), 5),
    Work("scenarios", "solve", ("client",), 4, SCENARIOS),
    Work("scenarios on Dask", "solve --workers 1", ("client", "worker"), 4, SCENARIOS),
]
DECK = [work for work in WORKS for _ in range(work.share)]
random.Random(0).shuffle(DECK)


class Trial:
    """One folder, in which a work's command is run until it is finished."""

    def __init__(self, work, folder):
        self.work, self.watched = work, Watched(folder)
        self.out, self.in_job = self.watched.out, "job" in work.victims
        if work.problem:
            self.watched.problem.write_text(work.problem)
        launcher = mpiexec_command(work.ranks) if work.ranks > 1 else []
        self.command = [*launcher, *self.watched.command(*work.words.split())]

    def start(self, **variables):
        return started(self.command, self.watched.folder, quiet=True, **variables)

    def wait_for_work(self, running):
        """Return when the imports are over: a kill during those shows nothing."""
        sign = self.out if self.work.problem == KRIGING else self.watched.folder / "runs.log"
        deadline = time.monotonic() + PATIENCE
        while not sign.exists():
            alive = running.process.poll() in ((None, 0) if self.in_job else (None,))
            assert sign.exists() or (alive and time.monotonic() < deadline), running.output()
            time.sleep(0.002)
        return time.time()

    def finish(self, running):
        done = running.finish()
        if self.in_job:
            wait_until(lambda: not jobs() or time.sleep(0.5))
        return done

    def results(self):
        if not self.work.name.startswith("sweep"):
            return {None: self.out}
        points = read_sweep(self.out) if is_sweep(self.out) else []
        return {
            p.values["model.options.width"]: p.folder for p in points if p.status() == "optimal"
        }

    def finished_points(self):
        """Give each finished point's runs so far, and the time at which it was written."""
        folders = {width: folder for width, folder in self.results().items() if width}
        runs = Counter(self.watched.widths_run())
        return {w: (runs[w], (at / "summary.json").stat().st_mtime_ns) for w, at in folders.items()}

    def answers(self):
        return {
            key: (summary(at)["status"], list(np.load(at / "selected.npy")), summary(at)["design"])
            for key, at in self.results().items()
        }

    def victim(self, kind, running, chance):
        """Choose among the live processes that this trial started, or return None."""
        if kind == "client":
            found = [running.head]
        elif kind == "rank":
            found = [p for p in running.processes() if p.name().startswith("python")]
        else:
            found = [psutil.Process(self.watched.runs()[-1][1])]
            if kind == "job":
                found = [found[0].parent()]
                found = [p for p in found if p and str(self.out) in p.cmdline()]
            else:
                found = [p for p in found if p in running.processes()]
        return chance.choice(found) if found and all(map(is_alive, found)) else None


def uninterrupted(work, folder):
    """Return the right answers, and the seconds from the first work to the last result."""
    trial = Trial(work, folder)
    with trial.start(PAROED_CHECKPOINT_SECONDS="0") as running:
        began = trial.wait_for_work(running)
        assert trial.finish(running).returncode == 0, running.output()
    ended = max((at / "summary.json").stat().st_mtime for at in trial.results().values())
    return trial.answers(), ended - began


def kill_once(work, kind, chance, folder, right, seconds):
    """Return False if the work had ended before the kill, and raise if anything is wrong."""
    trial = Trial(work, folder)
    number = chance.choice([signal.SIGKILL] * 3 + [signal.SIGTERM])
    with trial.start(PAROED_CHECKPOINT_SECONDS=chance.choice(["0", "0", "60"])) as first:
        trial.wait_for_work(first)
        first.processes()
        time.sleep(chance.uniform(0, seconds))
        finished, killed, deadline = trial.finished_points(), False, time.monotonic() + seconds
        while not killed and time.monotonic() < deadline:  # between two points there is no worker
            with suppress(psutil.NoSuchProcess, IndexError):
                first.processes()
                if victim := trial.victim(kind, first, chance):
                    victim.send_signal(number)
                    killed = True
            time.sleep(0.005)
        trial.finish(first)
        if not killed:
            return False
        finished = trial.finished_points() | finished
        # At once: what the first run left alive may still be at work.
        with trial.start() as second:
            done = trial.finish(second)
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
        wait_until(lambda: not first.processes())
    after, answers = trial.finished_points(), trial.answers()
    assert {width: after.get(width) for width in finished} == finished, "lost, or run twice"
    assert answers.keys() == right.keys()
    for key, (status, selected, design) in answers.items():
        assert (status, selected) == right[key][:2], (key, status, selected, right[key])
        assert np.isclose(design["gain"], right[key][2]["gain"], rtol=1e-9, atol=0)
    if is_sweep(trial.out):
        assert trial.watched.column("status") == ["optimal"] * len(right)
    return True


def main(first=0, count=100):
    kills, faults, references = Counter(), Counter(), {}
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        seeds = range(first, first + count)
        if any("job" in DECK[seed % len(DECK)].victims for seed in seeds):
            stack.enter_context(one_node_slurm())
        for seed in seeds:
            work, chance, folder = DECK[seed % len(DECK)], random.Random(seed), home / str(seed)
            kind = chance.choice(work.victims)
            try:
                if work not in references:
                    references[work] = uninterrupted(work, home / f"whole-{seed}")
                right, seconds = references[work]
                while not kill_once(work, kind, chance, folder, right, seconds):
                    shutil.rmtree(folder)
                    seconds *= 0.7
            except Exception:
                faults[work.name] += 1
                traceback.print_exc()
            kills[work.name, kind] += 1
            print(f"seed {seed}: {work.name}, {kind}", file=sys.stderr, flush=True)
    print("| Work | Killed | Faults |\n|---|---|---|")
    for work in WORKS:
        killed = ", ".join(
            f"{n} × {kind}" for (name, kind), n in kills.items() if name == work.name
        )
        print(f"| {work.name} | {killed} | {faults[work.name]} |")
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) + time.process_time()
    print(f"{kills.total()} kills, {faults.total()} faults, {used:.0f} s of CPU outside SLURM")
    return int(faults.total() > 0)


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that its SLURM is stopped too
    sys.exit(main(*map(int, sys.argv[1:])))
