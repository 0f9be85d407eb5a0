"""Deciding which columns of a table hold data and which hold labels, from titles and values."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.names import folded, unused_name
from paroed.notes import Guess, note
from paroed.readers import words
from paroed.readers.cells import is_gap, is_number
from paroed.readers.header import counts
from paroed.readers.source import as_list, quoted
from paroed.readers.stored import mapped
from paroed.readers.table import InputTable

# A date without separators, such as 202405 or 20240501.
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?")
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))  # where the year, the month and the day stand
# The valid ranges of a year, a month or day of the year, a day, an hour or hhmm, a minute and a
# second.
_DATE_LIMITS = ((1800, 2200), (1, 366), (0, 31), (0, 2400), (0, 59), (0, 60))


@dataclass
class Roles:
    """The indices of a table's columns, by what they hold. Ignored columns are in no list."""

    data: list[int] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    counters: list[int] = field(default_factory=list)
    names: list[int] = field(default_factory=list)
    others: list[int] = field(default_factory=list)

    @property
    def labels(self) -> list[int]:
        """The columns that are not data, in ascending order."""
        return sorted([*self.times, *self.counters, *self.names, *self.others])


def find_roles(table: InputTable, timed: bool) -> Roles:
    """Assign a role to each column. `timed` says that rows may be times, as in snapshots.

    With the option `ignore`, every other column of numbers is data.
    """
    roles, ignored = Roles(), positions(table, table.source.ignore)
    dated = _count_date_columns(table) if timed and table.source.ignore is None else 0
    for at in range(len(table.names)):
        if at in ignored:
            continue
        if at in table.labelling or (_holds_names(table, at) and not roles.data):
            role = _text_role(table, at)
        elif table.source.ignore is not None:
            role = "data"
        elif at < dated:
            role = "times"
        else:
            role = _number_role(table, at, timed, leading=not roles.data)
        getattr(roles, role).append(at)
    return roles


def positions(table: InputTable, option: Any) -> list[int]:
    """Return the positions of the columns that an option names."""
    return [table.position(column) for column in as_list(option)]


def note_labels(table: InputTable, labels: Sequence[int], data: Sequence[int]) -> None:
    """Refuse a table without `data`, and warn of the columns that were taken as `labels`.

    A first column of text gets no warning, since it evidently holds the rows' names or dates.
    """
    source = table.source
    if not data:
        raise InputError(
            f"{source.name} has no column of numbers; "
            f"if they are separated in an unusual way, use {source.hint('delimiter = ...')}"
        )
    if others := [at for at in labels if at or at not in table.labelling]:
        numeric = table.keys([at for at in labels if at not in table.labelling])
        option = f"ignore = {quoted(numeric) if 0 < len(numeric) < 9 else '[...]'}"
        message = (
            f"{source.name}: column {table.shown(others)} was taken as labels, not data; "
            f"to choose, use {source.hint(option)}"
        )
        note(message if set(others) <= set(table.labelling) else Guess(message))


def record_data(
    table: InputTable, data: Sequence[int], labels: Sequence[int], unit: str | None = None
) -> None:
    """Record the columns of `data`, the ignored ones, and the `labels` that have no role yet."""
    source = table.source
    declared = source.ignore is not None or source.value is not None
    table.record("data", data, "declared" if declared else "recognised", unit)
    rest = [at for at in labels if at not in table.recorded]
    table.record("labels", rest, "recognised" if set(rest) <= set(table.labelling) else "guessed")
    table.record("left out", positions(table, source.ignore), "declared")


def note_doubt(
    table: InputTable, columns: Sequence[int], labels: Sequence[int], doubt: str
) -> None:
    """Warn of `columns` that were taken as data though they may not be. `doubt` says why."""
    if columns and table.source.ignore is None:
        numeric = [at for at in labels if at not in table.labelling]
        hint = table.source.hint(f"ignore = {quoted(table.keys([*numeric, *columns]))}")
        place = f"{table.source.name}: column {table.shown(columns)}"
        note(Guess(f"{place} {doubt}, but was taken as data; if it is not, use {hint}"))


