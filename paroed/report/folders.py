"""Writes the HTML report for the folder of a result or of a sweep."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from paroed import checks
from paroed.errors import InputError, ParoedError
from paroed.names import unknown_axis
from paroed.notes import collect_notes, note
from paroed.parallel import Team, memory
from paroed.report.page import Section, check_replaceable, render
from paroed.report.result_page import ResultPage
from paroed.report.sweep_page import SweepPage
from paroed.solution import Solution
from paroed.store.folder import REPORT
from paroed.store.result_folder import RESULT, load_result, read_summary
from paroed.store.writing import write_atomic
from paroed.sweep.store import MANIFEST, is_sweep, read_sweep

MAX_LISTING = 20_000
"""The most characters of the problem file that the page shows."""


SITE_BYTES = 64.0
"""The bytes of memory that a report needs for each site, in addition to the model's own."""

UNKNOWN_BYTES = 16.0
"""The bytes of memory that a report needs for each unknown."""


def write_report(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    budgets: Sequence[float] | None = None,
    progress: Callable[[str], None] = lambda line: None,
) -> Path:
    """Write one self-contained HTML page, in this process alone, and return its path.

    The problem is built again, so a function that it names is run.

    Args:
        folder: A result or a sweep.
        out: The file to write; by default `report.html` in `folder`. Only an earlier report is
            ever replaced.
        budgets: The other budgets at which a result is solved for its curve of the gain. By
            default they lie around its own, unless that solve was long. Empty means no curve.
        progress: Called with a line of text before each of those solves.
    """
    folder = Path(folder)
    path = folder / REPORT if out is None else Path(out)
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}; give one that `solve` or `sweep` wrote")
    swept = is_sweep(folder)
    if not swept and not (folder / RESULT.marker).exists():
        raise InputError(
            f"{folder} is neither a result nor a sweep: "
            f"it has no {RESULT.marker} or {MANIFEST} of ours"
        )
    if budgets is not None:
        budgets = [checks.positive("each of the budgets", budget) for budget in budgets]
    if swept and budgets:
        raise InputError("budgets apply to a result; in a sweep, sweep design.budget instead")
    check_replaceable(path)
    marker = folder / (MANIFEST if swept else RESULT.marker)
    stamp = _file_version(marker)
    if swept:
        sweep = SweepPage(read_sweep(folder), progress)
        title, answer, sections = "Sweep", sweep.answer(), sweep.sections()
    else:
        page = ResultPage(_load_within_memory(folder), budgets, progress)
        title, answer, sections = "Sensor layout", page.answer(), page.sections()
        text = (folder / "problem.toml").read_text("utf-8", "replace")
        if len(text) > MAX_LISTING:
            text = text[:MAX_LISTING] + "\n… (problem.toml has the rest)"
        sections.append(Section("Problem", listing=text, folded="The problem as solved"))
    if _file_version(marker) != stamp:
        raise ParoedError(f"{folder} was solved again meanwhile; run the report again")
    try:
        write_atomic(path, render(f"{title}: {folder.resolve().name}", sections, answer))
    except OSError as error:
        raise ParoedError(f"cannot write {path}: {error.strerror or error}") from None
    return path


def _load_within_memory(folder: Path) -> Solution:
    """Load a result, unless this process has too little memory for its report."""
    sites = read_summary(folder)["sites"]
    memory.require(Team(), SITE_BYTES * sites, f"a report on {sites:,} sites")
    with collect_notes() as stale:
        result = load_result(folder)
    unknowns = unknown_axis(result.problem.model).count
    memory.require(
        Team(), UNKNOWN_BYTES * unknowns, f"a report on a field of {unknowns:,} unknowns"
    )
    for message in stale:
        note(message)
    return replace(result, warnings=list(dict.fromkeys([*stale, *result.warnings])))


def _file_version(path: Path) -> tuple[int, int] | None:
    """Return a file's inode and modification time, which change when it is replaced."""
    try:
        return path.stat().st_ino, path.stat().st_mtime_ns
    except FileNotFoundError:
        return None
