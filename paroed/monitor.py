"""The progress reports, checkpoints and stopping decisions of a solve.

Decisions to stop are collective, so that all ranks leave a loop together.
"""

import time
from collections.abc import Callable
from copy import copy
from typing import TypeVar

from paroed.parallel import Team
from paroed.problem import Solver
from paroed.solution import Checkpoint, Phase, Progress
from paroed.stopping import GRACE_SECONDS

T = TypeVar("T")


class Monitor:
    """Counts iterations, reports them, and watches the clock and the caller's `stop`.

    Attributes:
        interrupted: Whether the caller or the time limit has asked to stop.
        history: (iteration, gap) pairs.
        checkpoint: The caller's function that receives checkpoints, if any.
    """

    def __init__(
        self,
        team: Team,
        options: Solver,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
        checkpoint: Callable[[Checkpoint], None] | None = None,
    ) -> None:
        self.team = team
        self.options = options
        self.started = time.perf_counter()
        self._progress = progress
        self._stop = stop
        self.checkpoint = checkpoint
        self.iterations = 0
        self.interrupted = False
        self.history: list[tuple[int, float]] = []

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self.started

    def report(self, phase: Phase, solves: int | None = None) -> None:
        """Call the caller's `progress` function, on the first rank only."""
        if self._progress is not None and self.team.is_root:
            gap = self.history[-1][1] if self.history else None
            self._progress(Progress(phase, self.iterations, gap, self.seconds, solves))

    def record(self, gap: float) -> None:
        """Add the relaxed gap of this iteration to `history`, in place of any earlier value."""
        if self.history and self.history[-1][0] == self.iterations:
            self.history.pop()
        self.history.append((self.iterations, float(gap)))

    def asked(self) -> bool:
        """Return whether `stop` or the time limit asks this rank to stop. Not collective."""
        limit = self.options.time_limit
        late = limit is not None and self.seconds >= limit
        return late or (self._stop is not None and bool(self._stop()))

    def stopping(self) -> bool:
        """Return whether any rank has been asked to stop, and set `interrupted`. Collective."""
        self.interrupted = self.interrupted or self.team.any(self.asked())
        return self.interrupted

    def has_time(self, seconds: float) -> bool:
        """Return whether a step of `seconds` fits in the time limit and its grace. Collective."""
        limit = self.options.time_limit
        return limit is None or not self.team.any(self.seconds + seconds > limit + GRACE_SECONDS)

    def proof_ended(self) -> bool:
        """Return whether a proof must end now. Collective.

        Only `stop` sets `interrupted` here. A proof that reaches the time limit ends normally.
        """
        stop = self._stop is not None and bool(self._stop())
        self.interrupted = self.interrupted or self.team.any(stop)
        return self.interrupted or self.team.any(self.asked())

    def exhausted(self) -> bool:
        """Return whether the relaxed solve must stop or has used all iterations. Collective."""
        return self.stopping() or self.iterations >= self.options.max_iterations

    def on_root(self, work: Callable[["Monitor"], T]) -> T:
        """Run `work` on the first rank with a serial copy of this monitor. Collective.

        All ranks get its result, and take over the copy's `iterations` and `interrupted`.
        """
        alone = copy(self)
        alone.team = Team()
        found, self.iterations, self.interrupted = self.team.on_root(
            lambda: (work(alone), alone.iterations, alone.interrupted)
        )
        return found

    def keep(self, state: Callable[[], Checkpoint]) -> None:
        """Pass a checkpoint to the caller. `state` builds it, and runs only if one is wanted."""
        if self.checkpoint is not None:
            self.checkpoint(state())
