"""Stop requests and time limits for work that has no `Monitor`: reading, building and fitting.

Such work runs before there is any layout to return, so it gets a grace period before it is ended.
Outside a solve there is no deadline.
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
"""The least time between calls of the caller's `stop`, so that checks in inner loops are cheap."""


@dataclass
class _Deadline:
    """When the solve must stop. Times are values of `time.perf_counter`.

    Attributes:
        stop: The caller's function, which brings the deadline forward by returning True.
        deadline: When the time limit ends, or when a stop was requested.
        polled: When `stop` was last called.
    """

    stop: Callable[[], bool] | None
    deadline: float
    polled: float

    def seconds_overdue(self) -> float:
        """Return the seconds since the deadline, which are negative before it."""
        now = time.perf_counter()
        if self.stop is not None and self.polled + POLL_SECONDS <= now < self.deadline:
            if self.stop():
                self.deadline = self.polled  # The request came at some time after the last poll.
            self.polled = now
        return now - self.deadline


_DEADLINE: ContextVar[_Deadline | None] = ContextVar("watch", default=None)


@contextmanager
def watching(stop: Callable[[], bool] | None, time_limit: float | None) -> Iterator[None]:
    """Apply `stop`, and a `time_limit` in seconds from now, to the work in the body."""
    now = time.perf_counter()
    token = _DEADLINE.set(
        _Deadline(stop, now + (float("inf") if time_limit is None else time_limit), now)
    )
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def stop_requested(team: Team) -> bool:
    """Return whether any rank has been asked to stop, ignoring the grace period. Collective."""
    return team.any((watch := _DEADLINE.get()) is not None and watch.seconds_overdue() >= 0)


def overdue(team: Team | None = None) -> bool:
    """Return whether the grace period is over, so that work should end with what it has.

    With a `team` it is collective, and all ranks get the same answer.
    """
    late = (watch := _DEADLINE.get()) is not None and watch.seconds_overdue() > GRACE_SECONDS
    return late if team is None else team.any(late)


def check_stop(doing: str, team: Team | None = None) -> None:
    """Raise `Stopped` if the grace period is over. This is for work that is useless unfinished.

    Without a `team`, call it only inside `team.together()` or `team.on_root`. `doing` completes the
    message "stopped while ...", as in "reading wells.csv".
    """
    if overdue(team):
        raise Stopped(
            f"stopped while {doing}, before there was any layout; "
            "run it again for longer, or raise solver.time_limit"
        )
