"""Joining the ranks that a launcher started, and finding the launcher that fits the MPI library."""

import ctypes
import functools
import math
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress

from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel.environment import (
    connection_closed,
    forget_outer_launchers,
    launched,
    without_outer_job,
)
from paroed.parallel.signals import NAMES, grace_after_repeat, handling
from paroed.parallel.team import Team

_LAUNCHERS = ("mpiexec", "mpiexec.hydra", "mpiexec.mpich", "mpiexec.openmpi", "mpirun")
_ASK_VERSION = (
    "import mpi4py; mpi4py.rc.initialize = False; "
    "from mpi4py import MPI; print(MPI.Get_library_version())"
)
NO_LIBRARY = (
    "no MPI library was found; on a cluster load its MPI module, elsewhere run `pip install mpich`"
)


def world() -> Team:
    """Return the ranks that a launcher started, or else this process alone, without MPI."""
    claim = launched()
    if claim.size == 1 and connection_closed() and os.environ.get("PMI_SIZE", "1") != "1":
        note("this process has a launcher's variables but not its connection, so it works alone")
    forget_outer_launchers(claim)
    size = claim.size
    if size == 1 and not claim.open_ended:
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
            "`paroed doctor` names; with srun, add --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI). "
            f"If each is meant to work alone, unset {claim.variables}"
        )
    return team


@functools.cache
def library() -> str | None:
    """Return the name and version of the MPI library that mpi4py loads, or None without one."""
    # In another process, so that this one neither loads MPI nor changes how it would start.
    answer = output_of([sys.executable, "-c", _ASK_VERSION])
    return _title(answer) if answer else None


def mpiexec_command(ranks: int) -> list[str]:
    """Return the mpiexec arguments that start `ranks` ranks of the library that mpi4py loads."""
    name = library()
    if name is None:
        raise InputError(f"cannot start {ranks} ranks: {NO_LIBRARY}")
    open_mpi = _is_open_mpi(name)
    flags = []
    if open_mpi:
        # Do not bind to cores, or solves that run side by side would all share the first ones.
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


def launch_variables(whole_job: bool = True) -> dict[str, str]:
    """Return the environment for a new launcher, which must not mistake an outer one for its own.

    With `whole_job`, its ranks may spread over the SLURM job; else they stay on this machine.
    """
    if not whole_job:
        return without_outer_job("SLURM_")
    # A step inside a step would wait for ever for the cores that the outer one holds.
    nested = {"SLURM_OVERLAP": "1"} if "SLURM_STEP_ID" in os.environ else {}
    return without_outer_job() | nested


def run_on_ranks(ranks: int, words: list[str], replace_process: bool) -> int:
    """Run a command on `ranks` ranks so that signals stop it cleanly, and return its status.

    With `replace_process`, the launcher may take this process's place.
    """
    command, variables = [*mpiexec_command(ranks), *words], launch_variables()
    if _is_open_mpi(library() or ""):
        return _run_translating_signals(command, variables)
    if replace_process:  # so that signals reach mpiexec as if the user had started it
        os.execve(command[0], command, variables)
    return subprocess.run(command, env=variables).returncode


def _run_translating_signals(command: list[str], variables: dict[str, str]) -> int:
    """Run Open MPI's launcher, and turn a request to stop into SIGUSR1.

    That launcher forwards only SIGUSR1, and kills its ranks on any other signal. SIGHUP, or a
    repeated SIGINT or SIGTERM, terminates it.
    """
    first_seen: dict[int, float] = {}  # when each signal first arrived
    deadline, terminated = math.inf, False

    def handle(number: int, frame: object) -> None:
        nonlocal deadline
        now = time.monotonic()
        if number == signal.SIGHUP or (number == signal.SIGINT and number in first_seen):
            deadline = now
        elif number == signal.SIGTERM and number in first_seen:
            deadline = min(deadline, now + grace_after_repeat(now - first_seen[number]))
        first_seen.setdefault(number, now)

    hang_up = () if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else ("SIGHUP",)  # nohup
    with handling(handle, (*NAMES, *hang_up)):
        # In a session of its own, the terminal's Ctrl-C does not reach it.
        launcher = subprocess.Popen(
            command, env=variables, start_new_session=True, preexec_fn=_end_with_parent
        )
        stop_requested = False
        while launcher.poll() is None:
            if first_seen and not stop_requested:
                launcher.send_signal(signal.SIGUSR1)
                stop_requested = True
            if time.monotonic() >= deadline and not terminated:
                launcher.terminate()
                terminated = True
            with suppress(subprocess.TimeoutExpired):
                launcher.wait(0.1)
    if terminated:
        return 128 + max(first_seen.keys() - {signal.SIGUSR1})
    return launcher.returncode if launcher.returncode >= 0 else 128 - launcher.returncode


def _end_with_parent() -> None:
    """Ask Linux for a SIGTERM when the parent dies, so that `kill -9` leaves no ranks behind."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(1, signal.SIGTERM)  # PR_SET_PDEATHSIG


def _is_open_mpi(text: str) -> bool:
    return any(name in text for name in ("Open MPI", "OpenRTE", "open-mpi"))


def _title(version: str) -> str:
    """Return the library's name and version from the first line of its version string."""
    return " ".join(version.strip("\0\n ").splitlines()[0].partition(",")[0].split())


def output_of(command: list[str], seconds: float = 30) -> str:
    """Return what a command prints, or nothing if it fails or takes over `seconds`."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=seconds,
            env=launch_variables(whole_job=False),
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout if done.returncode == 0 else ""
