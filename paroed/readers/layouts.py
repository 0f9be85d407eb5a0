"""Reading lists of sites, by number or by name, and the readings taken at sites."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.labelled import Labelled, Readings
from paroed.names import folded, listed
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers import axes, columns, long_table, snapshots, words
from paroed.readers.cells import is_gap, is_number, number
from paroed.readers.frame_table import spelled
from paroed.readers.gaps import note_likely_fills, without_fills
from paroed.readers.matrix import as_vector
from paroed.readers.opening import open_source
from paroed.readers.source import Source, as_list
from paroed.readers.summaries import leave_out_summaries
from paroed.readers.table import InputTable
from paroed.readers.variable import Variable, dense

_TITLES = ("site", "station", "name")


def read_sites(source: Source) -> Labelled:
    """Return a list of sites in the file's order: numbers where it has them, and else names.

    `row_names` has the names, also where they stand beside numbers. Sites may repeat.
    """
    source.refuse(["transpose", "time", "value"], "a list of sites")
    table = open_source(Team(), source, _expected_titles(source), listing=True)
    if isinstance(table, Variable):
        values = np.asarray(as_vector(source, table.values)[:])
        names = values.astype(object) if values.dtype.kind in "OU" else None
        return Labelled(
            _as_site_numbers(source, values) if names is None else names,
            name=source.name,
            row_names=names,
        )
    if not any(table.names) and len(table.names) > 1 and len(table.sample(0)) == 1:
        sites = _numbers_or_names(source, table.texts(range(len(table.names)))[0], table.decimal)
        return Labelled(sites, name=source.name, row_names=_names_if_text(sites))
    found = _site_columns(table, None)
    if found is None and len(table.names) == 1:
        found = [0], None
    if found is None:
        table.position("site")
    assert found is not None
    sites, names = _sites(table, *found)
    if table.find("order") is not None and table.find("gain_if_added") is not None:
        chosen = [not is_gap(cell) for cell in table.text(table.position("order"))[:]]  # worth.csv
        sites, names = sites[chosen], None if names is None else names[chosen]
    return Labelled(sites, name=source.name, row_names=names)


def read_types(source: Source) -> list[str] | None:
    """Return the column `type` of a list of sites, with a name for each that `read_sites` gives."""
    table = open_source(Team(), source, [*_expected_titles(source), "type"], listing=True)
    if isinstance(table, Variable) or (at := table.find("type")) is None:
        return None
    types = [str(cell) for cell in table.text(at)[:]]
    if table.find("order") is not None and table.find("gain_if_added") is not None:  # worth.csv
        orders = table.text(table.position("order"))[:]
        types = [name for name, order in zip(types, orders, strict=True) if not is_gap(order)]
    return types


def read_measurements(
    source: Source, known: Collection[str] = (), names: Any = None, rows: int = 1
) -> Readings:
    """Return readings of one time or of many, from a table of any shape or an array.

    Columns named as in `known` describe the sites, so selected.csv may serve as a form. `names`
    are those of the model's sites, if it has any, and `rows` the readings that a site gives.
    """
    opened = open_source(Team(), source, _expected_titles(source))
    ours = set() if names is None else {folded(str(name)) for name in names[:]}
    if isinstance(opened, Variable):
        readings = _array_readings(source, opened)
    else:
        readings = _table_readings(opened, {folded(title) for title in known}, ours, rows)
    note_likely_fills(Team(), source, readings.values.reshape(-1, 1, readings.values.shape[2]))
    return readings


def sites_of_rows(table: InputTable, ours: set[str]) -> np.ndarray | None:
    """Return the site that each row of readings names, if any. `ours` are the folded names."""
    found = _site_columns(table, ours)
    return None if found is None else np.asarray(_sites(table, *found)[0])


def _expected_titles(source: Source) -> list[str]:
    given = [*as_list(source.site), *as_list(source.column)]
    return [*_TITLES, *(title for title in given if isinstance(title, str))]


def _site_columns(table: InputTable, ours: set[str] | None) -> tuple[list[int], int | None] | None:
    """Return the columns that identify the sites, and a further column of names if there is one.

    `ours` holds the folded names of the model's sites for a table of readings, and is None for a
    list of sites. The result is None if no column identifies the sites.
    """
    source = table.source
    labels = columns.find_roles(table, False).labels
    chosen = columns.positions(table, source.column if source.site is None else source.site)
    if chosen:
        return chosen, None
    if not any(table.names):
        many = ours is None and len(table.names) > 1 and 0 not in table.labelling
        return None if many or table.is_dated(0) else ([0], None)
    labels = [at for at in labels if not table.is_dated(at)]
    matching = [at for at in labels if ours and set(map(folded, table.sample(at))) <= ours]
    if (site := table.find("site")) is not None:
        named = [at for at in matching or labels if at != site]
        titled = [at for at in named if at in matching or words.is_name_title(table.names[at])]
        return [site], columns.name_column(table, titled)
    if ours is not None:  # a table of readings may have a column for each site instead
        labels = [at for at in labels if at in table.labelling or table.names[at]]
        unnamed = [at for at in labels if not words.is_name_title(table.names[at])]
        if any(folded(title) in ours for title in table.names):
            labels = [
                at for at in labels if at not in unnamed and folded(table.names[at]) not in ours
            ]
            matching = []
    at = columns.name_column(table, matching or labels, True)
    return None if at is None else ([at], None)


def _sites(table: InputTable, chosen: Sequence[int], beside: int | None) -> tuple[Any, Any]:
    """Return each row's site, and its name if it has one."""
    cells, title = columns.joined(table, chosen)[:], table.names[chosen[0]]
    option = table.source.site if table.source.column is None else table.source.column
    table.record("names", chosen, table.basis(chosen, option, words.is_name_title))
    named = len(chosen) > 1 or words.is_name_title(title)
    named &= folded(title) not in ("site", "index") and table.source.column is None
    sites = cells if named else _numbers_or_names(table.source, cells, table.decimal)
    if "" in cells:
        raise InputError(f"{table.source.name} has no site in row {list(cells).index('')}, from 0")
    return sites, _names_if_text(sites) if beside is None else table.text(beside)[:]


