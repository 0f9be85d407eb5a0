"""The commands `paroed report` and `paroed study`, which write HTML reports."""

import argparse
import sys
from pathlib import Path

from paroed.cli.terminal import answer, warn, working


def add_report(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `report`."""
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="a folder that `solve` or `sweep` wrote"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="where to write the page (default: DIR/report.html)",
    )
    parser.add_argument(
        "--budgets",
        type=_parse_budgets,
        metavar="LIST",
        help="the budgets at which a result is solved again, such as 5,10,20, or none "
        "(default: around its own)",
    )


def run_report(args: argparse.Namespace) -> int:
    """Write the report of a result or a sweep."""
    from paroed.report import write_report

    with working() as notes:
        path = write_report(args.folder, args.out, args.budgets, _log)
    warn(notes)
    answer([f"The report is {path}; open it in a browser."])
    return 0


def add_study(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `study`."""
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where to write the study"
    )
    parser.add_argument("--quick", action="store_true", help="use small sizes, as a check")


def run_study(args: argparse.Namespace) -> int:
    """Run the paper's experiments, and write their report."""
    from paroed.study.run import write_study

    with working() as notes:
        path = write_study(args.out, args.quick, _log)
    warn(notes)
    answer([f"The report is {path}; its figures and tables lie beside it."])
    return 0


def _log(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _parse_budgets(text: str) -> list[float]:
    try:
        return [] if text == "none" else [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be numbers with commas between, such as 5,10,20, or none, not {text!r}"
        ) from None
