"""Which columns of a table hold data, coordinates or site numbers, and which only label them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.notes import note
from paroed.readers.cells import folded, number
from paroed.readers.dialect import NAME_COLUMNS, TIME_COLUMNS
from paroed.readers.source import listed
from paroed.readers.table import Table

_TIME_WORDS = TIME_COLUMNS | {"t", "step", "timestep", "epoch", "seconds", "datum", "zeit", "fecha"}
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_AXIS_NAMES = (
    ("x", "y", "z"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("easting", "northing"),
)


def site_column(table: Table) -> int:
    """Return the position of the column that numbers the sites."""
    at = table.position("site" if table.source.column is None else table.source.column)
    if at in table.dialect.text:
        raise InputError(
            f"{table.source.name} has names in column {table.title(at)!r}, but it must number "
            "the sites from 0, as the first column of selected.csv does"
        )
    return at


def numeric_columns(table: Table, labels: Collection[str]) -> list[int]:
    """List the columns that hold numbers and are not named as one of `labels`."""
    if table.source.ignore is not None:
        ignored = {table.position(column) for column in table.source.ignore}
        return [at for at in range(len(table.names)) if at not in ignored]
    return [
        at
        for at, name in enumerate(table.names)
        if at not in table.dialect.text and folded(name) not in labels
    ]


def data_columns(table: Table, labels: Collection[str], known: Collection[str] = ()) -> list[int]:
    """Like `numeric_columns`, but say which were left out, unless they are `known`."""
    source, expected = table.source, {folded(name) for name in known}
    columns = numeric_columns(table, {*labels, *expected})
    if source.ignore is None and labels and len(columns) > 1 and columns[0] == 0:
        columns = columns[_leads_with_labels(table, timed="time" in labels) :]
    if not columns:
        raise InputError(
            f"{source.name} has no column of numbers; "
            f"if they are separated in an unusual way, use {source.hint('delimiter = ...')}"
        )
    evident = {0}.intersection(table.dialect.text)  # row names, dates or an index
    others = sorted(set(range(len(table.names))).difference(columns, evident))
    others = [at for at in others if folded(table.names[at]) not in expected]
    if others and source.ignore is None:
        note(
            f"{source.name}: column {listed([repr(table.names[at] or at) for at in others])} "
            f"was taken as labels, not data; to choose, use {source.hint('ignore = [...]')}"
        )
    return columns


def _leads_with_labels(table: Table, timed: bool) -> bool:
    """Tell whether a first column of numbers is the time, and speak up if it may be an index."""
    cells, name = table.dialect.leading, table.names[0]
    steps = np.diff(np.array([number(cell, table.dialect.decimal) for cell in cells], float))
    if not len(steps) or not (steps > 0).all():
        return False
    named = not _TIME_WORDS.isdisjoint(re.split(r"[\W_]+", folded(name)))
    if timed and (named or all(map(_PACKED_DATE.fullmatch, cells))):
        return True
    counts = cells[0] in ("0", "1") and (steps == 1).all()
    if len(steps) > 2 and (counts or (timed and np.allclose(steps, steps[0], 1e-3, 0))):
        note(
            f"{table.source.name}: column {name or 0!r} rises in even steps, but was taken as "
            f"data; if it only labels the rows, use {table.source.hint('ignore = [0]')}"
        )
    return False


def other_columns(table: Table, used: Collection[int]) -> dict[str, Any]:
    """Return the columns that are neither `used` nor ignored, as text, by their names."""
    labels: dict[str, Any] = {}
    ignored = map(table.position, table.source.ignore or ())
    for at in sorted(set(range(len(table.names))).difference(used, ignored)):
        labels[unused_name(table.title(at), labels)] = table.text(at)
    return labels


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return `name`, with _2, _3 and so on added if it is `taken` in any letter case."""
    lower = {folded(other) for other in taken}
    names = (f"{name}_{count}" if count > 1 else name for count in range(1, len(taken) + 2))
    return next(name for name in names if folded(name) not in lower)


def coordinate_columns(
    table: Table, key: str, columns: Sequence[str | int] | None, taken: list[str]
) -> list[int]:
    """Return the positions of `columns`, or find coordinates among those that are not `taken`."""
    name = table.source.name
    numeric = numeric_columns(table, {*NAME_COLUMNS, *map(folded, taken)})
    if columns is not None:
        by_name = columns and all(isinstance(column, str) for column in columns)
        if by_name and not any(table.names) and len(numeric) == len(columns):
            note(f"{name} has no header, so its numbers were taken as {listed(columns)} in order")
            return numeric
        return [table.position(column) for column in columns]
    chosen = numeric
    for axes in _AXIS_NAMES:
        found = [at for axis in axes if (at := table.find(axis)) is not None]
        if len(found) > 1:
            chosen = found
            break
    titles = listed([table.names[at] or at for at in chosen])
    if len(chosen) > 3:
        raise InputError(f"{key} must say which columns of {name} are coordinates: {titles}")
    if len(chosen) < len(numeric):
        note(f"{name}: {titles} were taken as the coordinates; {key} chooses others")
    return chosen
