"""Submits a sweep as a SLURM job array, followed by a job that collects its results."""

import itertools
import json
import shlex
import sys
from collections.abc import Sequence

from paroed.errors import ParoedError
from paroed.sweep.pending import Work
from paroed.sweep.slurm import Slurm
from paroed.sweep.slurm_commands import Job, array_limit, on, sbatch
from paroed.sweep.store import LOGS

USUAL_ARRAY_SIZE = 1000
"""The default limit on an array's tasks. It fits SLURM's default `MaxArraySize` of 1001."""


def array_job(work: Work, slurm: Slurm) -> tuple[str, list[str]]:
    """Return the array's script and sbatch's options. Of N tasks, K runs points K, K + N and so on.

    The script holds the problem itself, so that editing the file later does not change the job.
    """
    limit = min(slurm.max_array_size or USUAL_ARRAY_SIZE, array_limit(slurm.options()))
    size, ranks = min(len(work.sweep), limit), work.launch.ranks
    tasks = _format_ranges(sorted({number % size for number in work.pending}))
    own = {
        "job_name": "paroed",
        "array": f"{tasks}%{slurm.throttle}" if slurm.throttle else tasks,
        "ntasks": ranks if ranks > 1 else None,
    }
    document = {**work.plan.base, "sweep": work.plan.axes}
    if slurm.launcher:
        document["slurm"] = {"launcher": slurm.launcher}
    command = _paroed_command("sweep", "-", "--out", str(work.sweep.folder), "--ranks", str(ranks))
    # JSON keeps the order of the swept keys, and a quoted delimiter keeps the shell out of it.
    tables = ",\n ".join(f'"{name}": {json.dumps(keys)}' for name, keys in document.items())
    command += f" --part \"$SLURM_ARRAY_TASK_ID/{size}\" <<'END_OF_PROBLEM'\n"
    return _script_and_options(slurm, f"{command}{{{tables}}}\nEND_OF_PROBLEM", **own)


def submit(work: Work, slurm: Slurm) -> list[Job]:
    """Submit the array and the job that collects, and return them."""
    folder = work.sweep.folder
    work.sweep.save()
    script, options = array_job(work, slurm)
    array = sbatch(script, *options, *slurm.log_options(folder / LOGS, "%A_%a.out"))
    script, options = _script_and_options(
        slurm, _paroed_command("collect", str(folder)), job_name="paroed-collect"
    )
    options += [f"--dependency=afterany:{array.number}", *on(array.cluster)]
    try:
        return [array, sbatch(script, *options, *slurm.log_options(folder / LOGS, "%j.out"))]
    except ParoedError as error:
        raise ParoedError(
            f"array {array} was submitted, but not the job that collects, so run "
            f"`paroed collect` when it ends. {error}"
        ) from None


def _script_and_options(slurm: Slurm, command: str, **own: object) -> tuple[str, list[str]]:
    header = (f"#SBATCH {directive}" for directive in slurm.directives(**own))
    return "\n".join(["#!/bin/bash", *header, *slurm.setup(), command, ""]), slurm.options(**own)


def _paroed_command(*words: str) -> str:
    """Return a command that replaces the shell, so that SLURM's signals reach it."""
    return "exec " + shlex.join([sys.executable, "-m", "paroed", *words])


def _format_ranges(numbers: Sequence[int]) -> str:
    """Write ascending numbers as in "0-3,7"."""
    runs = (
        [number for _, number in run]
        for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    )
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
