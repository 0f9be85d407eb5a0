"""Readings from a table that says where each was taken."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Points
from paroed.labelled import Readings
from paroed.names import folded
from paroed.notes import collect_notes, note
from paroed.parallel import Team
from paroed.readers import columns
from paroed.readers.layouts import read_measurements, sites_of_rows
from paroed.readers.opening import open_source
from paroed.readers.source import Source
from paroed.readers.summaries import leave_out_summaries
from paroed.readers.survey import coordinate_columns, numeric_columns
from paroed.readers.table import InputTable


def read_located(
    source: Source, known: Collection[str], names: Any, axes: Sequence[str], numeric: Sequence[str]
) -> Readings:
    """Return readings as `read_measurements` does, with their `points` if the table has `axes`.

    The points carry the columns `numeric`. The readings' `sites` are None if the table names no
    sites, or if it puts one site in several places.
    """
    ours = set() if names is None else {folded(str(name)) for name in names[:]}
    with collect_notes():  # The same warnings are issued again when the values are read.
        table = open_source(Team(), source, ["site", "station", "name", *axes])
        if not isinstance(table, InputTable) or ours.intersection(map(folded, axes)):
            where = None
        elif where := coordinate_columns(table, axes):
            leave_out_summaries(table, named_rows=False)
            positions = np.asarray(table.numbers(where, ["gaps"])[:])
    if not isinstance(table, InputTable) or not where or np.isnan(positions).all():
        return read_measurements(source, known, names)
    known = {*known, "site", *(table.names[at] for at in where)}
    data = {folded(table.names[at]) for at in columns.find_roles(table, False).data}
    if not data - set(map(folded, [*known, *numeric])):  # A covariate must be the reading.
        numeric = [title for title in numeric if title in known]
    known |= set(numeric)
    extras = numeric_columns(table, numeric)

    def with_points(readings: Readings, keys: Any) -> Readings:
        first = {key: row for row, key in reversed(list(enumerate(keys.tolist())))}
        one_row_each = len(readings.sites) == len(keys)
        rows = np.arange(len(keys)) if one_row_each else [first[key] for key in readings.sites]
        own = {title: values[rows] for title, values in extras.items()}
        return replace(readings, points=Points(positions[rows], axes, own))

    named = None
    with suppress(InputError, KeyError), collect_notes() as notes:
        keys = sites_of_rows(table, ours)
        if keys is not None and _stay_in_place(keys, positions):
            named = with_points(read_measurements(source, known, names), keys)
    if named is not None:
        for message in notes:
            note(message)
        return named
    if len(gaps := np.flatnonzero(np.isnan(positions).any(axis=1))):
        raise InputError(f"{source.name} has no position in row {gaps[0]}, counted from 0")
    key = where * 2 if len(where) == 1 else where  # A lone column would be read as site numbers.
    placed = read_measurements(replace(source, site=key), known, names)
    placed = with_points(placed, np.asarray(columns.joined(table, key)[:]))
    return replace(placed, sites=None, site_names=None)


def has_positions(source: Source, axes: Sequence[str]) -> bool:
    """Tell whether a source is a table with columns for the `axes`."""
    with suppress(InputError), collect_notes():
        table = open_source(Team(), source, ["site", "station", "name", *axes])
        return isinstance(table, InputTable) and coordinate_columns(table, axes) is not None
    return False


def _stay_in_place(keys: np.ndarray, positions: np.ndarray) -> bool:
    """Tell whether all the rows of each site have one position."""
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.array_equal(positions[first][which], positions, equal_nan=True)
