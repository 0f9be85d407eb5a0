"""The command `paroed solve`."""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from paroed.cli import options
from paroed.cli.progress import show_progress
from paroed.cli.summary import result_lines
from paroed.cli.terminal import INTERRUPTED, answer, inert, warn, working
from paroed.errors import InputError
from paroed.models.base import NonlinearModel
from paroed.parallel.launcher import run_on_ranks
from paroed.parallel.signals import stop_requests
from paroed.problem_file.document import load_problem
from paroed.store.result_folder import check_output_folder
from paroed.store.resume import SUCCESSES, home_of, solve_into
from paroed.store.solves import reuse_notes


def add_solve(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `solve`."""
    options.add_problem(parser)
    options.add_ranks(parser, "start this many MPI ranks with the matching mpiexec")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the result to this folder")
    add, where = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    workers = "build scenarios, and call a function or an operator, on this many local Dask workers"
    where("--workers", type=options.positive_integer, metavar="N", help=workers)
    where("--scheduler", metavar="ADDRESS", help="or on the cluster of this address or file")
    add("--dashboard", metavar="[HOST:]PORT", help="the dashboard's place (127.0.0.1:8787)")
    options.add_json(parser)


def run_solve(args: argparse.Namespace) -> int:
    """Solve a problem, save the result if asked to, and print its summary."""
    team = args.team
    if args.dashboard and not args.workers:
        raise InputError("--dashboard needs --workers; a scheduler that is running has its own")
    if args.ranks not in (1, team.size):
        if team.size > 1:
            raise InputError(f"--ranks is {args.ranks}, but a launcher has started {team.size}")
        words = [sys.executable, "-m", "paroed", *args.words]
        return run_on_ranks(args.ranks, words, args.own_process)
    with working() as notes:
        started = time.perf_counter()
        problem = load_problem(args.problem, args.settings, team)
        reading_seconds = time.perf_counter() - started
        if args.out is not None:  # Check the folder before the solve, which may take hours.
            team.on_root(lambda: check_output_folder(args.out, problem))
        display = show_progress(problem.solver.tolerance, team.is_root)
        with display as progress, stop_requests(team.is_root) as stop:
            solve = solve_into
            cluster = partial(_cluster, args) if args.workers or args.scheduler else None
            if cluster or problem.scenarios or isinstance(problem.model, NonlinearModel):
                from paroed.sweep.builds.ahead import solve_built

                solve = partial(solve_built, cluster=cluster)
            result = solve(args.out, problem, team, stop, progress, notes, reading_seconds)
    folder = args.out and team.on_root(lambda: home_of(result.status, args.out))
    content = result.summary() if args.json else result_lines(result, folder)
    if team.is_root:
        warn([*result.warnings, *reuse_notes(problem)])
        answer(content)
    return 0 if result.status in SUCCESSES else INTERRUPTED


@contextmanager
def _cluster(args: argparse.Namespace) -> Iterator[Any]:
    """Start or join the Dask cluster that the arguments name, and say where to watch it."""
    from paroed.sweep.dask_clusters import NetworkOptions, existing_cluster, local_cluster

    if args.scheduler:
        opening = existing_cluster(args.scheduler)
    else:
        opening = local_cluster(args.workers, NetworkOptions(dashboard=args.dashboard))
    with opening as connection:
        print(inert(f"dashboard: {connection.link or 'none'}"), file=sys.stderr, flush=True)
        if not connection.client.nthreads():
            print("waiting for workers", file=sys.stderr, flush=True)
        yield connection