def name_column(table: InputTable, labels: Sequence[int], repeats: bool = False) -> int | None:
    """Choose the column among `labels` that names the rows, if any does.

    With `repeats`, a first column of text is accepted even if its cells repeat.
    """
    ranks = {}
    for at in labels:
        cells, title = table.sample(at), table.names[at]
        numeric, titled = all(map(is_number, cells)), words.is_name_title(title)
        distinct = len(set(cells)) == len(cells)
        if numeric:
            index = at in table.labelling or folded(title) == "index"
            usable = all(map(str.isdecimal, cells)) if index else titled
            usable &= not index or not (_counts_rows(cells) and not words.is_name_title(title))
            usable &= folded(title) != "index" or not _counts_rows(cells)
        else:
            first = at == 0 and repeats
            usable = titled or ((distinct or first) and not table.is_dated(at))
        if usable and not all(map(is_gap, cells)):
            ranks[at] = (not (distinct or repeats), not titled and numeric, numeric, not titled)
    return min(ranks, key=ranks.__getitem__, default=None)


def joined(table: InputTable, columns: Sequence[int], between: str = "-") -> Any:
    """Return the cells of some columns joined into one string per row, (rows,)."""
    if len(columns) == 1:
        return table.text(columns[0])
    cells = table.texts(columns)
    return mapped(
        np.arange(len(cells)),
        lambda rows: np.array(list(map(between.join, cells[rows[0] : rows[-1] + 1])), object),
        object,
    )


def label_columns(
    table: InputTable, columns: Sequence[int], names: int | None = None
) -> dict[str, Any]:
    """Return columns as text, keyed by title. The column `names` is "name" if it has no title."""
    labels: dict[str, Any] = {}
    for at in columns:
        title = unused_name("name", table.names) if at == names and not table.names[at] else None
        labels[unused_name(title or table.title(at), labels)] = table.text(at)
    return labels


def is_whole(values: Floats) -> bool:
    """Tell whether there are values, and all but the gaps are whole."""
    values = values[np.isfinite(values)]
    return bool(len(values) and (values == np.round(values)).all())


def rises_evenly(table: InputTable, at: int) -> bool:
    """Tell whether four or more values rise in even steps."""
    steps = np.diff(table.sample_numbers(at))
    return bool(len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-3, 0))


def _counts_rows(cells: Sequence[str]) -> bool:
    """Tell whether cells are row numbers from 0 or 1, perhaps shuffled by sorting the rows."""
    if not all(map(str.isdecimal, cells)):
        return False
    return counts(["0", *cells]) or counts(sorted(cells, key=int))


def _holds_names(table: InputTable, at: int) -> bool:
    """Tell whether a column holds names such as 12A, which resemble numbers with a unit."""
    title = table.names[at]
    if at and not words.is_name_title(title):
        return False
    cells = [cell for cell in table.sample(at) if not is_gap(cell)]
    if words.is_name_title(title):
        numbers = [cell for cell in cells if is_number(cell)]
        sure = words.is_identifier_title(title) or all(map(str.isdecimal, numbers))
        return sure and len(numbers) < len(cells)
    parts = [re.fullmatch(r"\d+(-\d[-\d]*|[-_]?[A-Za-hk-z]\w*)", cell) for cell in cells]
    look_like_names = all(
        part and not words.is_unit(part[1]) and not is_number(part[0]) for part in parts
    )
    return look_like_names and len(set(cells)) == len(cells) > 1 and len(table.names) > 1


def _text_role(table: InputTable, at: int) -> str:
    """Return the attribute of `Roles` to which a column of text belongs."""
    title = table.names[at]
    if table.is_dated(at) or words.is_time_title(title):
        return "times"
    if words.plain(title) in words.CALENDAR and len(title) > 2 and words.plain(title) != "season":
        return "times"
    if words.is_name_title(title) and folded(title) != "index":
        return "names"
    index = all(is_number(cell) or is_gap(cell) for cell in table.sample(at))
    return "counters" if index or words.plain(title) in words.COUNTERS else "others"


