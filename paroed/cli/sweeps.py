"""The commands `sweep`, `submit` and `collect`."""

import gc
import json
import re
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from paroed.cli import options
from paroed.cli.terminal import INTERRUPTED, answer, inert, warn, working
from paroed.errors import InputError
from paroed.parallel.environment import launched
from paroed.parallel.node import core_count
from paroed.parallel.signals import stop_requests
from paroed.problem_file.document import read_document, with_values
from paroed.problem_file.schema import Document
from paroed.store.resume import SUCCESSES
from paroed.sweep.one_point import Launch
from paroed.sweep.pending import Work, prepare, run_serially
from paroed.sweep.plan import Plan
from paroed.sweep.remarks import remarks_of, sentences
from paroed.sweep.slurm import Slurm
from paroed.sweep.slurm_array import array_job, submit
from paroed.sweep.slurm_commands import Queue
from paroed.sweep.store import FINISHED, TABLE, Point, Sweep, read_sweep
from paroed.sweep.table import collect

MOST_NAMED = 20
"""How many points of one status a message names."""

MOST_WARNINGS = 8
"""How many kinds of warning a sweep prints."""


def add_sweep(parser: ArgumentParser) -> None:
    """Declare the arguments of `sweep`."""
    _add_shared(parser)
    add, where = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    workers = "local workers, or with --cluster, worker jobs"
    add("--workers", type=options.positive_integer, metavar="N", help=workers)
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler's address or scheduler file")
    where("--cluster", choices=["slurm"], help="start the workers as SLURM jobs")
    where("--part", metavar="K/N", help="run points K, K + N, ... here in turn, without Dask")
    add("--interface", metavar="NAME", help="listen on this network instead of loopback")
    add("--dashboard", metavar="[HOST:]PORT", help="the dashboard's place (127.0.0.1:8787)")


def add_submit(parser: ArgumentParser) -> None:
    """Declare the arguments of `submit`."""
    _add_shared(parser)
    parser.add_argument("--wait", action="store_true", help="return when the jobs have ended")
    parser.add_argument("--dry-run", action="store_true", help="only print the job script")


def add_collect(parser: ArgumentParser) -> None:
    """Declare the arguments of `collect`."""
    parser.add_argument("folder", metavar="DIR", help="a sweep's folder")


def run_sweep(args: Namespace) -> int:
    """Run the missing points of a sweep, and return the exit status."""
    for name in ("workers", "interface", "dashboard"):
        if getattr(args, name) is not None and (args.scheduler or args.part):
            raise InputError(f"--{name} does not go with --{'part' if args.part else 'scheduler'}")
    if args.scheduler and ":" not in args.scheduler and not Path(args.scheduler).is_file():
        raise InputError(f"--scheduler: {args.scheduler} is neither a file nor HOST:PORT")
    part = _parse_part(args.part) if args.part else slice(None)
    work, slurm = _prepare(args, part, in_job=bool(args.part))
    with stop_requests() as stop:
        if args.part:
            work.sweep.save()
            _show_progress(work, run_serially(work, stop))
        elif work.pending:
            _show_progress(work, _run_on_dask(work, args, slurm, stop))
        else:
            work.sweep.save()
        if part.step in (None, 1):
            return _report(work.sweep, stop())
        statuses = {work.sweep.point(number).status() for number in work.pending}
        return _exit_status(statuses, stop())


def run_submit(args: Namespace) -> int:
    """Submit the missing points of a sweep to SLURM, and return the exit status."""
    work, slurm = _prepare(args, slice(None), in_job=True)
    _log(_pending_text(work))
    if args.dry_run:
        print(array_job(work, slurm)[0] if work.pending else "", end="")
        return 0
    if not work.pending:
        work.sweep.save()
        return _report(work.sweep)
    jobs = submit(work, slurm)
    print(f"Submitted array {jobs[0]}, and job {jobs[1]} to collect it.", flush=True)
    if not args.wait:
        return 0
    queue = Queue(jobs)
    while queue.any_job_queued():
        time.sleep(0.2)
    return _report(work.sweep)


def run_collect(args: Namespace) -> int:
    """Write a sweep's `results.csv`, and return the exit status."""
    return _report(read_sweep(args.folder))


