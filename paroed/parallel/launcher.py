"""Joining the ranks that a launcher started, and finding the launcher that fits the MPI library."""

import functools
import os
import shutil
import subprocess
import sys
import sysconfig

from paroed.errors import InputError
from paroed.parallel.team import Team

# The first pair that is set counts: under mpiexec in a SLURM job, SLURM's describe the proxies.
_SIZE_AND_RANK = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_LAUNCHERS = ("mpiexec", "mpiexec.hydra", "mpiexec.mpich", "mpiexec.openmpi", "mpirun")
_ASK_VERSION = (
    "import mpi4py; mpi4py.rc.initialize = False; "
    "from mpi4py import MPI; print(MPI.Get_library_version())"
)
NO_LIBRARY = (
    "no MPI library was found; on a cluster load its MPI module, elsewhere run `pip install mpich`"
)


def launched() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as its launcher announced them."""
    for size, rank in _SIZE_AND_RANK:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, "0")), int(os.environ[size])
    return 0, 1


def world() -> Team:
    """Return the ranks that a launcher started, or else this process alone, without MPI."""
    size = launched()[1]
    # Some launchers announce only the rank.
    announced = any(name in os.environ for name, _ in _SIZE_AND_RANK)
    if size == 1 and (announced or not os.environ.keys() & {"PMI_RANK", "PMIX_RANK"}):
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(f"paroed was started on several ranks, but {NO_LIBRARY}") from None
    team = Team(MPI.COMM_WORLD)
    if team.size == 1 < size:
        raise InputError(
            f"the launcher started {size} processes, but the MPI library "
            f"({_title(MPI.Get_library_version())}) sees each alone, so the two do not match. "
            f"Run `paroed solve --ranks {size}` without a launcher, or use the mpiexec that "
            "`paroed doctor` names; with srun, add --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
        )
    return team


@functools.cache
def library() -> str | None:
    """Return the name and version of the MPI library that mpi4py loads, or None without one."""
    # In another process, so that this one neither loads MPI nor changes how it would start.
    answer = output_of([sys.executable, "-c", _ASK_VERSION])
    return _title(answer) if answer else None


def mpiexec_command(ranks: int) -> list[str]:
    """Return the words that start a command on `ranks` ranks of the library that mpi4py loads."""
    name = library()
    if name is None:
        raise InputError(f"cannot start {ranks} ranks: {NO_LIBRARY}")
    open_mpi = _is_open_mpi(name)
    flags = []
    if open_mpi:
        # Unbound, or solves that run side by side would all be pinned to the first cores.
        flags = ["--oversubscribe", "--bind-to", "none"]
        flags += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    for folder in [sysconfig.get_path("scripts"), *os.get_exec_path()]:
        for launcher in _LAUNCHERS:
            path = shutil.which(launcher, path=folder)
            if path and _is_open_mpi(output_of([path, "--version"])) == open_mpi:
                return [path, *flags, "-n", str(ranks)]
    raise InputError(
        f"cannot start {ranks} ranks: found no mpiexec for {name}; "
        "put that library's bin folder on PATH, or start paroed with srun"
    )


def _is_open_mpi(text: str) -> bool:
    return any(name in text for name in ("Open MPI", "OpenRTE", "open-mpi"))


def _title(version: str) -> str:
    return " ".join(version.strip("\0\n ").splitlines()[0].partition(",")[0].split())


def output_of(command: list[str], seconds: float = 30) -> str:
    """Return what a command prints, or nothing if it fails or takes over `seconds`."""
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=seconds
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout if done.returncode == 0 else ""
