"""Sweeps from Python: over the product of some keys' values, or over a list of points."""

from __future__ import annotations

import functools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.document import plain_data, read_document, with_paths, with_values
from paroed.problem_file.schema import Document
from paroed.store.describe import describe
from paroed.store.identity import digest
from paroed.store.writing import replacing
from paroed.sweep.one_point import Launch
from paroed.sweep.pending import prepare, run_serially
from paroed.sweep.plan import Plan
from paroed.sweep.store import INPUTS, Point, Sweep, check_folder
from paroed.sweep.table import collect, load_sweep
from paroed.sweep.unlocated import is_stored_unlocated

if TYPE_CHECKING:
    import xarray
    from distributed import Client

Base: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Problem
"""The problem that a sweep varies: a file's path or a built-in name, its tables, or a `Problem`."""
Watcher: TypeAlias = Callable[[Point, int, int], None]
"""A progress callback, given the point that ended, the number ended and the number to run."""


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
    """Solve a problem for every combination of some keys' values, and return the figures.

    Each combination is a point. Points that `out` already holds are not solved again, and
    `results.csv` is written there at the end. A point that fails gets the status "failed" and a
    warning, and does not stop the others.

    Args:
        problem: A problem file, a built-in name, the tables of a problem file, or a `Problem`.
        out: The sweep folder. Every worker must see it, and the data, at the same paths.
        values: The values of each dotted key, in place of the problem's `[sweep]`.
        client: A Dask client, which is left open. Without one the points run here, in turn.
        settings: `KEY=VALUE` texts for a problem file, as `--set` takes them.
        ranks: The MPI ranks of each point.
        progress: Called with each point as it ends, the number ended and the number to run.

    Returns:
        The figures of all points, as `load_sweep` gives them, with a dimension for each swept key.
    """
    folder = Path(out).expanduser().absolute()
    changes = {} if values is None else {"sweep": plain_data(dict(values))}

    def plan_of(document: Document) -> Plan:
        return Plan.of(with_values(document, changes) if changes else document)

    _run_plan(_plan(problem, settings, folder, plan_of), folder, ranks, client, progress)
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
    """Solve a problem at each of a list of points, and return the sweep.

    Points that `out` already holds are not solved again, and `results.csv` is written there at the
    end. A point that fails gets the status "failed" and a warning, and does not stop the others.

    Args:
        problem: A problem file, a built-in name, the tables of a problem file, or a `Problem`.
        out: The sweep folder. Every worker must see it, and the data, at the same paths.
        points: For each point, a mapping from dotted keys to values, such as `{"model.order": 3}`.
            Points need not set the same keys.
        client: A Dask client, which is left open. Without one the points run here, in turn.
        settings: `KEY=VALUE` texts for a problem file, as `--set` takes them.
        ranks: The MPI ranks of each point.
        progress: Called with each point as it ends, the number ended and the number to run.

    Returns:
        The sweep, which iterates over one `Point` for each of `points`, in the same order.
            `load_sweep(out)` has their figures.
    """
    folder = Path(out).expanduser().absolute()
    plan = _plan(problem, settings, folder, functools.partial(Plan.listed, points=list(points)))
    return _run_plan(plan, folder, ranks, client, progress)


def _run_plan(
    plan: Plan, folder: Path, ranks: int, client: Client | None, progress: Watcher | None
) -> Sweep:
    work = prepare(plan, folder, Launch(ranks))
    work.sweep.save()
    points = run_serially(work, lambda: False)
    if client is not None:
        from paroed.sweep.dask_tasks import run_on_client

        points = run_on_client(work, client, lambda: False)
    with closing(points):  # an error in `progress` must stop the workers' points too
        for count, point in enumerate(points, 1):
            if progress is not None:
                progress(point, count, len(work.pending))
    if failed := collect(work.sweep).get("failed"):
        first = work.sweep.point(failed[0])
        note(f"{len(failed)} of {len(work.sweep)} points failed, first {first}: {first.error()}")
    return work.sweep


def _plan(
    problem: Base, settings: Sequence[str], folder: Path, plan_of: Callable[[Document], Plan]
) -> Plan:
    """Return `plan_of` a problem's document. Arrays from Python are saved in `folder`."""
    if isinstance(problem, str | os.PathLike):
        return plan_of(read_document(problem, settings))
    if settings:
        raise InputError("`settings` apply only to a problem file or a built-in name")
    if isinstance(problem, Problem):
        problem = problem.document or _save_inputs(
            problem, folder, located=not is_stored_unlocated(problem, folder, plan_of)
        )
    return plan_of(with_values({}, problem))


def _save_inputs(problem: Problem, folder: Path, located: bool) -> Document:
    """Put a problem's arrays where workers can read them, each named by its content."""
    check_folder(folder)
    with tempfile.TemporaryDirectory() as drafts:
        document = describe(problem, Team(), Path(drafts), located)
        if reason := document["model"].get("unsaved"):
            raise InputError(f"a sweep's workers cannot build this model: {reason}")

        @functools.cache  # Several keys may name one file, which can be moved only once.
        def keep(name: str) -> str:
            if os.path.isabs(name):  # the user's own kernel file
                return name
            path = folder / INPUTS / digest(Path(drafts, name))
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    shutil.move(Path(drafts, name), draft)
            return str(path)

        return with_paths(document, lambda _, name: keep(name))
