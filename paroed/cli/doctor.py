"""The command `paroed doctor`, which checks the installation."""

import argparse
import os
import platform
import shlex
import shutil
import sys
from contextlib import suppress
from importlib import metadata
from typing import NamedTuple

from threadpoolctl import threadpool_info

from paroed.cli.terminal import aligned, answer
from paroed.errors import InputError, ParoedError
from paroed.parallel import launcher
from paroed.parallel.environment import launched
from paroed.parallel.node import THREAD_VARIABLES, core_count
from paroed.sweep.slurm_commands import call

_COUNT_RANKS = "from paroed.parallel.launcher import world; print(int(world().sum(1)))"


class Diagnosis(NamedTuple):
    """A part's `state` ("ok", "absent" or "broken"), and what was seen or how to fix it."""

    state: str
    text: str


def add_doctor(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `doctor`: it has none."""


def run_doctor(args: argparse.Namespace) -> int:
    """Print what works. Parts that are absent only limit paroed; a broken one gives status 1."""
    library = launcher.library()
    findings = {
        "Python": Diagnosis("ok", f"{platform.python_version()}, {_versions('numpy', 'scipy')}"),
        "MPI library": Diagnosis("ok" if library else "absent", library or launcher.NO_LIBRARY),
        "launcher": _launcher() if library else Diagnosis("absent", "solves run on one rank"),
        "BLAS threads": _blas(),
        "Dask": _dask(),
        "SLURM": _slurm(),
    }
    answer(aligned([[part, *finding] for part, finding in findings.items()]))
    return int(any(finding.state == "broken" for finding in findings.values()))


def _launcher() -> Diagnosis:
    try:
        command = launcher.mpiexec_command(2)
    except InputError as error:
        return Diagnosis("broken", str(error))
    words = shlex.join(command)
    if launched().size > 1:
        return Diagnosis("ok", f"{words} matches the library; run doctor alone to try it")
    # The ranks' lines may arrive run together.
    if "".join(launcher.output_of([*command, sys.executable, "-c", _COUNT_RANKS]).split()) == "22":
        return Diagnosis("ok", f"{words} starts 2 ranks that reach each other")
    return Diagnosis(
        "broken",
        f"{words} does not start 2 ranks that reach each other; "
        "put the bin folder of the MPI library first on PATH, or run `pip install mpich`",
    )


def _blas() -> Diagnosis:
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    names = ", ".join(dict.fromkeys(pool["internal_api"] for pool in pools)) or "the system's BLAS"
    cores = core_count()
    chosen = [f"{name}={os.environ[name]}" for name in THREAD_VARIABLES if os.environ.get(name)]
    if chosen:
        advice = f"keep ranks x threads at most {cores}, or unset it to have the cores shared out"
        return Diagnosis("ok", f"{names} with {' '.join(chosen)}; {advice}")
    return Diagnosis("ok", f"{names}; {cores} cores are shared out among the ranks")


def _dask() -> Diagnosis:
    try:
        return Diagnosis("ok", _versions("dask", "distributed", "dask-jobqueue", "bokeh"))
    except metadata.PackageNotFoundError as error:
        return Diagnosis("broken", f"sweeps need {error.name}; run `pip install {error.name}`")


def _slurm() -> Diagnosis:
    if not shutil.which("sbatch"):
        return Diagnosis("absent", "no sbatch on PATH; only `submit` and `--cluster slurm` need it")
    with suppress(ParoedError):
        if partitions := call("sinfo", "--noheader", "--format=%P", seconds=10).split():
            return Diagnosis("ok", f"partitions {', '.join(partitions)}")
    return Diagnosis("absent", "sbatch is installed, but no cluster answers; `sinfo` says why")


def _versions(*names: str) -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in names)
