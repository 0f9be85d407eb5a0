"""The columns of coordinates that stand beside a table's data."""

import re
from collections.abc import Sequence

from paroed.errors import InputError
from paroed.geometry import Points
from paroed.names import folded
from paroed.readers import words
from paroed.readers.source import quoted
from paroed.readers.table import Table

_TERM = re.compile(r"(?i)[^a-z]*([vad]?[xyzt][^a-z]*)+|(i|\(i)?(ntercept|const|constant|one)\)?|1")


def named_coordinates(table: Table, among: Sequence[int]) -> list[int]:
    """Return the columns that are named as a pair of coordinates, with z if there is one."""
    axes: dict[str | None, list[int]] = {}
    for at in among:
        axes.setdefault(words.axis_of(table.names[at]), []).append(at)
    for pair, more in ((("x", "y"), ("z",)), (("longitude", "latitude"), ())):
        if all(len(axes.get(axis, ())) == 1 for axis in pair):
            return [axes[axis][0] for axis in (*pair, *more) if axis in axes]
    return []


def coordinates_beside(table: Table, data: Sequence[int]) -> list[int]:
    """Return the columns among a matrix's `data` that give its sites' positions.

    x and y may as well be unknowns, or the terms of a regression.
    """
    found = named_coordinates(table, data) if table.source.ignore is None else []
    rest = [at for at in data if at not in found]
    if not found or not rest:
        return []
    if [folded(table.names[at]) for at in found[:2]] != ["x", "y"]:
        return found
    if any(_TERM.fullmatch(table.names[at]) for at in rest) or _has_ones(
        table, rest[:1] + rest[-1:]
    ):
        return []
    if len(rest) == 1 or rest[0] < found[0] < rest[-1]:
        numeric = [at for at in range(len(table.names)) if at not in (*data, *table.labelling)]
        keep, drop = (f"ignore = {quoted(table.keys(numeric + more))}" for more in ([], found))
        raise InputError(
            f"{table.source.name}: {table.shown(found)} may be unknowns or the sites' positions; "
            f"use {table.source.hint(keep)} if they are unknowns, or else {drop}"
        )
    return found


def points_in(table: Table, columns: Sequence[int]) -> Points | None:
    """Return the positions in some columns, if there are any."""
    names = [table.names[at] for at in columns]
    return Points(table.numbers(columns), names if all(names) else ()) if columns else None


def _has_ones(table: Table, columns: Sequence[int]) -> bool:
    return any((table.sample_numbers(at) == 1).all() for at in columns)
