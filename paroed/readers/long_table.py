"""A long table, with a row for each site and time, turned into (times, sites, values)."""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.labelled import Labelled
from paroed.names import as_typed, folded, listed, note_respelled, unused_name
from paroed.notes import Guess, note
from paroed.parallel import memory
from paroed.readers import columns, units, words
from paroed.readers.cells import is_number
from paroed.readers.columns import Roles
from paroed.readers.positions import named_coordinates, points_in
from paroed.readers.source import quoted
from paroed.readers.stored import slabs
from paroed.readers.table import InputTable
from paroed.record import Basis

# Titles of a column that says which quantity, or which unit, a row's value has.
_QUANTITY = re.compile(
    r"(param|parameter|variable|pollutant|species|quantity|unit|element)s?( .*)?"
)
_BOOKKEEPING_DATE = re.compile(r"(?i)chang|updat|modif|creat|load|install")  # dates of bookkeeping
# With more numeric columns than this, a repeating name is more likely a class of snapshots than a
# site, unless its title says otherwise.
_FEW_VALUES = 4
_REPEATING = 0.75  # a column repeats if it has at most this many distinct cells per row


@dataclass(frozen=True)
class RowKey:
    """The distinct values of some `columns`, numbered in order of first appearance.

    `code` is the number of each row's value, (rows,). For each distinct value, `first` is the first
    row that has it and `text` is its spelling.
    """

    columns: Sequence[int]
    code: Ints
    first: Ints
    text: list[str]

    @property
    def repeats(self) -> bool:
        """Whether many rows share their cells with others."""
        return len(self.text) <= _REPEATING * len(self.code)


def key_of(table: InputTable, chosen: Sequence[int], between: str = "-") -> RowKey:
    """Number the distinct cells of some columns in order of first appearance. Collective."""
    cells = columns.joined(table, chosen, between)
    memory.require(table.team, 24.0 * len(cells), f"reading {table.source.name}")

    def number_them() -> RowKey:
        seen: dict[str, int] = {}
        code = np.empty(len(cells), int)
        for rows in slabs(len(cells), 64):
            code[rows] = [seen.setdefault(cell, len(seen)) for cell in cells[rows]]
        return RowKey(chosen, code, np.unique(code, return_index=True)[1], list(seen))

    return table.team.on_root(number_them)


def _merge_equivalent(key: RowKey, form: Callable[[str], Hashable]) -> RowKey:
    """Give one code to all texts that `form` maps to the same value."""
    seen: dict[Hashable, int] = {}
    code = np.array([seen.setdefault(form(text), len(seen)) for text in key.text], int)
    kept = np.unique(code, return_index=True)[1]
    return RowKey(key.columns, code[key.code], key.first[kept], [key.text[at] for at in kept])


def _parse_time(text: str) -> Hashable:
    """Return a value that is equal for all spellings of one time.

    For example, 12:00+01:00 equals 11:00Z, and 3600.0 equals 3600.
    """
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return re.sub(r"(?<!\d)(?<!:\d\d\.)0+(?=\d)", "", folded(text))


def times_of(table: InputTable, chosen: Sequence[int]) -> RowKey:
    """Number the times in some columns, however each is spelled. Collective."""
    return _merge_equivalent(key_of(table, chosen, " "), _parse_time)


def time_basis(table: InputTable, chosen: Sequence[int]) -> Basis:
    """Tell on what grounds some columns were taken as the time."""
    undated = [at for at in chosen if not table.is_dated(at)]
    return table.basis(undated, table.source.time, words.is_time_title)


