"""A sweep as a SLURM job array, with a job after it that collects."""

import itertools
import json
import re
import shlex
import sys
from collections.abc import Iterable, Sequence

from paroed.errors import ParoedError
from paroed.parallel.launcher import output_of
from paroed.sweep.pending import Work
from paroed.sweep.slurm import Slurm, sbatch
from paroed.sweep.store import LOGS

USUAL_ARRAY_SIZE = 1000
"""Within SLURM's default `MaxArraySize`."""


def array_script(work: Work, slurm: Slurm) -> str:
    """Return the array's script. Of N tasks, task K runs points K, K + N and so on.

    The script holds the problem itself, so that editing the file later does not change the job.
    """
    size = min(len(work.sweep), slurm.max_array_size or USUAL_ARRAY_SIZE, _site_limit())
    tasks = _ranges(sorted({number % size for number in work.pending}))
    ranks = work.launch.ranks
    directives = slurm.directives(
        job_name="paroed",
        array=f"{tasks}%{slurm.throttle}" if slurm.throttle else tasks,
        ntasks=ranks if ranks > 1 else None,
    )
    document = {**work.plan.base, "sweep": work.plan.axes}
    if slurm.launcher:
        document["slurm"] = {"launcher": slurm.launcher}
    command = _paroed("sweep", "-", "--out", str(work.sweep.folder), "--ranks", str(ranks))
    # JSON keeps the order of the swept keys, and a quoted delimiter keeps the shell out of it.
    tables = ",\n ".join(f'"{name}": {json.dumps(keys)}' for name, keys in document.items())
    return _script(
        directives,
        slurm,
        f"{command} --part \"$SLURM_ARRAY_TASK_ID/{size}\" <<'END_OF_PROBLEM'\n"
        f"{{{tables}}}\nEND_OF_PROBLEM",
    )


def submit(work: Work, slurm: Slurm) -> list[str]:
    """Submit the array and the job that collects. Return their numbers."""
    folder = work.sweep.folder
    work.sweep.save()
    array = sbatch(array_script(work, slurm), *slurm.log_options(folder / LOGS, "%A_%a.out"))
    script = _script(
        slurm.directives(job_name="paroed-collect"), slurm, _paroed("collect", str(folder))
    )
    options = [f"--dependency=afterany:{array}", *slurm.log_options(folder / LOGS, "%j.out")]
    try:
        return [array, sbatch(script, *options)]
    except ParoedError as error:
        raise ParoedError(
            f"array {array} was submitted, but not the job that collects, so run "
            f"`paroed collect` when it ends. {error}"
        ) from None


def _script(directives: Iterable[str], slurm: Slurm, command: str) -> str:
    header = (f"#SBATCH {directive}" for directive in directives)
    return "\n".join(["#!/bin/bash", *header, *slurm.setup(), command, ""])


def _paroed(*words: str) -> str:
    """Return a command that replaces the shell, so that SLURM's signals reach it."""
    return "exec " + shlex.join([sys.executable, "-m", "paroed", *words])


def _site_limit() -> int:
    """Return the cluster's limit on an array's indices, where it will say."""
    found = re.search(r"^MaxArraySize\s*=\s*(\d+)", output_of(["scontrol", "show", "config"]), re.M)
    return max(int(found[1]), 1) if found else sys.maxsize


def _ranges(numbers: Sequence[int]) -> str:
    """Write ascending numbers as in "0-3,7"."""
    runs = (
        [number for _, number in run]
        for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    )
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
