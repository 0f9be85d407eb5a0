"""`paroed solve`."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from paroed.cli import options
from paroed.cli.progress import show_progress
from paroed.cli.summary import result_lines
from paroed.cli.terminal import INTERRUPTED, answer, warn, working
from paroed.errors import InputError
from paroed.parallel.launcher import launch_variables, mpiexec_command
from paroed.parallel.signals import stop_requests
from paroed.problem_file.document import load_problem
from paroed.store.result_folder import check_output_folder
from paroed.store.resume import SUCCESSES, home_of, solve_into


def add_solve(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `solve`."""
    options.add_problem(parser)
    options.add_ranks(parser, "start this many MPI ranks with the matching mpiexec")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the result to this folder")
    options.add_json(parser)


def run_solve(args: argparse.Namespace) -> int:
    """Solve a problem, save the result if asked to, and print its summary."""
    team = args.team
    if args.ranks not in (1, team.size):
        if team.size > 1:
            raise InputError(f"--ranks is {args.ranks}, but a launcher has started {team.size}")
        return _launch(args)
    with working() as notes:
        started = time.perf_counter()
        problem = load_problem(args.problem, args.settings, team)
        reading = time.perf_counter() - started
        if args.out is not None:  # now, and not after hours of solving
            team.on_root(lambda: check_output_folder(args.out, problem))
        shown = show_progress(problem.solver.tolerance, team.is_root)
        with shown as progress, stop_requests(team.is_root) as stop:
            result = solve_into(args.out, problem, team, stop, progress, notes, reading)
    folder = args.out and team.on_root(lambda: home_of(result.status, args.out))
    content = result.summary() if args.json else result_lines(result, folder)
    if team.is_root:
        warn(result.warnings)
        answer(content)
    return 0 if result.status in SUCCESSES else INTERRUPTED


def _launch(args: argparse.Namespace) -> int:
    """Run the same command under mpiexec."""
    command = [*mpiexec_command(args.ranks), sys.executable, "-m", "paroed", *args.words]
    if args.own_process:  # give way, so that signals reach mpiexec as if the user had started it
        os.execve(command[0], command, launch_variables())
    return subprocess.run(command, env=launch_variables()).returncode
