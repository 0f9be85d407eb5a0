"""From a result's or a sweep's folder to its report."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from paroed import checks
from paroed.errors import InputError, ParoedError
from paroed.report.page import Section, check_replaceable, render
from paroed.report.result_page import result_sections
from paroed.report.sweep_page import sweep_sections
from paroed.store.result_folder import RESULT, load_result
from paroed.store.writing import write_atomic
from paroed.sweep.store import MANIFEST, is_sweep, read_sweep

PAGE = "report.html"

MAX_LISTING = 20_000
"""The most characters of the problem file that the page shows."""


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
    path = folder / PAGE if out is None else Path(out)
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
    if swept:
        title, sections = "Sweep", sweep_sections(read_sweep(folder))
    else:
        title, sections = "Sensor layout", result_sections(load_result(folder), budgets, progress)
        text = (folder / "problem.toml").read_text("utf-8", "replace")
        cut = "\n… (problem.toml has the rest)" * (len(text) > MAX_LISTING)
        sections.append(Section("Problem", listing=text[:MAX_LISTING] + cut))
    try:
        write_atomic(path, render(f"{title}: {folder.resolve().name}", sections))
    except OSError as error:
        raise ParoedError(f"cannot write {path}: {error.strerror or error}") from None
    return path