def _numbers_or_names(source: Source, cells: Any, decimal: str | None = None) -> np.ndarray:
    """Return cells as site numbers if all are numbers, or else as names. 007 is a name."""
    if all(is_number(cell) and not (cell[0] == "0" and cell[1:2].isdigit()) for cell in cells):
        return _as_site_numbers(source, np.array([number(cell, decimal) for cell in cells], float))
    return np.array(cells, object)


def _as_site_numbers(source: Source, values: np.ndarray) -> np.ndarray:
    """Return `values` as integers, refusing any that cannot be the number of a site."""
    if values.dtype == bool:
        raise InputError(f"{source.name} must list site numbers, not true or false")
    if len(bad := values[~((values >= 0) & (values < 2**62) & (values == np.floor(values)))]):
        raise InputError(f"{source.name} names site {bad[0]:g}, but sites are counted from 0")
    return values.astype(np.int64)


def _names_if_text(sites: np.ndarray) -> np.ndarray | None:
    return sites if sites.dtype == object else None


def _array_readings(source: Source, variable: Variable) -> Readings:
    """Return the readings in a labelled array, or in a plain one with the sites in column 0."""
    values = dense(source, variable.values)
    if not variable.coordinates:
        source.refuse(["transpose", "site", "time", "value"], "a bare array of readings")
        table = checks.real(source.name, checks.array(source.name, values, [2])[:])
        if table.shape[1] < 2:
            raise InputError(f"{source.name} has no column of readings beside the sites")
        readings = np.asarray(without_fills(source, table[:, 1:]))
        return Readings(source.name, _as_site_numbers(source, table[:, 0]), readings[None])
    if len(values.shape) == 1:
        cells = axes.describe(source, variable, [0])
        row = np.asarray(without_fills(source, values))[None]
        return _readings_from_wide(
            source, Labelled(row, cells.labels, column_names=cells.names), set()
        )
    return _readings_from_wide(source, snapshots.array_snapshots(source, variable), set())


