"""What a solve tells the outside, and when it must stop. All ranks decide alike."""

import time
from collections.abc import Callable
from copy import copy
from typing import TypeVar

from paroed.parallel import Team
from paroed.problem import Solver
from paroed.solution import Checkpoint, Progress
from paroed.stopping import GRACE_SECONDS

T = TypeVar("T")


class Monitor:
    """Counts iterations, reports them, and watches the clock and the caller's `stop`.

    Attributes:
        interrupted: Whether the caller or the time limit has asked to stop.
        history: (iteration, gap) pairs.
        checkpoint: What `keep` offers checkpoints to.
    """

    def __init__(
        self,
        team: Team,
        options: Solver,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
        checkpoint: Callable[[Checkpoint], None] | None = None,
    ) -> None:
        self.team, self.options, self.started = team, options, time.perf_counter()
        self._progress, self._stop, self.checkpoint = progress, stop, checkpoint
        self.iterations, self.interrupted = 0, False
        self.history: list[tuple[int, float]] = []

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self.started

    def report(self, phase: str, solves: int | None = None) -> None:
        """Tell the caller, on the first rank, where the solve stands."""
        if self._progress is not None and self.team.is_root:
            gap = self.history[-1][1] if self.history else None
            self._progress(Progress(phase, self.iterations, gap, self.seconds, solves))

    def record(self, gap: float) -> None:
        """Note the gap over all sites at this iteration."""
        if self.history and self.history[-1][0] == self.iterations:
            self.history.pop()
        self.history.append((self.iterations, float(gap)))

    def asked(self) -> bool:
        """Tell whether this rank has been asked to stop. Not collective."""
        limit = self.options.time_limit
        late = limit is not None and self.seconds >= limit
        return late or (self._stop is not None and bool(self._stop()))

    def stopping(self) -> bool:
        """Tell all ranks whether any has been asked to stop."""
        self.interrupted = self.interrupted or self.team.any(self.asked())
        return self.interrupted

    def has_time(self, seconds: float) -> bool:
        """Tell all ranks whether a step of that many `seconds` would end about within the limit."""
        limit = self.options.time_limit
        return limit is None or not self.team.any(self.seconds + seconds > limit + GRACE_SECONDS)

    def proof_ended(self) -> bool:
        """Tell all ranks whether a proof must end. The time limit ends it without fault."""
        stop = self._stop is not None and bool(self._stop())
        self.interrupted = self.interrupted or self.team.any(stop)
        return self.interrupted or self.team.any(self.asked())

    def exhausted(self) -> bool:
        """Tell whether the relaxed solve may take no further step."""
        return self.stopping() or self.iterations >= self.options.max_iterations

    def on_root(self, work: Callable[["Monitor"], T]) -> T:
        """Run `work` on the first rank, under a monitor of its own that all ranks then follow."""
        alone = copy(self)
        alone.team = Team()
        found, self.iterations, self.interrupted = self.team.on_root(
            lambda: (work(alone), alone.iterations, alone.interrupted)
        )
        return found

    def keep(self, state: Callable[[], Checkpoint]) -> None:
        """Offer the caller a checkpoint."""
        if self.checkpoint is not None:
            self.checkpoint(state())
