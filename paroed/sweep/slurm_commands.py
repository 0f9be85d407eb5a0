"""Runs SLURM's commands on the right cluster, unaffected by defaults in the user's environment."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from paroed.errors import ParoedError
from paroed.parallel.environment import LAUNCHER_PREFIXES, without

COMMAND_SECONDS = 120
"""How long a SLURM command may take to answer."""

QUERY_SECONDS = (10, 60)
"""The shortest and the longest time between two calls of squeue, which load the controller."""

QUERY_TRIES = 6
"""Give up after this many failed calls of squeue in a row. A controller may be busy or restarting.
"""

# Environment variables that are removed. The first four prefixes set filters that could hide our
# jobs. SBATCH_ARRAY_INX would make every job an array, and SBATCH_WAIT would block the submission.
# Other SBATCH_ variables stay, as the user's defaults for what the problem file leaves out.
_IGNORED = ("SQUEUE_", "SCANCEL_", "SCONTROL_", "SINFO_", "SBATCH_ARRAY_INX")
_IGNORED_NAMES = ("SBATCH_WAIT",)
# From inside a job, all other SLURM_ variables describe that job, and would mislead the new one.
_KEPT_IN_JOB = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE", "SLURM_UMASK")


class Job(NamedTuple):
    """A job's `number`, which is unique only on its `cluster`. "" is the local cluster."""

    number: str
    cluster: str = ""

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


def on(cluster: str) -> list[str]:
    """Return the option that sends a command to `cluster`."""
    return [f"--clusters={cluster}"] if cluster else []


def sbatch(script: str, *options: str) -> Job:
    """Submit a job script. Unlike its `#SBATCH` lines, `options` outrank the user's variables."""
    answer = call("sbatch", "--parsable", *options, stdin=script)
    pattern = r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$"
    if (found := re.search(pattern, answer, re.MULTILINE)) is None:
        raise ParoedError(f"sbatch gave no job number, but said: {answer.strip()}")
    return Job(found[1], found[2] or "")


def cancel(jobs: Collection[Job]) -> None:
    """Cancel `jobs`, with one call for each cluster. Those that have ended do no harm."""
    for cluster, numbers in _by_cluster(jobs).items():
        with suppress(ParoedError):
            call("scancel", *on(cluster), *numbers)


class Queue:
    """Tells whether some jobs are still waiting or running. It caches, so it can be asked often."""

    def __init__(self, jobs: Collection[Job]) -> None:
        self._jobs, self._failures, self._any_queued = _by_cluster(jobs), 0, True
        self._began = self._last_query = time.monotonic()

    def any_job_queued(self) -> bool:
        """Tell whether any of the jobs was in the queue at the latest call of squeue."""
        least, most = QUERY_SECONDS
        pause = min(max((self._last_query - self._began) / 20, least), most)
        if self._any_queued and time.monotonic() - self._last_query >= pause:
            try:
                self._any_queued, self._failures = any(map(self._lists_any, self._jobs)), 0
            except ParoedError:
                self._failures += 1
                if self._failures >= QUERY_TRIES:
                    raise
            self._last_query = time.monotonic()
        return self._any_queued

    def _lists_any(self, cluster: str) -> bool:
        mine = ("--all", "--noheader", "--format=%F", f"--user={os.getuid()}")
        lines = call("squeue", *on(cluster), *mine).splitlines()
        return any(line.strip() in self._jobs[cluster] for line in lines)


def array_limit(options: Sequence[str]) -> int:
    """Return the most tasks of an array submitted with `options`, where SLURM will say."""
    chosen = re.findall(r"(?:^|\s)(?:--clusters?[= ]|-M ?)(\S+)", " ".join(options))
    default = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")
    limits = [sys.maxsize]
    for cluster in (chosen[-1] if chosen else default).split(","):
        with suppress(ParoedError):
            settings = call("scontrol", *on(cluster), "show", "config")
            pattern = r"^(?:MaxArraySize\s*=\s*|SchedulerParameters\s*=.*\bmax_array_tasks=)(\d+)"
            limits += map(int, re.findall(pattern, settings, re.MULTILINE | re.IGNORECASE))
    return max(min(limits), 1)


def call(*command: str, stdin: str = "", seconds: float = COMMAND_SECONDS) -> str:
    """Run one of SLURM's commands and return its output, or fail with SLURM's own message."""
    try:
        done = subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=seconds,
            env=_environment_for(command[0]),
        )
    except FileNotFoundError:
        raise ParoedError(
            f"{command[0]} is not on PATH: run this on a SLURM cluster, or use `paroed sweep`"
        ) from None
    except subprocess.TimeoutExpired:
        raise ParoedError(f"{command[0]} did not answer in {seconds} s") from None
    if done.returncode:
        raise ParoedError(f"{command[0]} refused: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def _environment_for(program: str) -> dict[str, str]:
    in_job = "SLURM_JOB_ID" in os.environ
    # Only sbatch may choose a cluster; the others are told the one that it chose.
    dropped = _IGNORED_NAMES if program == "sbatch" else (*_IGNORED_NAMES, "SLURM_CLUSTERS")
    return {
        name: text
        for name, text in without(*_IGNORED, *LAUNCHER_PREFIXES).items()
        if name not in dropped
        and not (in_job and name.startswith("SLURM_") and not name.startswith(_KEPT_IN_JOB))
    }


def _by_cluster(jobs: Collection[Job]) -> dict[str, list[str]]:
    numbers: dict[str, list[str]] = {}
    for job in jobs:
        numbers.setdefault(job.cluster, []).append(job.number)
    return numbers
