"""Reading snapshots, (times, sites), from a table of any layout or an array with any axes."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.labelled import Labelled
from paroed.names import folded, listed
from paroed.notes import Guess, note
from paroed.parallel import Team
from paroed.readers import axes, columns, long_table, units, words
from paroed.readers.cells import is_date, is_number
from paroed.readers.columns import Roles
from paroed.readers.gaps import note_likely_fills, without_fills
from paroed.readers.header import counts
from paroed.readers.opening import open_source
from paroed.readers.positions import in_units, named_coordinates, points_in
from paroed.readers.source import Source, as_list, quoted
from paroed.readers.stored import arranged, merged, stacked, taken
from paroed.readers.summaries import leave_out_summaries, refuse_unlabelled_end, summary_columns
from paroed.readers.table import InputTable
from paroed.readers.variable import Variable, dense, real

# A title that is a year or a date, such as 2020, X2020.01 or 20200131.
_DATE_TITLE = re.compile(r"X?(18|19|20|21)\d\d([._-]?[01]\d([._-]?[0-3]\d([._T]?\d\d){0,3})?)?")
# A title that is a numbered step, such as "t=0.5" or "run 3".
_STEP_TITLE = re.compile(
    r"(?i)(t|time|step|day|hour|week|month|year|snapshot|run|case|scenario)[ _=]?[\d.]+ ?\w{0,3}"
)


def read_snapshots(team: Team, source: Source) -> Labelled:
    """Return past fields, (count, sites), with NaN where a value is missing. Collective.

    With several variables they are (count, sites, variables).
    """
    if isinstance(source.content, Mapping) and not hasattr(source.content, "data_vars"):
        names = as_list(source.variable) or list(source.content)
        parts = [
            replace(
                source, key=f"{source.name} {name!r}", content=source.content[name], variable=None
            )
            for name in names
        ]
    elif isinstance(source.variable, str | None):
        names, parts = [], [source]
    else:
        names = list(source.variable)
        parts = [replace(source, variable=name) for name in names]
    if not parts or len(set(names)) < len(names):
        raise InputError(f"{source.name}: `variable` must list one or more variables, each once")
    found = [
        _read_variable(team, part, several=len(names) > 1 and part.variable is not None)
        for part in parts
    ]
    return found[0] if len(found) == 1 else _stack_variables(found, tuple(map(str, names)))


def _read_variable(team: Team, source: Source, several: bool) -> Labelled:
    """Read the snapshots of one source. `several` says that the user listed several variables."""
    wanted = [*as_list(source.site), *as_list(source.time), *as_list(source.value)]
    opened = open_source(team, source, [name for name in wanted if isinstance(name, str)])
    if isinstance(opened, Variable):
        snapshots = array_snapshots(source, opened)
    elif several:
        raise InputError(f"{source.name} is a table; list its columns as `value`, not `variable`")
    else:
        snapshots = table_snapshots(opened)
    # From Python each rank calls this on its own, and the search for fill values would make it read
    # the other ranks' parts too. So it is skipped there for large arrays and users' own types.
    content, small = source.content, math.prod(snapshots.values.shape) <= 1 << 25
    own = content is None or isinstance(content, bytes) or hasattr(content, "dims")
    if (
        not source.kind
        or type(content) is np.ndarray
        or hasattr(content, "iloc")
        or (own and small)
    ):
        note_likely_fills(team, source, snapshots.values)
    return snapshots


def array_snapshots(source: Source, variable: Variable) -> Labelled:
    """Put the time of an array first, and number its cells in C order."""
    source.refuse(["value"], "an array")
    values = without_fills(source, real(source, dense(source, variable.values)))
    times = axes.time_axes(source, variable) if len(values.shape) > 1 else [0]
    rest = [at for at in range(len(values.shape)) if at not in times]
    space = [at for at in rest if values.shape[at] > 1] or rest[-1:]
    if source.kind and source.content is not None and not variable.dimensions and len(rest) < 4:
        space = rest  # a bare array in Python keeps its shape
    if not 1 <= len(space) <= 3 or len(set(times)) < len(times):
        several = ""
        if len(space) > 3:
            several = f"; several may be the time: {source.hint('time = [...]')}"
        raise InputError(
            f"{source.name} must have an axis of time and 1 to 3 of space, not shape "
            f"{values.shape}{several}"
        )
    axes.note_other_axes(source, variable, times, space)
    values = merged(arranged(values, [*times, *space]), 0, len(times))
    cells, stamps = axes.describe(source, variable, space), axes.time_names(source, variable, times)
    values = merged(values, 1, 1 + len(space))
    return Labelled(values, cells.labels, cells.sites, source.name, stamps, cells.names)


def table_snapshots(table: InputTable) -> Labelled:
    """Read a table with a row for each time, for each site, or for each pair of them."""
    source = table.source
    leave_out_summaries(table)
    dates = dated_columns(table)
    if source.transpose or (source.transpose is None and source.value is None and dates):
        return by_site(table, dates)
    roles = columns.find_roles(table, True)
    if source.transpose is False:
        source.refuse(["site", "value"], "a table with a row for each time")
    elif keys := long_table.find_keys(table, roles):
        chosen = long_table.value_columns(table, roles, *keys)
        long = long_table.pivot(table, roles, *keys, chosen)
        return long if len(chosen) > 1 else replace(long, values=long.values[..., 0], variables=())
    elif not roles.times and source.time is None:
        _refuse_sites_as_times(table, roles)
    return by_time(table, roles)


def by_time(table: InputTable, roles: Roles) -> Labelled:
    """Read a table with a row for each time."""
    source = table.source
    declared_times = columns.positions(table, source.time)
    data = [at for at in roles.data if at not in declared_times]
    summaries = summary_columns(table, data)
    data = [at for at in data if at not in summaries]
    labels = sorted(at for at in [*roles.labels, *summaries] if at not in declared_times)
    columns.note_labels(table, labels, data)
    suspect_titles = words.SITE_FACTS | words.SUMMARIES - {"sd"} | {"minute", "doy", "record"}
    named = [at for at in data if words.plain(table.names[at]) in suspect_titles]
    columns.note_doubt(table, named, labels, "is not named like a site")
    if timed := [at for at in data if folded(table.names[at]) in words.TIME_COLUMNS]:
        note(
            f"{source.name}: column {table.shown(timed)} was taken as a site, since `ignore` "
            "lacks it"
        )
    _check_first_column(table, data, labels, timed=bool(declared_times or roles.times))
    values, unit = _in_one_unit(table, data)
    time_columns = (
        declared_times or roles.times or roles.counters[:1] or [at for at in labels[:1] if not at]
    )
    table.record("time", time_columns, long_table.time_basis(table, time_columns))
    columns.record_data(table, data, labels, unit)
    times = columns.joined(table, time_columns, " ") if time_columns else None
    if times is not None and source.skip_lines is None:
        table.team.on_root(lambda: refuse_unlabelled_end(table, times))
    header = np.array([table.names[at] for at in data], object)
    names = header if any(header) and not counts(list(header)) else None
    return Labelled(
        values, {"name": header} if any(header) else {}, None, source.name, times, names
    )


def by_site(table: InputTable, dates: Sequence[int]) -> Labelled:
    """Read a table with a row for each site. `dates` are the columns that are headed by one."""
    source, roles = table.source, columns.find_roles(table, False)
    source.refuse(["time", "value"], "a table with a row for each site")
    site = columns.positions(table, source.site)
    places = named_coordinates(table, roles.data)
    facts = words.SITE_FACTS | words.SUMMARIES | words.PER_SITE
    data = [at for at in roles.data if at not in (*site, *places)]
    if source.ignore is None:
        data = list(dates) or [at for at in data if words.plain(table.names[at]) not in facts]
    labels = sorted({*roles.labels, *roles.data}.difference(data, places))
    if source.transpose is None:
        hint = source.hint("transpose = false")
        note(
            Guess(
                f"{source.name} has times in its header, so each row was taken as a site; else "
                f"use {hint}"
            )
        )
    columns.note_labels(table, [at for at in labels if at not in site], data)
    values, unit = _in_one_unit(table, data)
    site = site or [at for at in [columns.name_column(table, labels, True)] if at is not None]
    key = long_table.key_of(table, site) if site else None
    if key and len(key.text) < len(key.code):
        long_table.refuse_mixed(table, [at for at in labels if at not in site])
        twice = [key.text[code] for code in np.flatnonzero(np.bincount(key.code) > 1)]
        raise InputError(
            f"{source.name} has several rows for {listed(twice)}; give each site one row, or list "
            f"the columns that tell them apart: {source.hint('site = [...]')}"
        )
    own = columns.label_columns(table, labels, site[0] if site else None)
    header = np.array([table.names[at] for at in data], object)
    table.record("names", site, table.basis(site, source.site, words.is_name_title))
    source.found("time", "the header", "guessed" if source.transpose is None else "declared")
    columns.record_data(table, data, labels, unit)
    return Labelled(
        arranged(values, [1, 0]),
        own,
        points_in(table, places),
        source.name,
        header if any(header) else None,
        key and np.array(key.text, object),
    )


def _in_one_unit(table: InputTable, data: Sequence[int]) -> tuple[Any, str | None]:
    """Return the columns of `data`, with lengths in the unit of the first, and name their units."""
    column_units = [table.unit(at) for at in data]
    target = (
        column_units[0]
        if all(units.factor(unit, column_units[0]) for unit in column_units)
        else None
    )
    values, unit = in_units(table, data, table.numbers(data, ["gaps"]), [target] * len(data))
    if target is None and all(column_units) and len({folded(str(one)) for one in column_units}) > 1:
        note(f"{table.source.name} has columns in {unit}, whose values were taken as they stand")
    return values, unit


def dated_columns(table: InputTable) -> list[int]:
    """List the columns that are headed by a time, if they show that each row is a site."""
    ignored = columns.positions(table, table.source.ignore)
    numeric = [at for at in range(len(table.names)) if at not in table.labelling]
    numeric = [at for at in numeric if at not in ignored]
    first = table.names[0]
    first_is_site = words.plain(first) in words.PLACES or words.is_identifier_title(first)
    first_is_text = 0 in table.labelling and not all(map(is_number, table.sample(0)))
    if table.is_dated(0) or words.is_time_title(first):
        return []
    sure = (is_date, lambda title: len(title) > 7 and _DATE_TITLE.fullmatch(title))
    # Years, months and steps could also be the names of sites.
    likely: tuple[Any, ...] = (_DATE_TITLE.fullmatch, lambda title: folded(title) in words.MONTHS)
    if words.plain(first) in words.PLACES and first_is_text:
        likely += (_STEP_TITLE.fullmatch, is_number)
    rows_may_be_sites = first_is_text or (first_is_site and folded(first) != "name")
    for test in sure + likely if rows_may_be_sites else sure:
        dates = [at for at in numeric if test(table.names[at])]
        if len(dates) > 1 and (2 * len(dates) > len(numeric) or test in sure):
            return dates
    return []


def _check_first_column(table: InputTable, data: list[int], labels: list[int], timed: bool) -> None:
    """Warn, or refuse the table, if the first data column may be the time or a part of it."""
    if len(data) < 2 or table.source.ignore is not None:
        return
    first, values = data[0], table.sample_numbers(data[0])
    evenly = columns.rises_evenly(table, first)
    if evenly and len(values) > 4 and not timed and not columns.rises_evenly(table, data[1]):
        numeric = [at for at in labels if at not in table.labelling]
        keep, drop = (f"ignore = {quoted(table.keys(numeric + more))}" for more in ([], [first]))
        raise InputError(
            f"{table.source.name}: column {table.shown([first])} rises in even steps, so it may be "
            f"the time; if it is, use {table.source.hint(drop)}, and if it is a site, {keep}"
        )
    if evenly or (not timed and len(values) > 6 and (np.diff(values) > 0).all()):
        columns.note_doubt(table, [first], labels, "rises all the way, as a time does")
    plain = words.plain(table.names[first])
    titled = plain in words.CALENDAR or words.is_label_title(plain)
    if titled and len(plain) > 1 and columns.is_whole(values):
        columns.note_doubt(table, [first], labels, "is named like a label")


def _refuse_sites_as_times(table: InputTable, roles: Roles) -> None:
    """Refuse a table without times whose rows are titled as sites, or have positions."""
    source = table.source
    titles = {at: words.plain(table.names[at]).split() for at in roles.names}
    named = [at for at, title in titles.items() if not words.PLACES.isdisjoint(title)]
    named = [at for at in named if titles[at] != ["obs"]]
    places = named_coordinates(table, roles.data)
    worded = 0 in (*roles.names, *roles.others) and not any(map(is_number, table.sample(0)))
    worded = worded and not all(_STEP_TITLE.fullmatch(cell) for cell in table.sample(0))
    header = [table.names[at] for at in roles.data]
    stepped = all(map(_STEP_TITLE.fullmatch, header)) or (
        all(map(str.isdecimal, header)) and len(set(np.diff(list(map(int, header))))) == 1
    )
    position_columns = places if len(roles.data) > len(places) + 1 else []
    names_beside_steps = [0] if worded and stepped and not counts(header) else []
    if signs := named or position_columns or names_beside_steps:
        raise InputError(
            f"{source.name} has no column of times, and {table.shown(signs)} suggests a row for "
            f"each site; say which: {source.hint('transpose = true')}, or false for a row a time"
        )
    if worded and (not any(header) or counts(header) or len(header) > len(table.sample(0))):
        hint = source.hint("transpose = true")
        note(
            Guess(f"{source.name}: each named row was taken as a time; if it is a site, use {hint}")
        )


def _stack_variables(found: Sequence[Labelled], variables: tuple[str, ...]) -> Labelled:
    """Join the variables that one sensor reads. They must share their sites and times."""
    first, parts = found[0], []
    for name, other in zip(variables, found, strict=True):
        values = other.values
        for axis, key in enumerate(("row_names", "column_names")):
            ours, theirs = getattr(first, key), getattr(other, key)
            if values is not None and ours is not None and theirs is not None:
                values = _reorder_like(values, axis, list(ours[:]), list(theirs[:]))
        ends = np.unique(np.linspace(0, first.values.shape[1] - 1, 5).astype(int))
        same = values is not None and values.shape == first.values.shape and not other.variables
        if same and first.sites and other.sites and first.column_names is None:
            same = np.array_equal(first.sites.at(ends), other.sites.at(ends), equal_nan=True)
        if not same:
            raise InputError(
                f"{variables[0]!r} and {name!r} of {first.name} do not have the same times and "
                "sites "
                f"(shapes {first.values.shape} and {other.values.shape}); put them on one grid"
            )
        parts.append(values)
    return replace(first, values=stacked(parts), variables=variables)


def _reorder_like(values: Any, axis: int, ours: list[str], theirs: list[str]) -> Any:
    """Reorder an `axis` from the names `theirs` to `ours`, or return None if the names differ."""
    if ours == theirs:
        return values
    place = {name: at for at, name in enumerate(theirs)}
    if len(place) < len(theirs) or sorted(ours) != sorted(theirs):
        return None
    return taken(values, [place[name] for name in ours], axis)
