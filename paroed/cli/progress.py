"""A solve's progress: a live display on a terminal, plain lines in a log."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from paroed.result import Progress

LOG_SECONDS = 5.0
"""The least time between two lines of a log within one phase."""

_PHASES = {"setup": "building the model", "relax": "weighing the sites", "round": "choosing sites"}


@contextmanager
def show_progress(tolerance: float) -> Iterator[Callable[[Progress], None]]:
    """Yield the function that shows a report. The bar fills as the gap nears `tolerance`."""
    if not sys.stderr.isatty():
        yield _Log()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.BarColumn(20),
        bars.TimeElapsedColumn(),
        "{task.description}",
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(_PHASES["setup"], total=1)

        def show(report: Progress) -> None:
            display.update(task, description=_line(report), completed=_done(report, tolerance))

        yield show


class _Log:
    last: Progress | None = None

    def __call__(self, report: Progress) -> None:
        last = self.last
        if (
            last is None
            or last.phase != report.phase
            or report.seconds > last.seconds + LOG_SECONDS
        ):
            print(f"{report.seconds:7.1f} s  {_line(report)}", file=sys.stderr, flush=True)
            self.last = report


def _line(report: Progress) -> str:
    text = _PHASES.get(report.phase, report.phase)
    if report.phase == "relax" and report.gap is not None:
        return f"{text}: iteration {report.iteration}, gap {report.gap:.1e}"
    return text


def _done(report: Progress, tolerance: float) -> float:
    """Return the share of the digits of the gap that have been won, short of a full bar."""
    if report.phase == "round":
        return 0.95
    if report.gap is None or not report.gap < 1 or tolerance >= 1:
        return 0.0
    return 0.9 * math.log(max(report.gap, tolerance)) / math.log(tolerance)