def _number_role(table: InputTable, at: int, timed: bool, leading: bool) -> str:
    """Return the attribute of `Roles` to which a column of numbers belongs.

    `leading` says that no data column precedes it. A title that could also name a site or an
    unknown marks a label only in such a leading column.
    """
    title = table.names[at]
    plain, leading = words.plain(title), leading and at < len(table.names) - 1
    if folded(title) == "index" or title.startswith("Unnamed: 0"):
        return "counters"
    if folded(title) in (words.TIME_COLUMNS if timed else words.NAME_COLUMNS):
        return "times" if timed else "names"
    flag = timed and not words.FLAGS.isdisjoint(plain.split())
    if not (flag or words.is_label_title(title) or plain in words.CALENDAR or (timed and leading)):
        return "data"
    values = table.sample_numbers(at)
    whole, values = is_whole(values), values[np.isfinite(values)]
    steps = np.diff(values)
    rising = len(steps) > 0 and bool((steps > 0).all())
    # If the data are whole numbers too, a title such as "Well" may be a label or a site.
    unlike_data = whole and leading and (_has_fractions_after(table, at) or (at == 0 and rising))
    if whole and values.min() >= 0 and words.is_name_title(title):
        is_indicator = values.max() <= 1 and len(values) > 2  # an unknown with entries 0 and 1
        sure = leading and plain in ("site", "station", "sensor", "node")
        if words.is_identifier_title(title) or ((unlike_data or sure) and not is_indicator):
            return "names"
    if whole and plain in words.COUNTERS:
        steps_by_one = len(steps) > 1 and (steps == 1).all() and (leading or len(plain) > 3)
        long_rising = rising and len(steps) > 4 and len(plain) > 3
        if steps_by_one or (timed and (long_rising or (unlike_data and len(plain) > 1))):
            return "counters"
    if not timed:
        return "data"
    if flag and (whole or not len(values) or re.search("batt|ptemp", plain)):
        return "others"
    if len(steps) and _holds_time(table, at, values, leading):
        return "times"
    evenly = len(steps) > 3 and rises_evenly(table, at)
    counting = whole and leading and (evenly or (at == 0 and rising and len(steps) > 5))
    return "counters" if counting and _has_fractions_after(table, at) else "data"


def _holds_time(table: InputTable, at: int, values: Floats, leading: bool) -> bool:
    """Tell whether a column holds a time or a part of a date.

    The title alone does not decide, because a site may be called MN or Times Square.
    """
    plain, steps = words.plain(table.names[at]), np.diff(values)
    # Times may restart, as in a long table, or run backwards.
    ordered = bool((steps >= 0).mean() > 0.8 or (len(steps) > 4 and (steps <= 0).all()))
    ordered &= bool(np.ptp(values) > 0) and (at == 0 or len(steps) > 3)
    low, high = words.CALENDAR.get(plain, (1, 0))
    if low <= values.min() and values.max() <= high:
        sure = len(plain) > 3 or plain in words.SURE_PARTS
        before, after = (_is_date_part(table, near) for near in (at - 1, at + 1))
        steady = ordered or (after and np.ptp(values) == 0)
        continues_date = leading and (
            before or (steady and (after or _has_fractions_after(table, at)))
        )
        if (sure or continues_date) if is_whole(values) else (sure and ordered):
            return True
    if words.is_time_title(table.names[at]) and np.ptp(values) > 0:
        sure = plain in words.TIMES and len(plain) > 1
        return (sure and (leading or ordered)) or (leading and ordered)
    return leading and all(_PACKED_DATE.fullmatch(cell) for cell in table.sample(at))


def _is_date_part(table: InputTable, at: int) -> bool:
    """Tell whether a column exists, holds whole numbers and is titled as a part of a date."""
    if not 0 <= at < len(table.names) or at in table.labelling:
        return False
    plain = words.plain(table.names[at])
    named = plain in words.CALENDAR or plain in words.TIME_COLUMNS
    return named and is_whole(table.sample_numbers(at))


def _has_fractions_after(table: InputTable, at: int) -> bool:
    """Tell whether any of the next eight columns holds numbers that are not whole."""
    after = range(at + 1, min(at + 9, len(table.names)))
    values = (table.sample_numbers(column) for column in after)
    return any(np.isfinite(column).any() and not is_whole(column) for column in values)


def _count_date_columns(table: InputTable) -> int:
    """Count the leading columns that together form a rising date, such as 2024 5 1 6.

    Only the values are used, so the titles do not matter.
    """
    first = (table.sample_numbers(at) for at in range(min(len(table.names) - 1, len(_DATE_LIMITS))))
    parts = list(
        itertools.takewhile(lambda part: is_whole(part) and not np.isnan(part).any(), first)
    )
    if not parts or len(parts[0]) < 3:
        return 0
    for order in _DATE_ORDERS[: 3 if len(parts) > 2 else 1]:
        ordered = [parts[at] for at in order[: len(parts)]] + parts[3:]
        if np.abs(np.diff(ordered[0])).max() > 1:
            continue
        for count, (part, (low, high)) in enumerate(zip(ordered, _DATE_LIMITS, strict=False), 1):
            if part.min() < low or part.max() > high:
                break
            rows = list(zip(*ordered[:count], strict=True))
            if count > max(order[:count]) and all(a < b for a, b in itertools.pairwise(rows)):
                # The day may follow although the month alone tells the rows apart.
                day = count == 2 < len(parts) and part.max() <= 12 and parts[2].max() <= 31
                return count + (day and parts[2].min() >= 1 and _has_fractions_after(table, 2))
    return 0
