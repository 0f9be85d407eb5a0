"""Find the ranks that run on this machine, and divide its cores among them."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from threadpoolctl import ThreadpoolController

from paroed.parallel.cgroups import cpu_quota
from paroed.parallel.team import Team

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


def allowed_cores() -> frozenset[int]:
    """Return the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def core_count() -> int:
    """Return how many cores this process can keep busy, under its affinity and its CPU quota."""
    return max(int(min(len(allowed_cores()), cpu_quota())), 1)


@contextmanager
def node_team(team: Team) -> Iterator[Team]:
    """Yield the ranks of `team` that run on this machine."""
    if team.size == 1:
        yield team
        return
    from mpi4py import MPI

    comm = team.comm.Split_type(MPI.COMM_TYPE_SHARED)
    yield Team(comm)
    comm.Free()


def thread_share(team: Team) -> int:
    """Return this rank's part of the cores and of the CPU quota that it shares, at least 1."""
    mine = allowed_cores()
    with node_team(team) as node:
        sharing_ranks = sum(bool(mine & theirs) for theirs in node.everyone(mine))
    return max(int(min(len(mine) / sharing_ranks, cpu_quota() / node.size)), 1)


@contextmanager
def shared_threads(team: Team) -> Iterator[None]:
    """Keep BLAS to this rank's share of the cores, unless the user has set a thread variable."""
    share = thread_share(team)
    set_by_user = any(os.environ.get(name) for name in THREAD_VARIABLES)
    pools = []
    with suppress(OSError):  # without /proc the libraries cannot be found, and keep their threads
        pools = _blas().info()
    with ExitStack() as stack:
        for pool in pools:
            threads = pool["num_threads"] if set_by_user else min(pool["num_threads"], share)
            # The NumPy and SciPy wheels each bring a pool, and their idle threads spin against
            # each other. paroed passes only small matrices to SciPy's, so it gets one thread.
            if len(pools) > 1 and "scipy.libs" in pool["filepath"]:
                threads = 1
            stack.enter_context(_blas().select(filepath=pool["filepath"]).limit(limits=threads))
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