def find_keys(table: InputTable, roles: Roles) -> tuple[RowKey, RowKey] | None:
    """Return the site and the time of each row, or None if the table is not a long table.

    Each column, or group of columns, that may identify the site is tried. The one with the fewest
    repeated pairs of site and time is chosen.
    """
    source = table.source
    site, time = columns.positions(table, source.site), columns.positions(table, source.time)
    declared = bool(site) or source.value is not None
    titled = [[at] for at in roles.names]
    parts = [at for at in roles.names if not _QUANTITY.fullmatch(words.plain(table.names[at]))]
    if len(parts) > 1:  # such as a state, a county and a number
        titled.append(parts)
    titled += filter(None, [named_coordinates(table, roles.data)])
    untitled = [[at] for at in roles.others if at in table.labelling]
    numbered = [[at] for at in roles.data[:-1][:3] if _has_repeating_integers(table, at)]
    candidates = [site] if site else [*titled, *untitled, *numbered]
    if not candidates and not declared:
        return None
    time_columns = [
        at for at in roles.times if at not in site and not _BOOKKEEPING_DATE.search(table.names[at])
    ]
    times = _time_key(table, time or time_columns, roles)
    found = []
    for chosen in candidates:
        titled_as_place = not words.PLACES.isdisjoint(words.plain(table.names[chosen[0]]).split())
        sure = declared or (
            chosen in titled and (titled_as_place or len(roles.data) <= _FEW_VALUES)
        )
        if sure or (times and times.repeats):
            sites = key_of(table, chosen)
            if site or (len(sites.text) > 1 and sites.repeats):
                found.append((sites, sure, _count_duplicates(sites, times) if times else 0))
    plausible = [item for item in found if item[1] or item[2] <= 0.01 * len(item[0].code)]
    if not plausible and not declared:
        return None
    if not plausible or times is None:
        option = "time = ..." if plausible else "site = ..."
        raise InputError(
            f"{source.name} looks like a long table, but no column shows the "
            f"{'time' if plausible else 'site'} of each row; name it: {source.hint(option)}. "
            "If each column is a site, use transpose = false"
        )

    def demerit(item: tuple[RowKey, bool, int]) -> tuple[int, bool, int, bool, bool]:
        key, sure, clashes = item
        return clashes, not sure, len(key.text), len(key.columns) > 1, _is_numeric(table, key)

    return min(plausible, key=demerit)[0], times


def value_columns(table: InputTable, roles: Roles, sites: RowKey, times: RowKey) -> list[int]:
    """Choose the columns of a long table that hold the values."""
    source = table.source
    if source.value is not None:
        return columns.positions(table, source.value)
    keys = {*sites.columns, *times.columns, *named_coordinates(table, roles.data)}
    rest = [at for at in roles.data if at not in keys]
    rest = [at for at in rest if words.plain(table.names[at]) not in words.SITE_FACTS] or rest
    named = [at for at in rest if words.plain(table.names[at]) in words.VALUES]
    if len(chosen := named if len(named) == 1 else rest) != 1:
        site = _option_value(table, sites.columns)
        option = f"site = {site}, value = {_option_value(table, rest[:1] or [0])}"
        raise InputError(
            f"{source.name} looks like a long table, since {table.shown(sites.columns)} repeats, "
            f"but has {len(rest)} columns of values ({table.shown(rest)}); choose one or list "
            f"several: {source.hint(option)}. If each column is a site, use transpose = false"
        )
    if source.site is None:
        options = zip(
            ("site", "time", "value"), (sites.columns, times.columns, chosen), strict=True
        )
        hint = source.hint(
            ", ".join(f"{name} = {_option_value(table, at)}" for name, at in options)
        )
        note(
            Guess(
                f"{source.name} was read as a long table, with sites in "
                f"{table.shown(sites.columns)}"
                f", times in {table.shown(times.columns)} and values in {table.shown(chosen)}; "
                f"to confirm that or choose others, use {hint}"
            )
        )
    return chosen


