"""A solve's progress: a live display on a terminal, plain lines in a log."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from paroed.solution import Progress

Show = Callable[[Progress], None]

LOG_SECONDS = 5.0
"""The least number of seconds between two lines of a log within one phase."""

QUIET_SECONDS = 2.0
"""The seconds before a log mentions the set-up, so that an input error is printed alone."""

_PHASES = {"setup": "building the model", "relax": "weighing the sites", "round": "choosing sites"}


def show_progress(tolerance: float, prints: bool) -> AbstractContextManager[Show | None]:
    """Return a context manager that yields the function which displays a `Progress` report.

    It yields None unless this rank `prints`. The bar fills as the gap nears `tolerance`.
    """
    if not prints:
        return nullcontext()
    return (
        _live_display(tolerance)
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        else _log_display()
    )


@contextmanager
def _live_display(tolerance: float) -> Iterator[Show]:
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.SpinnerColumn(), bars.BarColumn(20), bars.TimeElapsedColumn())
    console = Console(stderr=True)
    with bars.Progress(*columns, "{task.description}", console=console, transient=True) as display:
        task = display.add_task(_PHASES["setup"], total=1)

        def show(report: Progress) -> None:
            display.update(
                task, description=_line(report), completed=_fraction_done(report, tolerance)
            )

        yield show


@contextmanager
def _log_display() -> Iterator[Show]:
    last = Progress("setup", 0, None, QUIET_SECONDS)

    def write(report: Progress) -> None:
        print(f"{report.seconds:7.1f} s  {_line(report)}", file=sys.stderr, flush=True)

    def show(report: Progress) -> None:
        nonlocal last
        if last.phase != report.phase or report.seconds > last.seconds + LOG_SECONDS:
            slow_setup.cancel()
            write(last := report)

    slow_setup = threading.Timer(QUIET_SECONDS, write, [last])
    slow_setup.start()
    try:
        yield show
    finally:
        slow_setup.cancel()


def _line(report: Progress) -> str:
    text = _PHASES.get(report.phase, report.phase)
    if report.phase == "relax" and report.gap is not None:
        return f"{text}: iteration {report.iteration}, gap {report.gap:.1e}"
    return text if report.solves is None else f"{text}: {report.solves:,} solves made"


def _fraction_done(report: Progress, tolerance: float) -> float:
    """Return the bar's length, from 0 to below 1: log(gap) / log(tolerance) while relaxing."""
    if report.phase == "round":
        return 0.95
    if report.gap is None or not report.gap < 1 or tolerance >= 1:
        return 0.0
    return 0.9 * math.log(max(report.gap, tolerance)) / math.log(tolerance)
