"""Sweeps from Python: over the product of some keys' values, or over a list of points."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from paroed.notes import note
from paroed.problem_file.document import with_values
from paroed.sweep.base import Base, document_of
from paroed.sweep.plan import Plan
from paroed.sweep.point import Launch
from paroed.sweep.run import Work, prepare, run_serially
from paroed.sweep.store import Point, Sweep
from paroed.sweep.table import collect, load_sweep

if TYPE_CHECKING:
    import xarray
    from distributed import Client

Watcher = Callable[[Point, int, int], None]


def run_sweep(
    problem: Base,
    out: str | os.PathLike[str],
    values: Mapping[str, Iterable[Any]] | None = None,
    *,
    client: Client | None = None,
    settings: Sequence[str] = (),
    ranks: int = 1,
    progress: Watcher | None = None,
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
    folder = Path(out).expanduser().absolute()
    document = document_of(problem, settings, folder)
    if values is not None:
        document = with_values(document, {"sweep": dict(values)})
    _complete(prepare(Plan.of(document), folder, Launch(ranks)), client, progress)
    return load_sweep(folder)


def run_points(
    problem: Base,
    out: str | os.PathLike[str],
    points: Iterable[Mapping[str, Any]],
    *,
    client: Client | None = None,
    settings: Sequence[str] = (),
    ranks: int = 1,
    progress: Watcher | None = None,
) -> Sweep:
    """Do as `run_sweep` does for listed `points`, each a mapping from dotted keys to values.

    Points need not set the same keys. Iterate over the answer for one `Point` each, in the order
    given; `load_sweep(out)` has their figures.
    """
    folder = Path(out).expanduser().absolute()
    plan = Plan.listed(document_of(problem, settings, folder), points)
    work = prepare(plan, folder, Launch(ranks))
    _complete(work, client, progress)
    return work.sweep


def _complete(work: Work, client: Client | None, progress: Watcher | None) -> None:
    work.sweep.save()
    if client is None:
        points = run_serially(work, lambda: False)
    else:
        from paroed.sweep.tasks import run_on_client

        points = run_on_client(work, client, lambda: False)
    with closing(points):  # an error in `progress` must stop the workers' points too
        for count, point in enumerate(points, 1):
            if progress is not None:
                progress(point, count, len(work.pending))
    if failed := collect(work.sweep).get("failed"):
        first = work.sweep.point(failed[0])
        note(f"{len(failed)} of {len(work.sweep)} points failed, first {first}: {first.error()}")
