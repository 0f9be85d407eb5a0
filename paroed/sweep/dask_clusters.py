"""The Dask clusters that the command line starts or joins."""

import logging
import os
import shlex
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, NamedTuple

import dask
import psutil
from distributed import Client, LocalCluster, Status
from distributed.utils import get_ip_interface

from paroed.errors import InputError, ParoedError
from paroed.sweep.pending import Work
from paroed.sweep.slurm import Slurm
from paroed.sweep.slurm_commands import Job, Queue, cancel, sbatch
from paroed.sweep.store import LOGS

LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787
SLURM_WORKERS = 4
"""The number of worker jobs, if neither `--workers` nor `slurm.throttle` gives one."""
PRELOAD = "paroed.sweep.dask_tasks"
"""The module whose `dask_setup` each worker runs when it starts."""

_SETTINGS = {
    # Tasks hold no data, so a solve that keeps a worker busy is no sign of trouble.
    "distributed.scheduler.worker-ttl": None,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.profile.enabled": False,
    # The scheduler lives in this process, and would keep a record of every task.
    "distributed.scheduler.dashboard.tasks.task-stream-length": 1000,
}


class NetworkOptions:
    """Where the scheduler and dashboard listen: on loopback, unless the user names an address."""

    def __init__(self, interface: str | None = None, dashboard: str | None = None) -> None:
        try:
            self.host = LOOPBACK if interface is None else get_ip_interface(interface)
        except ValueError:
            raise InputError(
                f"--interface: this machine has no IPv4 interface {interface!r}; "
                f"it has {', '.join(psutil.net_if_addrs())}"
            ) from None
        host, _, port = (dashboard or str(DASHBOARD_PORT)).rpartition(":")
        if not port.isdecimal() or int(port) > 65535:
            raise InputError(f"--dashboard needs PORT or HOST:PORT, not {dashboard!r}")
        self.interface, self.dashboard = interface, f"{host or LOOPBACK}:{port}"


class Connection(NamedTuple):
    """A Dask `client` and its dashboard's `link`. `check_workers` raises once all workers have
    ended.
    """

    client: Client
    link: str
    check_workers: Callable[[], None] = lambda: None


@contextmanager
def local_cluster(workers: int, network: NetworkOptions) -> Iterator[Connection]:
    """Start a scheduler here, and `workers` of one thread each on this machine."""
    options = dict(
        n_workers=workers,
        threads_per_worker=1,
        host=network.host,
        dashboard_address=network.dashboard,
        memory_limit=0,  # a solve checks its own memory; Dask would pause or kill a large one
        preload=[PRELOAD],
    )
    with _start_cluster(LocalCluster, options, network) as (cluster, client, link):

        def check_workers() -> None:
            if not any(nanny.status.name == "running" for nanny in list(cluster.workers.values())):
                raise ParoedError("every Dask worker has ended; run the sweep again to go on")

        yield Connection(client, link, check_workers)


@contextmanager
def slurm_cluster(
    work: Work, workers: int | None, network: NetworkOptions, slurm: Slurm
) -> Iterator[Connection]:
    """Start a scheduler here, and each worker as a SLURM job of one node."""
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob

    logs = work.sweep.folder / LOGS
    own = dict(job_name="paroed-worker", nodes=1, ntasks=1, cpus_per_task=work.launch.ranks)
    sbatch_options = [*slurm.options(**own), *slurm.log_options(logs, "worker-%j.out")]
    jobs: list[Job] = []
    refusals: list[ParoedError] = []

    class WorkerJob(SLURMJob):
        """A worker's job that `slurm_commands` submits and cancels.

        Dask's own calls cannot address another cluster, and ignore SLURM's environment variables.
        """

        async def _submit_job(self, script: str) -> str:
            try:
                if not refusals:
                    jobs.append(sbatch(Path(script).read_text(), *sbatch_options))
            except ParoedError as error:  # Dask submits in the background, and would only log it
                refusals.append(error)
            return "0" if refusals else jobs[-1].number

        async def close(self) -> None:
            self.status = Status.closed  # all are cancelled in one call

    words = ["--interface", network.interface] if network.interface else ["--host", LOOPBACK]
    words += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", "--memory-limit", "0"]
    words += ["--preload", PRELOAD]
    options = dict(
        cores=1,
        processes=1,
        memory="1GB",  # required, but unused: the header is skipped and `words` lift the limit
        interface="",  # not the one in the user's jobqueue.yaml
        python=shlex.quote(sys.executable),
        job_directives_skip=["#SBATCH"],  # Dask's header would request memory and time
        job_cls=WorkerJob,
        job_extra_directives=slurm.directives(**own),
        job_script_prologue=slurm.setup(),
        worker_extra_args=[shlex.join(words)],
        scheduler_options={"host": network.host, "dashboard_address": network.dashboard},
    )
    with (
        _start_cluster(SLURMCluster, options, network) as (cluster, client, link),
        ExitStack() as stack,
    ):

        async def start() -> None:
            cluster.scale(min(workers or slurm.throttle or SLURM_WORKERS, len(work.pending)))
            await cluster

        stack.callback(cancel, jobs)
        cluster.sync(start)
        if refusals:
            raise refusals[0]
        queue = Queue(jobs)

        def check_workers() -> None:
            if not queue.any_job_queued():
                advice = "" if network.interface else " Workers on other nodes need --interface."
                raise ParoedError(
                    f"every worker's job has ended; see {logs}, and run the sweep again to go on."
                    + advice
                )

        yield Connection(client, link, check_workers)


@contextmanager
def existing_cluster(address: str) -> Iterator[Connection]:
    """Join the scheduler at an address, or the one that wrote a scheduler file."""
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # paroed reports lost links
    try:
        client = Client(scheduler_file=address) if os.path.isfile(address) else Client(address)
    except (OSError, ValueError, KeyError) as error:
        raise ParoedError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield Connection(client, client.dashboard_link)


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Block SIGINT and SIGUSR1, so that workers started in the body inherit the block.

    Only the client acts on these signals, and it lets the workers' points stop cleanly.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGUSR1])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@contextmanager
def _start_cluster(
    kind: Callable[..., Any], options: dict[str, Any], network: NetworkOptions
) -> Iterator[tuple[Any, Client, str]]:
    """Start a cluster of this `kind`, and yield it with a client and the dashboard's link."""
    with dask.config.set(_SETTINGS):
        with warnings.catch_warnings(), _signals_blocked():
            warnings.filterwarnings("ignore", "Port .* is already in use")  # the link shows ours
            try:
                cluster = kind(silence_logs=logging.CRITICAL, **options)
            except (OSError, RuntimeError) as error:
                raise ParoedError(f"Dask did not start: {error}") from None
        with cluster, Client(cluster) as client:
            host = network.dashboard.rpartition(":")[0]
            port = cluster.scheduler_info["services"]["dashboard"]
            yield cluster, client, f"http://{host}:{port}/status"
