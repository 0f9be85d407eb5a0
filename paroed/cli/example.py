"""`paroed example`."""

import argparse

from paroed.cli.terminal import aligned, answer
from paroed.errors import InputError
from paroed.examples import built_in
from paroed.readers.source import suggest


def add_example(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `example`."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="the problem to print")


def run_example(args: argparse.Namespace) -> int:
    """List the built-in problems, or print one."""
    examples = {name: path.read_text("utf-8").splitlines() for name, path in built_in().items()}
    if args.name is None:
        table = aligned([[name, lines[0].lstrip("# ")] for name, lines in examples.items()])
        answer(["Built-in problems:", *table, "To edit one: paroed example lidar > problem.toml"])
    elif args.name in examples:
        answer(examples[args.name])
    else:
        near = suggest(args.name, examples) or f"; there are {', '.join(examples)}"
        raise InputError(f"no built-in problem {args.name!r}{near}")
    return 0
