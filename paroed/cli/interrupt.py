"""A solve that a signal stops cleanly, and that the same command resumes."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from paroed.engine.pipeline import solve
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.solution import Progress, Solution
from paroed.sweep.resume import solve_into, with_reading
from paroed.sweep.signals import stop_requests


def solve_resumable(
    problem: Problem,
    team: Team,
    out: str | os.PathLike[str] | None,
    progress: Callable[[Progress], None] | None,
    *,
    notes: Sequence[str] = (),
    reading: float = 0.0,
) -> Solution:
    """Solve until done or signalled. With `out`, keep checkpoints and save the result there.

    `notes` from reading the input join the result's warnings, and `reading` its seconds.
    """
    with announced_stop(team.is_root) as stop:
        if out is None:
            return with_reading(solve(problem, team, progress=progress, stop=stop), notes, reading)
        return solve_into(Path(out), problem, team, stop, progress, notes=notes, reading=reading)


def announced_stop(speak: bool = True) -> AbstractContextManager[Callable[[], bool]]:
    """Catch signals as `stop_requests` does, and say so when the first arrives."""

    def announce() -> None:
        with suppress(OSError):  # not `print`, which the signal may have interrupted
            os.write(2, b"stopping after this step; Ctrl-C twice stops at once\n" * speak)

    return stop_requests(announce)
