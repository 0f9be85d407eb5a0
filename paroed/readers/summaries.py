"""Finding the rows and columns of a table that hold summaries, such as means, and not data."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.names import folded
from paroed.readers import words
from paroed.readers.cells import is_date, is_gap, is_number
from paroed.readers.table import InputTable

_SUMMARY_OF: dict[str, Callable[..., Any]] = {
    "mean average avg mittelwert": np.nanmean,
    "total totals sum summe gesamt": np.nansum,
    "median": np.nanmedian,
    "min minimum": np.nanmin,
    "max maximum": np.nanmax,
    "sd std stdev stddev": lambda values, axis: np.nanstd(values, axis, ddof=1),
}


def leave_out_summaries(table: InputTable, named_rows: bool = True) -> None:
    """Make a table skip rows of means, site attributes and remarks.

    Such rows are always sought in columns of times. With `named_rows` they are also sought in
    columns of names.
    """
    if table.source.skip_lines == []:
        return
    rules: dict[int, Callable[[str], bool]] = {}
    texts = sorted(table.labelling)
    for at in dict.fromkeys([0, *texts[:1], *filter(table.is_dated, texts[:3])]):
        cells = [cell for cell in table.sample(at) if not is_gap(cell)]
        timed = (
            words.is_time_title(table.names[at]) or words.plain(table.names[at]) in words.CALENDAR
        )
        numbered = (
            timed and len(table.names[at]) > 1 and 2 * sum(map(is_number, cells)) > len(cells)
        )
        if table.is_dated(at) or numbered:
            rules[at] = _is_remark
        elif named_rows and 2 * sum(map(_is_summary, cells)) <= len(cells):
            short = any(
                len(cell) == 2 and not _is_summary(cell) for cell in cells if cell.isalpha()
            )
            rules[at] = (lambda cell: len(cell) > 2 and _is_summary(cell)) if short else _is_summary
    table.leave_out(rules)


def _is_summary(cell: str) -> bool:
    """Tell whether a row's label names a statistic or an attribute, such as mean or latitude."""
    if not cell[:1].isalpha():
        return bool(re.fullmatch(r"\d\d?(\.\d+)? ?%", cell))  # a percentile
    plain = words.plain(cell)
    qualified = re.fullmatch(r"(annual|monthly|daily|overall|network|station|site) (\w+)", plain)
    return (qualified[2] if qualified else plain) in words.SUMMARIES or plain in words.SITE_FACTS


def _is_remark(cell: str) -> bool:
    """Tell whether a cell in a column of times is a remark rather than a time."""
    if cell[:1].isdigit() and not cell.endswith("%"):
        return False
    if is_gap(cell) or is_date(cell) or is_number(cell) or folded(cell) in words.MONTHS:
        return False
    names_summary = not words.SUMMARIES.isdisjoint(words.plain(cell).split()) or _is_summary(cell)
    return (
        names_summary
        or ":" in cell[:20].rstrip("0123456789:")
        or not re.search(r"\d", words.plain(cell))
    )


def summary_columns(table: InputTable, data: Sequence[int]) -> list[int]:
    """List the columns whose title and values both show a statistic of the other columns."""
    named = [at for at in data if words.plain(table.names[at]) in words.SUMMARIES]
    if not named or len(data) - len(named) < 2 or table.source.ignore is not None:
        return []
    rest = np.stack([table.sample_numbers(at) for at in data if at not in named], axis=1)
    rows = np.isfinite(rest).sum(axis=1) > 1
    found = []
    for titles, summary in _SUMMARY_OF.items():
        for at in named if rows.any() else ():
            if words.plain(table.names[at]) in titles.split():
                stated, computed = table.sample_numbers(at)[rows], summary(rest[rows], axis=1)
                slack = 0.02 * np.abs(computed) + 0.05 * np.nanstd(rest[rows])  # for rounding
                if np.mean(np.abs(stated - computed) <= slack) > 0.9:
                    found.append(at)
    return found


def refuse_unlabelled_end(table: InputTable, times: Any) -> None:
    """Refuse a last row without a time, since it may be a spreadsheet's row of means."""
    last = [cell.strip() for cell in times[max(len(times) - 20, 0) :]]
    while last and not last[-1]:
        last.pop()
    if len(last) > 2 and all(last) and len(last) < min(len(times), 20):
        raise InputError(
            f"{table.source.name} ends with a row that has no time, and may be a summary; remove "
            f"it or list its line in skip_lines, or keep it: {table.source.hint('skip_lines = []')}"
        )
