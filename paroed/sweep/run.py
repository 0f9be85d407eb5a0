"""A sweep from start to end: check every point, find those missing, run them, and collect."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from paroed import checks
from paroed.errors import InputError
from paroed.files.notes import note
from paroed.files.problem_file import read_document, with_values
from paroed.files.schema import Document
from paroed.parallel.launcher import mpiexec_command
from paroed.problem import Problem
from paroed.sweep.plan import Plan
from paroed.sweep.point import Launch, Order, run_point
from paroed.sweep.store import FINISHED, Point, Slot, Sweep, check_folder
from paroed.sweep.table import collect, load_sweep

if TYPE_CHECKING:
    import xarray
    from distributed import Client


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
        return Order(str(self.sweep.folder), identity, document, list(self.plan.axes))


def prepare(
    document: Document, out: str | os.PathLike[str], launch: Launch, part: slice = slice(None)
) -> Work:
    """Check a sweep, and find what is missing of its points in `part`. Nothing is written."""
    folder = Path(out).expanduser().absolute()
    check_folder(folder)
    if checks.whole("ranks", launch.ranks) > 1 and not launch.launcher:
        mpiexec_command(launch.ranks)
    plan = Plan.of(document)
    sweep = Sweep(folder, plan.shown_axes(), plan.identities())
    first: dict[str, int] = {}  # values that differ may still give the same problem
    for number, identity in enumerate(sweep.identities):
        first.setdefault(identity, number)
    pending = [
        number
        for number in range(len(sweep))[part]
        if first[identity := sweep.identities[number]] == number
        and Slot(folder, identity).status() not in FINISHED
    ]
    for number in pending:
        plan.validate(number)
    return Work(plan, sweep, launch, pending)


def run_serially(work: Work, stop: Callable[[], bool]) -> Iterator[Point]:
    """Run the missing points one after another, and yield each as it ends."""
    for number in work.pending:
        if stop():
            return
        run_point(work.order(number), work.launch, stop)
        yield work.sweep.point(number)


def run_sweep(
    problem: str | os.PathLike[str] | Mapping[str, Any] | Problem,
    out: str | os.PathLike[str],
    values: Mapping[str, Iterable[Any]] | None = None,
    *,
    client: Client | None = None,
    settings: Sequence[str] = (),
    ranks: int = 1,
    progress: Callable[[Point, int, int], None] | None = None,
) -> xarray.Dataset:
    """Solve the points that `out` does not hold yet, write `results.csv`, and `load_sweep` it.

    A point that fails gets the status "failed" and a warning, and does not stop the others.

    Args:
        problem: A problem file, a built-in name, the tables of a problem file, or a `Problem`.
        out: The sweep folder. Every worker must see it, and the data, at the same paths.
        values: The values of each dotted key, in place of the problem's `[sweep]`.
        client: A Dask client, which is left open. Without one the points run here, in turn.
        settings: `KEY=VALUE` texts for a problem file, as `--set` takes them.
        ranks: The MPI ranks of each point.
        progress: Called with each point as it ends, the number ended and the number to run.
    """
    document = _document(problem, settings)
    if values is not None:
        document = with_values(document, {"sweep": dict(values)})
    work = prepare(document, out, Launch(ranks))
    work.sweep.save()
    if client is None:
        points = run_serially(work, lambda: False)
    else:
        from paroed.sweep.tasks import run_on_client

        points = run_on_client(work, client, lambda: False)
    for count, point in enumerate(points, 1):
        if progress is not None:
            progress(point, count, len(work.pending))
    if failed := collect(work.sweep).get("failed"):
        first = work.sweep.point(failed[0])
        note(f"{len(failed)} of {len(work.sweep)} points failed, first {first}: {first.error()}")
    return load_sweep(work.sweep.folder)


def _document(
    problem: str | os.PathLike[str] | Mapping[str, Any] | Problem, settings: Sequence[str]
) -> Document:
    if isinstance(problem, str | os.PathLike):
        return read_document(problem, settings)
    if settings:
        raise InputError("`settings` apply only to a problem file or a built-in name")
    if isinstance(problem, Problem):
        if problem.document is None:
            raise InputError("a sweep needs a problem that came from a file")
        problem = problem.document
    return with_values({}, problem)