def _table_readings(table: InputTable, known: set[str], ours: set[str], rows: int) -> Readings:
    """Return the readings in a table with a row per time, per site, or per site and time."""
    source = table.source
    leave_out_summaries(table, named_rows=False)
    found = _site_columns(table, ours)
    if found is None:
        source.refuse(["value"], "a table without a column of sites")
        wide = snapshots.by_time(table, columns.find_roles(table, True))
        if wide.column_names is None and not wide.labels:
            raise InputError(f"{source.name} needs a `site` column, or sites' names in its header")
        return _readings_from_wide(source, wide, ours)
    roles, site = columns.find_roles(table, False), found[0]
    timed = columns.find_roles(table, True)
    time_columns = [
        at for at in timed.times if at in table.labelling or words.is_time_title(table.names[at])
    ]
    if len(set(table.sample(site[0]))) == len(table.sample(site[0])) or not any(table.names):
        time_columns = [
            at
            for at in time_columns
            if at in table.labelling or folded(table.names[at]) in words.TIME_COLUMNS
        ]
    elif time_columns or timed.times:
        time_columns = timed.times
    time_columns = columns.positions(table, source.time) or [
        at for at in time_columns if folded(table.names[at]) not in known
    ]
    numeric = roles.data if any(table.names) else range(len(table.names))
    data = [
        at
        for at in numeric
        if at not in (*site, *time_columns) and folded(table.names[at]) not in known
    ]
    data = columns.positions(table, source.value) or data
    if not data:
        rest = [name for at, name in enumerate(table.names) if at not in site]
        raise InputError(
            f"{source.name} has no column of readings"
            + (
                f": the others ({listed(rest)}) are text, or are named as in selected.csv; give "
                "the "
                "readings a name of their own"
                if any(rest)
                else " beside the sites"
            )
        )
    assigned = {*site, *time_columns, *data, found[1]}
    others = [
        at for at in roles.labels if at not in assigned and folded(table.names[at]) not in known
    ]
    dates = [at for at in snapshots.dated_columns(table) if at in data]
    times_in_header = source.transpose or (
        source.transpose is None and dates and len(dates) != rows
    )
    if times_in_header and dates:
        others, data = sorted({*others, *data}.difference(dates)), dates
    columns.note_labels(table, others, data)
    values, (sites, names) = table.numbers(data, ["gaps"])[:], _sites(table, *found)
    table.record("time", time_columns, long_table.time_basis(table, time_columns))
    columns.record_data(table, data, others)
    if times_in_header:
        times = np.array([table.title(at) for at in data], object)
        return Readings(source.name, sites, values.T[:, :, None], times, names)
    if not time_columns or len((when := long_table.times_of(table, time_columns)).text) == 1:
        return Readings(source.name, sites, values[None], None, names)
    where = long_table.key_of(table, site)
    if len(where.text) == len(where.code):  # one reading per site, perhaps at different times
        note(
            f"{source.name} has one row a site, so they were taken as one time, whatever "
            f"{table.shown(time_columns)} says"
        )
        return Readings(source.name, sites, values[None], None, names)
    times, values = long_table.arrange(table, values, where, when)
    first = where.first
    return Readings(
        source.name, sites[first], values, times, None if names is None else names[first]
    )


def _readings_from_wide(source: Source, wide: Labelled, ours: set[str]) -> Readings:
    """Return the readings in a table that has a row for each time and a column for each site."""
    titles = wide.column_names
    if titles is None:
        titles = next((wide.labels[key] for key in wide.labels if words.is_name_title(key)), None)
    if titles is None:
        raise InputError(f"{source.name} does not name or number the sites of its readings")
    cells = np.array([spelled(cell) for cell in titles[:]], object)
    sites = cells if set(map(folded, cells)) <= ours else _numbers_or_names(source, cells)
    values = checks.real(source.name, wide.values[:])[:, :, None]
    times = None if wide.row_names is None else np.asarray(wide.row_names[:])
    if times is None and len(values) > 1:
        times = np.array([str(at) for at in range(len(values))], object)
    return Readings(source.name, sites, values, times, _names_if_text(sites))
