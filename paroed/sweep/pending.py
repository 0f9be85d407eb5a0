"""Checking every point of a sweep, finding those that are missing, and running them in turn."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path

from paroed import checks
from paroed.sweep.one_point import Launch, Order, run_point
from paroed.sweep.plan import Plan
from paroed.sweep.store import Point, Slot, Sweep, check_folder


@dataclass(frozen=True)
class Work:
    """A checked sweep, and the numbers of its points that are still to be solved."""

    plan: Plan
    sweep: Sweep
    launch: Launch
    pending: list[int]

    def order(self, number: int) -> Order:
        """Describe a point for a worker."""
        identity, document = self.sweep.identities[number], self.plan.document(number)
        return Order(str(self.sweep.folder), identity, document, self.plan.keys)


def prepare(plan: Plan, folder: Path, launch: Launch, part: slice = slice(None)) -> Work:
    """Check a sweep, and find which of its points in `part` are unsolved. Nothing is written."""
    check_folder(folder)
    checks.whole("ranks", launch.ranks)
    launch.words()  # refuses ranks that cannot be started
    sweep = Sweep(folder, plan.shown_axes(), plan.identities())
    first: dict[str, int] = {}  # values that differ may still give the same problem
    for number, identity in enumerate(sweep.identities):
        first.setdefault(identity, number)
    # A swept limit is part of each point's identity already.
    swept = {"solver", "solver.time_limit"} & set(plan.keys)
    limit = None if swept else plan.document(0)["solver"].get("time_limit")
    pending = [
        number
        for number in range(len(sweep))[part]
        if first[identity := sweep.identities[number]] == number
        and not Slot(folder, identity).is_settled(limit)
    ]
    for number in pending:
        plan.validate(number)
    return Work(plan, sweep, launch, pending)


def run_serially(work: Work, stop: Callable[[], bool]) -> Generator[Point, None, None]:
    """Run the missing points one after another, and yield each as it ends."""
    for number in work.pending:
        if stop():
            return
        run_point(work.order(number), work.launch, stop)
        yield work.sweep.point(number)
