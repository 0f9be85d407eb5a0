"""Read this process's MPI rank from launchers' environment variables, ignoring stale ones.

A shell under `srun --pty`, a job submitted from there, and a rank's own children all inherit
variables that say "one of N ranks", though no launcher started them as ranks.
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
"""The prefixes of the variables that a launcher sets for the processes that it starts."""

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
"""Further variables that identify an Open MPI job. Open MPI will not launch while they are set."""

_USER_SETTINGS = ("PMIX_MCA_", "PMIX_PREFIX", "PMIX_INSTALL_PREFIX", "OMPI_MCA_orte_launch_agent")
"""Variables that match `_OPEN_MPI_JOB` but are the user's own settings, and so are kept."""

# For each launcher, the variables that hold the number of ranks and this process's rank. With
# PMI_ID and PMIX_RANK, the number covers one node at most, and only MPI knows the total.
_CLAIMS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MPI_LOCALNRANKS", "PMI_ID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK"),
)


class Claim(NamedTuple):
    """What a launcher's variables say about this process.

    Attributes:
        rank: This process's rank.
        size: A lower bound on the number of ranks.
        variables: The names of the variables that say so, for error messages.
        open_ended: Whether the launcher did not give the total number of ranks.
    """

    rank: int = 0
    size: int = 1
    variables: str = ""
    open_ended: bool = False


def launched() -> Claim:
    """Return the claim with the most ranks, among the variables that are not stale.

    Taking the largest keeps an outer launcher of one task from hiding an inner launcher of many.
    """
    live = without(*stale_prefixes())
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
    """Remove the variables that contradict `claim`, because the MPI library reads them too."""
    stale = stale_prefixes()
    for size, names in (("PMI_SIZE", _PMI_CONNECTION), ("OMPI_COMM_WORLD_SIZE", _PMIX)):
        stale += names if claim.size > 1 and os.environ.get(size) == "1" else ()
    for name in _with_prefixes(os.environ, tuple(stale)):
        del os.environ[name]


def without(*prefixes: str) -> dict[str, str]:
    """Return this process's variables, but for those that begin with any of `prefixes`."""
    return {name: text for name, text in os.environ.items() if not name.startswith(prefixes)}


def without_outer_job(*prefixes: str) -> dict[str, str]:
    """Return this process's variables, except an outer launcher's and those with `prefixes`."""
    variables = without(*LAUNCHER_PREFIXES, *prefixes)
    if not _with_prefixes(os.environ, _PMIX):
        return variables
    return {
        name: text
        for name, text in variables.items()
        if name.startswith(_USER_SETTINGS) or not name.startswith(_OPEN_MPI_JOB)
    }


def stale_prefixes() -> list[str]:
    """Return the prefixes of the variables that came from a launcher of some other process."""
    stale = [*_PMI_CONNECTION] if connection_closed() else []
    if "SLURM_STEP_NUM_TASKS" not in os.environ:
        return stale
    task, inherited = _slurm_task()
    if task is None:
        return [*stale, *_STEP] if "SLURM_PTY_PORT" in os.environ else stale
    groups = [group for group in (_PMI, _PMIX) if _with_prefixes(os.environ, group)]
    outer = [
        group
        for group in groups
        if _with_prefixes(os.environ, group) == _with_prefixes(inherited, group)
    ]
    if _starts_no_ranks(task, has_mpi_variables=bool(outer)):
        return [*stale, *_STEP, *(prefix for group in outer for prefix in group)]
    # Under an mpiexec inside the step, SLURM's variables count that launcher's proxies, not ranks.
    return stale if outer == groups else [*stale, *_STEP]


def connection_closed() -> bool:
    """Tell whether PMI_FD is set but is no open socket, as in the child of a rank."""
    if "PMI_FD" not in os.environ:
        return False
    with suppress(OSError, ValueError):
        return not stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode)
    return True


def _with_prefixes(variables: Mapping[str, str], prefixes: tuple[str, ...]) -> dict[str, str]:
    return {name: text for name, text in variables.items() if name.startswith(prefixes)}


def _slurm_task() -> tuple[Any, Mapping[str, str]]:
    """Return the process that SLURM started and its variables; None and {} if it is not found."""
    import psutil

    with suppress(KeyError, ValueError, psutil.Error):
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        if (variables := task.environ()).get("SLURM_TASK_PID") == str(task.pid):
            return task, variables
    return None, {}


def _starts_no_ranks(task: Any, has_mpi_variables: bool) -> bool:
    """Tell whether SLURM's task is a batch script or an interactive shell, and so not a rank.

    `has_mpi_variables` says whether SLURM gave the task PMI or PMIx variables.
    """
    import psutil

    with suppress(psutil.Error, OSError):
        # The parent's title is as in "slurmstepd: [12.batch]".
        if any(".batch" in word for word in psutil.Process(task.ppid()).cmdline()):
            return True
        if task.pid != os.getpid() and "SLURM_PTY_PORT" in os.environ and task.terminal():
            # A script, unlike an interactive shell, keeps its commands in its process group. It
            # runs on every task, so with MPI variables it is a rank that the others wait for.
            return not (has_mpi_variables and os.getpgid(task.pid) == os.getpgid(0))
    return False
