"""Runs a solve that writes checkpoints to its result folder, and resumes from one found there."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from paroed.engine.pipeline import solve
from paroed.errors import InputError
from paroed.models.cache import FOLDER
from paroed.notes import collect_notes
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem_file.document import input_files
from paroed.readers.contents import stamp
from paroed.solution import Checkpoint, Progress, Solution
from paroed.store.checkpoint import load_checkpoint, remove_checkpoint, save_checkpoint
from paroed.store.identity import fingerprint
from paroed.store.lock import sole_writer
from paroed.store.result_folder import RESULT, save_result
from paroed.store.solves import keep_solves

INTERVAL_VARIABLE = "PAROED_CHECKPOINT_SECONDS"
INTERVAL_SECONDS = 60.0
"""The time between checkpoints, unless the environment variable above sets another."""

LAYOUT_INTERVAL_SECONDS = 1.0
"""The shorter time between checkpoints that hold a layout, since the next may be hours away."""

SUCCESSES = ("optimal", "bounded")
FINISHED = (*SUCCESSES, "not-certified")
"""The statuses that solving again would not change."""

INTERRUPTED = "interrupted"
"""The subfolder that takes an interrupted result, if the folder has a finished one already."""


def solve_into(
    folder: Path | None,
    problem: Problem,
    team: Team,
    stop: Callable[[], bool],
    progress: Callable[[Progress], None] | None = None,
    notes: Sequence[str] = (),
    reading: float = 0.0,
) -> Solution:
    """Solve a problem that came from a document, and save the result in `folder`. Collective.

    `notes` are added to the result's warnings. `reading` is the seconds spent on the input.
    With no `folder`, nothing is read or written.
    """
    keep_solves(problem, team, folder and folder / FOLDER)
    if folder is None:
        return _with_reading(solve(problem, team, progress=progress, stop=stop), notes, reading)
    interval = _interval()
    with sole_writer(team, folder):
        result = _solve_with_checkpoints(folder, problem, team, stop, progress, interval)
        home = team.on_root(lambda: home_of(result.status, folder))
        if home != folder:
            kept = f"the finished result in {folder} is kept; this interrupted one is in {home}"
            notes = [*notes, kept]
        result = _with_reading(result, notes, reading)
        save_result(result, home)
        if result.status != "interrupted":
            team.on_root(lambda: _clear_unfinished(folder))
    return result


def home_of(status: str, folder: Path) -> Path:
    """Return the folder for a result of this `status`.

    An interrupted result goes into a subfolder if it would otherwise replace a finished one.
    """
    earlier = RESULT.read_marker(folder) if status == "interrupted" else None
    return folder / INTERRUPTED if earlier and earlier["status"] in FINISHED else folder


def _clear_unfinished(folder: Path) -> None:
    """Delete the checkpoint and any interrupted result, once a solve has finished."""
    aside = folder / INTERRUPTED
    if (RESULT.read_marker(aside) or {}).get("status") == "interrupted":
        RESULT.remove(aside)
        with suppress(OSError):  # the user has files there
            aside.rmdir()
    remove_checkpoint(folder)


def _solve_with_checkpoints(
    folder: Path,
    problem: Problem,
    team: Team,
    stop: Callable[[], bool],
    progress: Callable[[Progress], None] | None,
    interval: float,
) -> Solution:
    identity = _lazy_identity(problem, team)
    with collect_notes() as remarks:
        start = load_checkpoint(team, folder, problem.model.site_count, identity)
    written = time.monotonic()
    unsaved: Checkpoint | None = None

    def save(checkpoint: Checkpoint) -> None:
        nonlocal written, unsaved
        try:
            save_checkpoint(team, folder, checkpoint, identity)
        except OSError as error:  # raised on all ranks, and no reason to give up the solve
            remarks.append(f"a checkpoint could not be written: {error.strerror}")
        written, unsaved = time.monotonic(), None

    def keep(checkpoint: Checkpoint) -> None:
        nonlocal unsaved
        unsaved = checkpoint
        # After a signal, do not wait for the rounding: a kill may follow soon.
        # A search offers its layout only between stages, so that is saved sooner.
        due = min(interval, LAYOUT_INTERVAL_SECONDS) if "layout" in checkpoint.state else interval
        if team.any(stop() or time.monotonic() - written >= due):
            save(checkpoint)

    # A solve for a target tries many budgets, and cannot be resumed.
    offer = None if problem.has_target else keep
    result = solve(problem, team, progress=progress, stop=stop, start=start, checkpoint=offer)
    if result.status == "interrupted" and unsaved is not None:
        save(unsaved)
    return replace(result, warnings=[*team.broadcast(remarks), *result.warnings])


def _with_reading(result: Solution, notes: Sequence[str], seconds: float) -> Solution:
    """Add the first rank's `notes` and `seconds` from reading the input to a result. Collective."""
    notes, seconds = result.team.broadcast((notes, seconds))
    took = result.seconds
    took = replace(took, setup=took.setup + seconds, total=took.total + seconds)
    return replace(result, seconds=took, warnings=list(dict.fromkeys([*notes, *result.warnings])))


def _interval() -> float:
    text = os.environ.get(INTERVAL_VARIABLE) or INTERVAL_SECONDS
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise InputError(f"{INTERVAL_VARIABLE} must be a number of seconds, not {text!r}")


def _lazy_identity(problem: Problem, team: Team) -> Callable[[], str]:
    """Return a function that computes the fingerprint on first use.

    Hashing the data is slow, and a short solve writes no checkpoint.
    """
    document = problem.document or {}
    stamps = {path: stamp(path) for path in input_files(document)} if team.is_root else {}

    @functools.cache
    def identity() -> str:
        unchanged = all(stamp(path) == then for path, then in stamps.items())
        return fingerprint(document) if unchanged else "input changed during the solve"

    return identity
