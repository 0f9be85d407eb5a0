"""Reading matrices and vectors with their names. The `read_` functions are collective."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.labelled import Labelled
from paroed.names import folded, listed
from paroed.notes import Guess, note
from paroed.parallel import Team, memory
from paroed.readers import axes, columns, maps, words
from paroed.readers.gaps import without_fills
from paroed.readers.header import counts
from paroed.readers.opening import open_source
from paroed.readers.positions import coordinates_beside, points_in
from paroed.readers.source import Column, Source, as_list, quoted
from paroed.readers.stored import Stored, arranged
from paroed.readers.table import InputTable
from paroed.readers.titles import check_title
from paroed.readers.variable import Variable, dense, real
from paroed.record import Basis


def read_matrix(team: Team, source: Source) -> Labelled:
    """Return a model's matrix, which may be complex, sparse or still on disk."""
    source.refuse(["time", "value"], "a matrix")
    if source.transpose:
        source.refuse(["site"], "a transposed matrix")
    opened = open_source(team, source, _titles_in(source.site))
    if isinstance(opened, Variable):
        return _array_matrix(source, opened, has_sites=True)
    return _table_matrix(opened, has_sites=not source.transpose)


def read_dense(team: Team, source: Source) -> Labelled:
    """Return a matrix that every rank needs all of, such as a covariance. It may be sparse."""
    source.refuse(["site", "time", "value"], source.key)
    opened = open_source(team, source)
    if isinstance(opened, Variable):
        matrix = _array_matrix(source, opened, has_sites=False)
    else:
        matrix = _table_matrix(opened, has_sites=False)
    values = real(source, matrix.values)
    if isinstance(values, Stored):
        memory.require(team, 16.0 * math.prod(values.shape), f"reading {source.name}")
        with team.together():
            values = values[:]
    return replace(matrix, values=values)


def read_values(
    team: Team, source: Source, titles: Collection[str] = (), infinite: bool = False
) -> Labelled:
    """Return one value per site or unknown, (count,).

    Among several numeric columns, the one with a title in `titles` is chosen. With `infinite`,
    values may be infinite.
    """
    source.refuse(["transpose", "time"], source.key)
    column = source.value if source.column is None else source.column
    opened = open_source(team, source, [*titles, *_titles_in(column), *_titles_in(source.site)])
    if isinstance(opened, Variable):
        source.refuse(["value"], "an array")
        if maps.is_map(opened) and len(axes.long_axes(opened)) > 1:
            raise InputError(
                f"{source.name} is a map, but {source.key} needs a value for each point; name it "
                f"in sites.rasters or field.rasters, as in sites.rasters.map = "
                f'{quoted(source.name)}, and then give "map"'
            )
        values = as_vector(source, opened.values)
        cells = axes.describe(source, opened, axes.long_axes(opened) or [0])
        names = cells.names if len(values) > 1 or len(opened.values.shape) == 1 else None
        return Labelled(values, cells.labels, None, source.name, names)
    table, allow = opened, ["infinite"] if infinite else []
    roles, site = columns.find_roles(table, False), columns.positions(table, source.site)
    numeric = [at for at in roles.data if at not in site]
    numeric = numeric or [at for at in roles.labels if at not in table.labelling]
    named = [at for at in numeric if words.plain(table.names[at]).replace(" ", "_") in titles]
    chosen = columns.positions(table, column) or (named if len(named) == 1 else numeric)
    values = table.numbers(chosen, allow)
    if len(chosen) != 1 and values.shape != (1, len(chosen) or -1):
        commas = ', or decimal = "," if its commas are decimal marks' if len(chosen) == 2 else ""
        raise InputError(
            f"{source.name} must have one column of numbers, not {len(chosen)} "
            f"({listed(table.keys(chosen))}); use {source.hint('column = ...')}, with site = ... "
            f"for a column of identifiers{commas}"
        )
    if len(chosen) > 1:
        table.record("data", chosen, "recognised")
        return Labelled(arranged(values, [1]), name=source.name, row_names=_header(table, chosen))
    labels = [at for at in roles.labels if at not in chosen]
    _note_order(table, labels)
    check_title(source.key, table.names[chosen[0]], source)
    basis: Basis = "recognised" if column is None else "declared"
    table.record("data", chosen, basis, table.unit(chosen[0]))
    names, own = _row_names(table, sorted({*labels, *site}), site)
    return Labelled(arranged(values, [0]), own, None, source.name, names)


def table_column(table: InputTable, column: Column, infinite: bool = False) -> Any:
    """Return one column of numbers, (rows,)."""
    return arranged(table.numbers([table.position(column)], ["infinite"] if infinite else []), [0])


def as_vector(source: Source, values: Any) -> Any:
    """Return a vector, (count,). A single row or column is accepted, as MATLAB stores them."""
    long = [at for at, length in enumerate(dense(source, values).shape) if length != 1]
    if len(long) > 1:
        raise InputError(f"{source.name} must be one list of values, not of shape {values.shape}")
    return without_fills(source, arranged(real(source, values), long or [0]))


def _titles_in(option: Any) -> list[str]:
    return [column for column in as_list(option) if isinstance(column, str)]


def _array_matrix(source: Source, variable: Variable, has_sites: bool) -> Labelled:
    """Return the matrix in an array. `has_sites` says that its rows may have positions."""
    values, last = without_fills(source, variable.values), len(variable.values.shape) - 1
    flip = bool(source.transpose)
    if source.transpose is None and last == 1 and has_sites and axes.has_sites_last(variable):
        flip, hint = True, source.hint("transpose = false")
        note(
            f"{source.name}: its axis {variable.dimensions[1]!r} was taken as the sites; else "
            f"{hint}"
        )
    if flip:
        values = (
            values.T.tocsr() if hasattr(values, "tocsr") else arranged(values, range(last, -1, -1))
        )
    rows = axes.describe(source, variable, [last if flip else 0])
    others = axes.describe(replace(source, site=None), variable, [0 if flip else last])
    sites = rows.sites if has_sites else None
    grouped = source.site is not None
    return Labelled(values, rows.labels, sites, source.name, rows.names, others.names, grouped)