def _add_shared(parser: ArgumentParser) -> None:
    options.add_problem(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the sweep's folder")
    options.add_ranks(parser, "MPI ranks for each point")


def _prepare(args: Namespace, part: slice, in_job: bool) -> tuple[Work, Slurm]:
    """Read and check the sweep. With `in_job`, each point runs in new processes, without Dask."""
    if (size := launched().size) > 1:
        warn([f"one of the {size} processes runs this; give each point its ranks with --ranks"])
    with working() as notes:
        document = _read_problem(args)
        plan, slurm = Plan.of(document), Slurm.of(document)
        for key in (setting.partition("=")[0].strip() for setting in args.settings):
            if key in plan.keys:
                raise InputError(f"{key} is swept, so --set has no effect; use 'sweep.{key}=[...]'")
        launch = Launch(args.ranks, in_job, in_job, slurm.launcher_words() if in_job else ())
        work = prepare(plan, args.out.expanduser().absolute(), launch, part)
    warn(notes)
    return work, slurm


def _read_problem(args: Namespace) -> Document:
    if args.problem == "-" and not args.settings:  # as in the scripts of `submit`
        try:
            return with_values({}, dict(json.load(sys.stdin)))
        except (json.JSONDecodeError, UnicodeError, TypeError) as error:
            raise InputError(f"standard input does not hold a problem as JSON: {error}") from None
    return read_document(args.problem, args.settings)


def _parse_part(text: str) -> slice:
    """Convert the K/N of --part to the slice of points K, K + N, ..."""
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not found or int(found[1]) >= int(found[2]):
        raise InputError(f"--part needs K/N with K from 0 to N - 1, such as 0/4, not {text!r}")
    return slice(int(found[1]), None, int(found[2]))


def _run_on_dask(
    work: Work, args: Namespace, slurm: Slurm, stop: Callable[[], bool]
) -> Iterator[Point]:
    with _without_gc(args):
        from paroed.sweep import dask_clusters as cluster
        from paroed.sweep.dask_tasks import run_on_client

    network = cluster.NetworkOptions(args.interface, args.dashboard)
    work.sweep.save()
    if stop():
        return
    if args.scheduler:
        opening = cluster.existing_cluster(args.scheduler)
    elif args.cluster:
        opening = cluster.slurm_cluster(work, args.workers, network, slurm)
    else:
        workers = args.workers or max(core_count() // args.ranks, 1)
        opening = cluster.local_cluster(min(workers, len(work.pending)), network)
    with ExitStack() as stack:
        with _without_gc(args):  # the dashboard's modules
            client, link, check_workers = stack.enter_context(opening)
        _log(f"dashboard: {link or 'none'}")
        if not client.nthreads():
            _log("waiting for workers")
        yield from run_on_client(work, client, stop, check_workers)


@contextmanager
def _without_gc(args: Namespace) -> Iterator[None]:
    """Pause garbage collection during slow imports, and exempt what they load from it."""
    if not args.own_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _show_progress(work: Work, points: Iterable[Point]) -> None:
    """Consume the `points` as they finish: with a bar on a terminal, or a line each in a log."""
    total = len(work.pending)
    _log(_pending_text(work))
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            for _ in bar.track(points, total, description="sweep"):
                pass
    else:
        for count, point in enumerate(points, 1):
            _log(f"[{count}/{total}] {point}: {point.status()}")


def _pending_text(work: Work) -> str:
    return f"{len(work.pending):,} of {len(work.sweep):,} points to run"


def _report(sweep: Sweep, stopped: bool = False) -> int:
    """Write the sweep's table, print its state and its unsuccessful points; return the status."""
    warnings: list[list[str]] = []
    by_status = collect(sweep, warnings)
    remarks = remarks_of(warnings)
    warn(sentences(sweep, remarks, MOST_WARNINGS))
    for status, numbers in by_status.items():
        if status in SUCCESSES or (stopped and status == "missing"):
            continue
        for point in map(sweep.point, numbers[:MOST_NAMED]):
            _log(f"{status}: {point}" + (f": {point.error()}" if status == "failed" else ""))
        if len(numbers) > MOST_NAMED:
            _log(f"{status}: {len(numbers) - MOST_NAMED:,} more")
    counts = ", ".join(f"{len(numbers):,} {status}" for status, numbers in by_status.items())
    if warned := {n for remark in remarks if remark.singles_out(sweep) for n in remark.points}:
        counts += f"; {len(warned):,} with warnings"
    answer([f"Points: {counts}. The table is {sweep.folder / TABLE}"])
    if by_status.keys() - FINISHED:
        answer(["Running the sweep again does only what is unfinished."])
    return _exit_status(set(by_status), stopped)


def _exit_status(statuses: set[str], stopped: bool) -> int:
    if "failed" in statuses or ("missing" in statuses and not stopped):
        return 1
    return 0 if statuses <= set(SUCCESSES) else INTERRUPTED


def _log(line: str) -> None:
    print(inert(line), file=sys.stderr, flush=True)
