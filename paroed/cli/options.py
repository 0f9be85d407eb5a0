"""Arguments that several commands share."""

import argparse
from pathlib import Path

from paroed.problem_file.document import parse_value
from paroed.problem_file.schema import check_file_value
from paroed.readers.source import Source


def add_problem(parser: argparse.ArgumentParser) -> None:
    """Add PROBLEM and --set, as `args.problem` and `args.settings`."""
    parser.add_argument(
        "problem", metavar="PROBLEM", help="a TOML file, or a built-in problem: lidar, gravity"
    )
    parser.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="replace a key of the problem, such as design.budget=10; may be repeated",
    )


def add_ranks(parser: argparse.ArgumentParser, help: str = "MPI ranks for each solve") -> None:
    """Add --ranks, as `args.ranks`."""
    parser.add_argument("--ranks", type=positive_integer, default=1, metavar="N", help=help)


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add --json, as `args.json`."""
    parser.add_argument("--json", action="store_true", help="print JSON alone on standard output")


def positive_integer(text: str) -> int:
    """Read an argument that counts something."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, 1 or more, not {text!r}")
    return int(text)


def data_file(name: str, text: str) -> Source:
    """Read an argument that names a data file: a path, or a TOML table with reading options."""
    value = parse_value(text) if text.startswith("{") and not Path(text).exists() else text
    check_file_value(name, value)
    return Source.of(name, value)