def _table_matrix(table: InputTable, has_sites: bool) -> Labelled:
    """Return the matrix in a table. `has_sites` says that some columns may be coordinates."""
    source, roles = table.source, columns.find_roles(table, False)
    site = columns.positions(table, source.site)
    data = [at for at in roles.data if at not in site]
    labels = sorted({*roles.labels, *site})
    places = []
    if _is_square(table, labels):  # an unknown may be called id or x
        rows = set(map(folded, table.sample(labels[0])))
        data = sorted({*data, *(at for at in labels[1:] if folded(table.names[at]) in rows)})
        labels = [at for at in labels if at not in data]
    elif has_sites:
        places = coordinates_beside(table, data)
        beside = [at for at in data if places and words.plain(table.names[at]) in words.HEIGHTS]
        dates = _date_parts(table, data)
        labels = sorted([*labels, *beside, *dates])
        data = [at for at in data if at not in {*places, *beside, *dates}]
        _note_suspect_columns(table, data, labels + places)
    columns.note_labels(table, [at for at in labels if at not in site], data)
    if places:
        hint = source.hint(
            f"ignore = {quoted(table.keys([at for at in labels if at not in table.labelling]))}"
        )
        note(
            Guess(
                f"{source.name}: {table.shown(places)} were taken as the sites' positions, not as "
                f"unknowns; if they are unknowns, use {hint}"
            )
        )
    values, header = table.numbers(data, ["complex"]), _header(table, data)
    names, own = _row_names(table, labels, site, repeats=True)
    columns.record_data(table, data, labels)
    if source.transpose:
        named = {} if header is None else {"name": header}
        return Labelled(arranged(values, [1, 0]), named, None, source.name, header, names)
    sites = points_in(table, places)
    return Labelled(values, own, sites, source.name, names, header, bool(site))


def _is_square(table: InputTable, labels: list[int]) -> bool:
    """Tell whether the rows have the columns' names, as in a covariance."""
    titles = set(map(folded, table.names))
    return any(set(map(folded, table.sample(at))) <= titles for at in labels[:1])


def _date_parts(table: InputTable, data: list[int]) -> list[int]:
    """Return the year, month and day that stand before the unknowns."""
    parts = []
    for at in data[:-1] if table.source.ignore is None else ():
        plain = words.plain(table.names[at])
        named = plain in words.TIME_COLUMNS or (plain in words.CALENDAR and len(plain) > 1)
        if not named or not columns.is_whole(table.sample_numbers(at)):
            break
        parts.append(at)
    return parts if len(parts) > 1 else []


def _note_suspect_columns(table: InputTable, data: list[int], labels: list[int]) -> None:
    """Warn of columns that were taken as unknowns but look like labels."""
    suspects = words.PER_SITE | words.TIME_COLUMNS | {"total", "layer", "row", "col", "column"}
    named = [at for at in data if words.plain(table.names[at]) in suspects and len(data) > 1]
    columns.note_doubt(table, named, labels, "is not named like an unknown")
    if len(data) > 1 and words.is_name_title(table.names[data[0]]):
        whole = data[:1] if columns.is_whole(table.sample_numbers(data[0])) else []
        columns.note_doubt(table, whole, labels, "is named like an identifier")
    first = list(table.sample(0)) if data[:1] == [0] and len(data) > 1 else []
    if len(first) > 3 and (counts(first) or counts(["0", *first])):
        columns.note_doubt(table, [0], labels, "counts the rows")
    elif len(set(first)) == len(first) > 2 and all(map(str.isdecimal, first)):
        others = np.abs([table.sample_numbers(at) for at in data[1:9]])
        if not columns.is_whole(others) and min(map(int, first)) > 10 * np.fmax.reduce(
            others, None
        ):
            columns.note_doubt(table, [0], labels, "looks like identifiers")


def _note_order(table: InputTable, labels: list[int]) -> None:
    """Warn if a column of site numbers is not ascending.

    The rows are not sorted by it, because the numbers may be the user's own identifiers.
    """
    for at in labels:
        cells = table.sample(at)
        if folded(table.names[at]) == "site" and all(map(str.isdecimal, cells)):
            numbers = np.array(cells, float)
            if (np.diff(numbers) < 0).any() and numbers.max() <= len(table.text(at)):
                note(
                    f"{table.source.name}: column {table.title(at)!r} is not in rising order; "
                    "unless "
                    "the sites have such a column too, values were taken in the order of the rows"
                )


def _row_names(
    table: InputTable, labels: list[int], site: list[int], repeats: bool = False
) -> tuple[Any, dict[str, Any]]:
    """Return the rows' names if there are any, and all `labels` by their titles."""
    at = site[0] if site else columns.name_column(table, labels, repeats)
    naming = site or ([] if at is None else [at])
    table.record("names", naming, table.basis(naming, table.source.site, words.is_name_title))
    names = columns.joined(table, naming) if naming else None
    return names, columns.label_columns(table, labels, at)


def _header(table: InputTable, data: list[int]) -> np.ndarray | None:
    """Return the titles of the `data` columns, or None if they are empty or just 0, 1, 2, ..."""
    names = [table.names[at] for at in data]
    return np.array(names, object) if any(names) and not counts(names) else None
