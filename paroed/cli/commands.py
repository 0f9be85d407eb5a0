"""The table of commands, and what all of them share: parsing, ranks, errors and exit statuses."""

import argparse
import gc
import io
import os
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib import import_module
from typing import NamedTuple, NoReturn

import paroed
from paroed.cli.terminal import INTERRUPTED, fail, warn
from paroed.errors import InputError, ParoedError
from paroed.names import suggest
from paroed.notes import collect_notes
from paroed.parallel.environment import launched
from paroed.parallel.launcher import world


class Command(NamedTuple):
    """An entry in the table of commands.

    Attributes:
        module: The module of `paroed.cli` that has the functions `add_<name>` and `run_<name>`.
        job: The command's line in the help text.
        collective: Whether the command runs on every MPI rank, with the ranks in `args.team`. Under
            a launcher, other commands run on the first rank alone.
    """

    module: str
    job: str
    collective: bool = False


COMMANDS = {
    "check": Command("check", "say how each file is read, and solve nothing", collective=True),
    "solve": Command("solve", "choose the sensors", collective=True),
    "evaluate": Command("evaluate", "judge a given layout", collective=True),
    "infer": Command("infer", "turn readings into the field's mean and variance", collective=True),
    "sweep": Command("sweeps", "solve every point of [sweep], on Dask"),
    "submit": Command("sweeps", "solve every point of [sweep], as a SLURM job array"),
    "collect": Command("sweeps", "gather a sweep's finished points into results.csv"),
    "report": Command("reports", "write report.html for a result or a sweep"),
    "study": Command("reports", "repeat the experiments of the method's paper"),
    "example": Command("example", "list the built-in problems, or print one to edit"),
    "doctor": Command("doctor", "check MPI, BLAS, Dask and SLURM, and say how to fix them"),
}


class _Interrupted(ParoedError):
    exit_status = INTERRUPTED


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def make_parser(names: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """Return the parser, with the arguments of the named commands. Only their modules load."""
    parser = _Parser(prog="paroed", description=paroed.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"paroed {paroed.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, job, _) in COMMANDS.items():
        sentence = f"{job[0].upper()}{job[1:]}."
        own = commands.add_parser(name, help=job, description=sentence, allow_abbrev=False)
        if name in names:
            loaded = import_module(f"paroed.cli.{module}")
            getattr(loaded, f"add_{name}")(own)
            own.set_defaults(run=getattr(loaded, f"run_{name}"))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line (by default this process's own) and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    prints = launched().rank == 0
    mpi_started = False
    try:
        words = list(sys.argv[1:] if argv is None else argv)
        args = _parse(words, prints)
        args.words, args.own_process = words, argv is None
        if args.own_process:  # Save time: the garbage collector need not scan imported modules.
            gc.freeze()
        if not COMMANDS[args.command].collective:
            return int(args.run(args)) if prints else 0
        with collect_notes() as notes:
            args.team = world()
        warn(notes)
        prints, mpi_started = args.team.is_root, True
        with args.team.guard():
            try:
                return int(args.run(args))
            except KeyboardInterrupt:  # Raise an error, so that the guard frees waiting ranks.
                raise _Interrupted("interrupted") from None
            except SystemExit as exit_request:
                raise InputError(f"a function of the problem called exit({exit_request})") from None
    except SystemExit as exit_request:  # --help and --version
        return (
            exit_request.code
            if isinstance(exit_request.code, int)
            else int(exit_request.code is not None)
        )
    except BrokenPipeError:  # The reader of the output, such as `head`, has closed it.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        message, status = "interrupted", INTERRUPTED
    except MemoryError:
        message, status = "out of memory; make the problem smaller, or run on more nodes", 1
    except (ParoedError, OSError) as error:
        message, status = str(error), getattr(error, "exit_status", 1)
    except Exception:
        if prints:
            raise
        return 1
    if prints:
        fail(message)
    elif not mpi_started:
        # A launcher may end the job when any rank exits, so let the first rank print its error.
        time.sleep(1)
    return status


def _parse(words: list[str], prints: bool) -> argparse.Namespace:
    name = words[0] if words else "--help"
    if not name.startswith("-") and name not in COMMANDS:
        near = suggest(name, COMMANDS) or f"; the commands are {', '.join(COMMANDS)}"
        raise InputError(f"unknown command {name!r}{near}")
    with ExitStack() as stack:
        if not prints:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        return make_parser([name]).parse_args(words or [name])