def arrange(
    table: InputTable, numbers: Any, sites: RowKey, times: RowKey
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times in order, and the rows' `numbers` as (times, sites, values). Collective."""
    source, team = table.source, table.team
    for key in (sites, times):
        if "" in key.text:
            raise InputError(
                f"{source.name} has no {table.shown(key.columns)} in row "
                f"{key.first[key.text.index('')]} of its data (counted from 0)"
            )
    size = numbers.shape[1] * (16.0 * len(times.text) * len(sites.text) + 64 * len(sites.code))
    memory.require(team, size, f"reading {source.name}")
    order = _time_order(times.text)
    values = team.on_root(lambda: _scatter_values(table, numbers[:], sites, times)[order])
    return np.array(times.text, object)[order], values


def pivot(
    table: InputTable, roles: Roles, sites: RowKey, times: RowKey, chosen: Sequence[int]
) -> Labelled:
    """Return the `chosen` columns as (times, sites, values), with what is known of each site."""
    source = table.source
    others = {*roles.labels, *roles.data, *sites.columns}.difference(chosen, times.columns)
    sites = _merge_spellings(table, sites, times)
    refuse_mixed(table, sorted(others.difference(sites.columns)))
    if len(sites.text) > 1 and len(times.text) > 0.9 * len(times.code):
        raise InputError(
            f"the sites of {source.name} are hardly ever measured at the same time, so nothing "
            f"shows how they vary together; round {table.shown(times.columns)} to common steps"
        )
    if (filled := len(sites.code) / (len(times.text) * len(sites.text))) < 0.5:
        note(f"{source.name} has a row for only {filled:.0%} of its pairs of a site and a time")
    stamps, values = arrange(table, table.numbers(chosen, ["gaps"]), sites, times)
    names = np.array(sites.text, object)
    attributes = _site_attributes(table, sites, sorted(others))
    places = named_coordinates(table, [at for at in attributes if at not in table.labelling])
    points = points_in(table, places, gaps=True)
    if points is not None:
        every = points.coordinates
        coordinates = table.team.on_root(lambda: np.asarray(every[:])[sites.first])
        points = (
            replace(points, coordinates=coordinates) if np.isfinite(coordinates).all() else None
        )
    has_points = points is not None
    table.record(
        "names", sites.columns, table.basis(sites.columns, source.site, words.is_name_title)
    )
    table.record("time", times.columns, time_basis(table, times.columns))
    columns.record_data(table, chosen, sorted(others), units.spoken(list(map(table.unit, chosen))))
    labels = (
        {}
        if len(sites.columns) == 1 or (has_points and set(places) == set(sites.columns))
        else {"name": names}
    )
    for at in sorted(attributes, key=lambda at: at not in sites.columns):
        if not has_points or at not in places:
            labels[unused_name(table.names[at] or "name", labels)] = attributes[at]
    return Labelled(
        values,
        labels,
        points,
        source.name,
        stamps,
        None if set(places) == set(sites.columns) else names,
        variables=tuple(table.title(at) for at in chosen),
    )


def _time_key(table: InputTable, chosen: Sequence[int], roles: Roles) -> RowKey | None:
    """Return the time of each row. Without a column of times, use a counter that repeats."""
    if chosen:
        return times_of(table, chosen)
    counted = [at for at in roles.counters if table.names[at]]
    steps = [key for at in counted if (key := key_of(table, [at])).repeats]
    return key_of(table, [key.columns[0] for key in steps], " ") if steps else None


def _has_repeating_integers(table: InputTable, at: int) -> bool:
    values = table.sample_numbers(at)
    return columns.is_whole(values) and 2 * len(np.unique(values)) <= len(values)


def _is_numeric(table: InputTable, key: RowKey) -> bool:
    return all(map(is_number, table.sample(key.columns[0])))


def _option_value(table: InputTable, chosen: Sequence[int]) -> str:
    keys = table.keys(chosen)
    return quoted(keys[0] if len(keys) == 1 else keys)


def _count_duplicates(sites: RowKey, times: RowKey) -> int:
    """Count the rows whose pair of site and time has occurred before."""
    return len(sites.code) - len(np.unique(times.code * len(sites.text) + sites.code))


def _time_order(times: list[str]) -> Ints:
    """Return the order of times that are numbers or begin with the year. Others keep theirs."""
    keys: list[Any] = list(map(_parse_time, times))
    if set(map(type, keys)) not in ({float}, {datetime}):
        if not all(re.match(r"\d{4}\D", time) for time in times):
            return np.arange(len(times))
        keys = [list(map(int, re.findall(r"\d+", time))) for time in times]
    return np.array(sorted(range(len(times)), key=keys.__getitem__))


def _merge_spellings(table: InputTable, sites: RowKey, times: RowKey) -> RowKey:
    """Merge names that differ only in case or spacing, and warn of likely misspellings."""
    name, joined = table.source.name, _merge_equivalent(sites, as_typed)
    if len(joined.text) < len(sites.text) and _count_duplicates(joined, times) == _count_duplicates(
        sites, times
    ):
        note_respelled(name, sites.text, joined.text)
        sites = joined
    rows = np.bincount(sites.code)
    if np.median(rows) > 3 and (lone := [repr(sites.text[at]) for at in np.flatnonzero(rows == 1)]):
        note(f"{name}: {listed(lone)} has a single row, but was taken as a site; is it misspelt?")
    return sites


def refuse_mixed(table: InputTable, others: Sequence[int]) -> None:
    """Refuse a table whose values are of several quantities, or in several units."""
    # Quantities come first, since keeping one of them may leave one unit.
    for at in sorted(others, key=lambda at: words.plain(table.names[at]).startswith("unit")):
        if _QUANTITY.fullmatch(words.plain(table.names[at])):
            kinds = [kind for kind in key_of(table, [at]).text if kind]
            if len(kinds) > 1:
                where = {**(table.source.where or {}), table.names[at]: kinds[0]}
                remedy = (
                    f"keep the rows of one, as in {table.source.hint(f'where = {quoted(where)}')}"
                )
                if words.plain(table.names[at]).startswith("unit"):  # dropping rows would lose data
                    remedy = "its values must all be in one unit"
                raise InputError(
                    f"{table.source.name} mixes {listed(kinds, 4)} in column {table.shown([at])}; "
                    f"{remedy}"
                )


def _scatter_values(
    table: InputTable, numbers: np.ndarray, sites: RowKey, times: RowKey
) -> np.ndarray:
    """Put each row's `numbers` at its time and site. Conflicting values are an error."""
    values = np.full((len(times.text), len(sites.text), numbers.shape[1]), np.nan)
    rows, kinds = np.nonzero(~np.isnan(numbers))
    places = times.code[rows], sites.code[rows], kinds
    values[places] = numbers[rows, kinds]
    if len(lost := np.flatnonzero(values[places] != numbers[rows, kinds])):
        row = rows[lost[0]]
        raise InputError(
            f"{table.source.name} has different values for {sites.text[sites.code[row]]!r} at "
            f"{times.text[times.code[row]]!r} ({len(lost):,} such rows); keep one of each, or list "
            f"the columns that tell them apart: {table.source.hint('site = [...], time = [...]')}"
        )
    return values


def _site_attributes(
    table: InputTable, sites: RowKey, others: Sequence[int]
) -> dict[int, np.ndarray]:
    """Return the columns among `others` that are constant at each site, each (sites,)."""
    cells = table.texts(others)

    def gather() -> dict[int, np.ndarray]:
        first = np.full((len(sites.text), len(others)), "", object)
        steady = np.ones(len(others), bool)
        for rows in slabs(len(cells), 16 * len(others)):
            part = cells[rows]
            new = np.flatnonzero((sites.first >= rows.start) & (sites.first < rows.stop))
            first[new] = part[sites.first[new] - rows.start]
            steady &= (first[sites.code[rows]] == part).all(axis=0)
        return {
            at: column
            for at, column, kept in zip(others, first.T, steady, strict=True)
            if at in sites.columns
            or (kept and (len(set(column)) > 1 or words.axis_of(table.names[at])))
        }

    return table.team.on_root(gather)
