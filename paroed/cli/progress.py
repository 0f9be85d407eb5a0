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
"""The least time between two lines of a log within one phase."""

QUIET_SECONDS = 2.0
"""How long a log keeps quiet about the set-up, so that a refusal of the input stands alone."""

_PHASES = {"setup": "building the model", "relax": "weighing the sites", "round": "choosing sites"}


def show_progress(tolerance: float, speaks: bool) -> AbstractContextManager[Show | None]:
    """Yield the function that shows a report. The bar fills as the gap nears `tolerance`."""
    if not speaks:
        return nullcontext()
    return _live(tolerance) if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" else _log()


@contextmanager
def _live(tolerance: float) -> Iterator[Show]:
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.SpinnerColumn(), bars.BarColumn(20), bars.TimeElapsedColumn())
    console = Console(stderr=True)
    with bars.Progress(*columns, "{task.description}", console=console, transient=True) as display:
        task = display.add_task(_PHASES["setup"], total=1)

        def show(report: Progress) -> None:
            display.update(task, description=_line(report), completed=_done(report, tolerance))

        yield show


@contextmanager
def _log() -> Iterator[Show]:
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


def _done(report: Progress, tolerance: float) -> float:
    """Return the share of the digits of the gap that have been won, short of a full bar."""
    if report.phase == "round":
        return 0.95
    if report.gap is None or not report.gap < 1 or tolerance >= 1:
        return 0.0
    return 0.9 * math.log(max(report.gap, tolerance)) / math.log(tolerance)
