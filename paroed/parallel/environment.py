"""What launchers' variables say about this process, and which of them are only left over.

A shell under `srun --pty`, a job submitted from there, and a rank's own children all inherit
variables that say "one of N ranks", though nobody started them as such.
"""

import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

_PMI = ("PMI_", "MPI_LOCAL")
_PMI_CONNECTION = ("PMI_FD", "PMI_SIZE", "PMI_RANK")
_PMIX = ("PMIX_RANK", "PMIX_NAMESPACE", "PMIX_SERVER", "OMPI_COMM_WORLD_")
_STEP = ("SLURM_STEP_NUM_TASKS",)

LAUNCHER_PREFIXES = (*_PMI, *_PMIX, *_STEP)
"""The variables by which a launcher speaks to the processes that it starts."""

_OPEN_MPI_JOB = (
    *("OMPI_APP_CTX", "OMPI_ARGV", "OMPI_COMMAND", "OMPI_FILE_LOCATION", "OMPI_FIRST_RANKS"),
    *("OMPI_NUM_APP_CTX", "OMPI_UNIVERSE_SIZE", "OMPI_WORLD_", "ORTE_", "PRTE_LAUNCHED"),
    *(f"OMPI_MCA_{name}" for name in ("ess", "initial_wdir", "num_procs", "pmix", "shmem_RUNTIME")),
    *(
        f"OMPI_MCA_orte_{name}"
        for name in [
            "app_num",
            "bound_at",
            "ess",
            "hnp_uri",
            "jobfam",
            "launch",
            "local_daemon",
            "num_nodes",
        ]
    ),
    *("OMPI_MCA_orte_precondition", "OMPI_MCA_orte_top_session", "PMIX_"),
)
"""The further variables by which Open MPI names a job. It refuses to start another among them."""

_USERS_OWN = ("PMIX_MCA_", "PMIX_PREFIX", "PMIX_INSTALL_PREFIX", "OMPI_MCA_orte_launch_agent")
"""Settings that begin like those."""

# The variables of the number of ranks and of the rank. Those under PMI_ID and PMIX_RANK count
# one node's ranks at most, so there only MPI knows the whole.
_CLAIMS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MPI_LOCALNRANKS", "PMI_ID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK"),
)


class Claim(NamedTuple):
    """A launcher's word: this process's `rank`, the least `size`, and the `variables` that say so.

    With `open_ended`, the launcher did not give the number of ranks.
    """

    rank: int = 0
    size: int = 1
    variables: str = ""
    open_ended: bool = False


def launched() -> Claim:
    """Return the largest claim that is not left over, so that an outer one hides no inner one."""
    live = without(*left_over())
    claims = [Claim()]
    for size_name, rank_name in _CLAIMS:
        size, rank = live.get(size_name, ""), live.get(rank_name, "")
        number = int(rank) if rank.isdecimal() else 0
        names = size_name if rank_name == "SLURM_PROCID" else f"{size_name} and {rank_name}"
        if size.isdecimal() and (rank or rank_name != "PMI_ID"):
            claims.append(Claim(number, max(int(size), number + 1), names, rank_name == "PMI_ID"))
        elif rank and rank_name != "SLURM_PROCID":
            claims.append(Claim(number, number + 1, rank_name, True))
    return max(claims, key=lambda claim: (claim.size, claim.open_ended))


def forget_outer_launchers(claim: Claim) -> None:
    """Remove the variables that go against `claim`: the MPI library reads them too."""
    stale = left_over()
    for size, names in (("PMI_SIZE", _PMI_CONNECTION), ("OMPI_COMM_WORLD_SIZE", _PMIX)):
        stale += names if claim.size > 1 and os.environ.get(size) == "1" else ()
    for name in _among(os.environ, tuple(stale)):
        del os.environ[name]


def without(*prefixes: str) -> dict[str, str]:
    """Return this process's variables, but for those that begin with any of `prefixes`."""
    return {name: text for name, text in os.environ.items() if not name.startswith(prefixes)}


def without_outer_job(*prefixes: str) -> dict[str, str]:
    """Do as `without` does, and leave out all by which an outer launcher names its job."""
    variables = without(*LAUNCHER_PREFIXES, *prefixes)
    if not _among(os.environ, _PMIX):
        return variables
    return {
        name: text
        for name, text in variables.items()
        if name.startswith(_USERS_OWN) or not name.startswith(_OPEN_MPI_JOB)
    }


def left_over() -> list[str]:
    """Return the prefixes of the variables that came from a launcher of some other process."""
    stale = [*_PMI_CONNECTION] if cut_off() else []
    if "SLURM_STEP_NUM_TASKS" not in os.environ:
        return stale
    task, inherited = _slurm_task()
    if task is None:
        return [*stale, *_STEP] if "SLURM_PTY_PORT" in os.environ else stale
    groups = [group for group in (_PMI, _PMIX) if _among(os.environ, group)]
    outer = [group for group in groups if _among(os.environ, group) == _among(inherited, group)]
    if _starts_no_ranks(task, wired=bool(outer)):
        return [*stale, *_STEP, *(prefix for group in outer for prefix in group)]
    # Under an mpiexec in the step, SLURM's variables count that launcher's helpers.
    return stale if outer == groups else [*stale, *_STEP]


def cut_off() -> bool:
    """Tell whether a launcher's connection was closed before this process began."""
    if "PMI_FD" not in os.environ:
        return False
    with suppress(OSError, ValueError):
        return not stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode)
    return True


def _among(variables: Mapping[str, str], prefixes: tuple[str, ...]) -> dict[str, str]:
    return {name: text for name, text in variables.items() if name.startswith(prefixes)}


def _slurm_task() -> tuple[Any, Mapping[str, str]]:
    """Return the process that SLURM itself started and its variables, or None if it is unseen."""
    import psutil

    with suppress(KeyError, ValueError, psutil.Error):
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        if (variables := task.environ()).get("SLURM_TASK_PID") == str(task.pid):
            return task, variables
    return None, {}


def _starts_no_ranks(task: Any, wired: bool) -> bool:
    """Tell whether SLURM's task is a job script, or the shell of someone at a terminal."""
    import psutil

    with suppress(psutil.Error, OSError):
        # The parent's title is as in "slurmstepd: [12.batch]".
        if any(".batch" in word for word in psutil.Process(task.ppid()).cmdline()):
            return True
        if task.pid != os.getpid() and "SLURM_PTY_PORT" in os.environ and task.terminal():
            # A script, unlike a person's shell, keeps its commands in its process group. It runs
            # on every task, and where they are `wired` for MPI the others would wait for ever.
            return not (wired and os.getpgid(task.pid) == os.getpgid(0))
    return False
