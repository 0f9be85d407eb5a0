"""How work that has no monitor learns that the solve must stop: reading, building and fitting.

Such work ends before there is any layout, so it is given a grace period first. Outside a solve,
nothing is ever overdue.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from paroed.errors import Stopped
from paroed.parallel import Team

GRACE_SECONDS = 1.5
"""How long work goes on after a request to stop, in the hope of reaching a first layout."""

POLL_SECONDS = 0.1
"""The caller's `stop` is asked at most this often, so that checks in inner loops are cheap."""


@dataclass
class _Watch:
    """The time, by `time.perf_counter`, at which the solve was or will be asked to `stop`."""

    stop: Callable[[], bool] | None
    deadline: float
    polled: float

    def lateness(self) -> float:
        now = time.perf_counter()
        if self.stop is not None and self.polled + POLL_SECONDS <= now < self.deadline:
            # The request came some time after the last poll.
            self.deadline, self.polled = self.polled if self.stop() else self.deadline, now
        return now - self.deadline


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(stop: Callable[[], bool] | None, time_limit: float | None) -> Iterator[None]:
    """Let the body's work see `stop`, and a `time_limit` in seconds from now."""
    now = time.perf_counter()
    token = _WATCH.set(
        _Watch(stop, now + (float("inf") if time_limit is None else time_limit), now)
    )
    try:
        yield
    finally:
        _WATCH.reset(token)


def stop_requested(team: Team) -> bool:
    """Tell all ranks whether the solve has been asked to stop, so that work should be brief."""
    return team.any((watch := _WATCH.get()) is not None and watch.lateness() >= 0)


def overdue(team: Team | None = None) -> bool:
    """Tell whether the grace period is over, so that work should end with what it has.

    With a `team` it is collective, and all ranks get the same answer.
    """
    late = (watch := _WATCH.get()) is not None and watch.lateness() > GRACE_SECONDS
    return late if team is None else team.any(late)


def check_stop(doing: str, team: Team | None = None) -> None:
    """Raise `Stopped` if work is `overdue` that is of no use unless it is finished.

    Without a `team`, call it only inside `team.together()` or `team.on_root`. `doing` continues
    "stopped while", as in "reading wells.csv".
    """
    if overdue(team):
        raise Stopped(
            f"stopped while {doing}, before there was any layout; "
            "run it again for longer, or raise solver.time_limit"
        )
