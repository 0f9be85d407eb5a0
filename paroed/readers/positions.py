"""Finding the columns of coordinates in a table, and converting them to one unit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Points
from paroed.geometry.roles import roles_of
from paroed.names import folded
from paroed.notes import Guess, note
from paroed.readers import units, words
from paroed.readers.source import quoted
from paroed.readers.stored import Stored
from paroed.readers.table import InputTable
from paroed.record import Basis

# Titles of regression terms, such as "xy", "x^2", "intercept" or "1".
_REGRESSION_TERM = re.compile(
    r"(?i)[^a-z]*([vad]?[xyzt][^a-z]*)+|(i|\(i)?(ntercept|const|constant|one)\)?|1"
)


def named_coordinates(table: InputTable, among: Sequence[int]) -> list[int]:
    """Return the columns that are named as a pair of coordinates, with z if there is one."""
    axes: dict[str | None, list[int]] = {}
    for at in among:
        axes.setdefault(words.axis_of(table.names[at]), []).append(at)
    for pair, more in ((("x", "y"), ("z",)), (("longitude", "latitude"), ())):
        if all(len(axes.get(axis, ())) == 1 for axis in pair):
            return [axes[axis][0] for axis in (*pair, *more) if axis in axes]
    return []


def coordinates_beside(table: InputTable, data: Sequence[int]) -> list[int]:
    """Return the columns among a matrix's `data` that give its sites' positions.

    Columns titled x and y could also be unknowns or the terms of a regression. They are not taken
    as positions beside other such terms, and an ambiguous table is refused.
    """
    found = named_coordinates(table, data) if table.source.ignore is None else []
    rest = [at for at in data if at not in found]
    if not found or not rest:
        return []
    if [folded(table.names[at]) for at in found[:2]] != ["x", "y"]:
        return found
    if any(_REGRESSION_TERM.fullmatch(table.names[at]) for at in rest) or _has_column_of_ones(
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


def points_in(table: InputTable, columns: Sequence[int], gaps: bool = False) -> Points | None:
    """Return the positions in columns that `named_coordinates` found, or None without any."""
    if len(columns) == 3:
        note(
            Guess(
                f"{table.source.name}: column {table.shown(columns[2:])} was taken as a third "
                "axis; sites.file with sites.columns gives other positions"
            )
        )
    basis: Basis = "guessed" if len(columns) == 3 else "recognised"
    return placed(table, columns, basis, gaps) if columns else None


def placed(
    table: InputTable,
    columns: Sequence[int],
    basis: Basis,
    gaps: bool = False,
    geographic: bool = False,
) -> Points:
    """Return the positions in some columns, with their roles, in degrees or in one length unit."""
    names = [table.names[at] for at in columns]
    roles = _axis_roles(names)
    column_units = [table.unit(at) for at in columns]
    angles = [geographic or role in ("longitude", "latitude") for role in roles]
    length = next((unit for unit in column_units if units.factor(unit, "m")), None)
    targets = [
        "degrees" if units.factor(unit, "degrees") and angle else length
        for unit, angle in zip(column_units, angles, strict=True)
    ]
    values, unit = in_units(
        table, columns, table.numbers(columns, ["gaps"] if gaps else []), targets
    )
    table.record("positions", columns, basis, unit)
    names = list(map(units.retitled, names, targets))
    return Points(values, names if all(names) else (), roles=roles, crs=table.crs, unit=length)


def in_units(
    table: InputTable, columns: Sequence[int], values: Any, targets: Sequence[str | None]
) -> tuple[Any, str | None]:
    """Convert each column of `values` to its unit in `targets` where possible, with a warning.

    Return the values, (rows, columns), and a description of their units.
    """
    old_units = [table.unit(at) for at in columns]
    factors = list(map(units.factor, old_units, targets))
    new_units = [
        new if by else old for old, new, by in zip(old_units, targets, factors, strict=True)
    ]
    if changed := [place for place, by in enumerate(factors) if by not in (None, 1.0)]:
        old, new = (
            units.spoken([each[place] for place in changed]) for each in (old_units, new_units)
        )
        shown = table.shown([columns[place] for place in changed])
        note(f"{table.source.name}: column {shown} was converted from {old} to {new}")
        scale, raw = np.array([by or 1.0 for by in factors]), values
        values = Stored(raw.shape, lambda spans: raw[spans] * scale[spans[1]])
    return values, units.spoken(new_units)


def _axis_roles(names: Sequence[str]) -> Sequence[str]:
    """Return the role of each axis, such as "x" or "latitude", judged by its name."""
    found = [words.axis_of(name) or "z" for name in names]
    paired = {"x", "y"} <= set(found) or {"longitude", "latitude"} <= set(found)
    return found if paired and len(set(found)) == len(found) else roles_of(names)


def _has_column_of_ones(table: InputTable, columns: Sequence[int]) -> bool:
    return any((table.sample_numbers(at) == 1).all() for at in columns)
