"""The time of a report on a million sites, beside that of their solve."""

import subprocess
import sys
import time

from benchmarks import jobs

PROBLEMS = {
    "`gravity` 1000×1000": jobs.gravity(1000),
    "`kriging` 1000×1000, 12 sensors": ["kriging", "sites.shape=[1000,1000]"],
}


def seconds(*words):
    """Return the wall time of a whole command, start-up included."""
    started, command = time.perf_counter(), [sys.executable, "-m", "paroed", *words]
    subprocess.run(command, capture_output=True, env=jobs.ONE_THREAD, cwd=jobs.ROOT, check=True)
    return time.perf_counter() - started


def measure():
    """Yield a row for each problem."""
    for name, (source, *settings) in PROBLEMS.items():
        with jobs.scratch() as folder:
            solve = seconds("solve", source, *(f"--set={one}" for one in settings), "--out", folder)
            report = seconds("report", folder)
        yield f"`report` on {name}", f"{report:.1f} s, {report / solve:.2f}× its `solve`"


PARTS = {"report": measure}
