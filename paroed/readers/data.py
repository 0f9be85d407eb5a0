"""What each kind of data file means: a matrix, snapshots, points, values a site, or readings.

Every function that takes a team is collective.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid, Points
from paroed.labelled import Labelled
from paroed.notes import note
from paroed.parallel import Team, memory
from paroed.readers.array_files import Variable, file_format, open_array
from paroed.readers.cells import folded
from paroed.readers.columns import (
    coordinate_columns,
    data_columns,
    numeric_columns,
    other_columns,
    site_column,
    unused_name,
)
from paroed.readers.dialect import NAME_COLUMNS, TIME_COLUMNS
from paroed.readers.source import Source, listed
from paroed.readers.stored import Spans, Stored, arranged, flattened, taken
from paroed.readers.table import Table

Data = Labelled


def open_source(team: Team, source: Source, wanted: Collection[str] = ()) -> Table | Variable:
    """Open a data file of any format. `wanted` names the columns that a table may have."""
    kind = team.on_root(lambda: file_format(source))
    if kind in ("text", "xlsx"):
        return Table(team, source, kind, wanted)
    with team.together():
        return open_array(source, kind)


def read_matrix(team: Team, source: Source) -> Labelled:
    """Return an array still on disk, or a sparse matrix. A table's other columns label its rows."""
    opened = open_source(team, source)
    if isinstance(opened, Variable):
        return Labelled(opened.values)
    columns = data_columns(opened, NAME_COLUMNS)
    return Labelled(opened.numbers(columns), other_columns(opened, columns))


def read_whole_matrix(team: Team, source: Source) -> Any:
    """Return a matrix that every rank needs all of, such as a covariance."""
    values = read_matrix(team, source).values
    if not isinstance(values, Stored):
        return values
    memory.require(team, 16.0 * math.prod(values.shape), f"reading {source.name}")
    with team.together():
        return values[:]


def read_snapshots(team: Team, source: Source) -> Labelled:
    """Return past fields, (count, sites), with NaN where a value is missing."""
    opened = open_source(team, source)
    if isinstance(opened, Table):
        columns = data_columns(opened, TIME_COLUMNS | {"index"})
        header = np.array([opened.names[at] for at in columns], object)
        values = _with_gaps(source, opened.numbers(columns, gaps=True))
        return Labelled(values, {"name": header} if any(header) else {})
    values, names = _with_gaps(source, _dense(source, opened.values)), opened.dimensions
    time = next((at for at, name in enumerate(names) if folded(name) in TIME_COLUMNS), 0)
    axes = [at for at, length in enumerate(values.shape) if at != time and length > 1]
    if len(values.shape) == 1 or len(axes) > 3:
        raise InputError(
            f"{source.name} must have an axis of time and 1 to 3 of space, not shape {values.shape}"
        )
    axes = axes or [int(time == 0)]
    values = arranged(values, [time, *axes])
    along = {names[at]: opened.coordinates.get(names[at]) for at in axes} if names else {}
    along = {name: axis for name, axis in along.items() if axis is not None}
    if len(axes) == 1:
        return Labelled(values, along)
    shape = values.shape[1:]
    sites: Geometry = Grid([(-0.5, size - 0.5) for size in shape], shape)
    if len(along) == len(axes):
        sites = Points(_mesh([np.asarray(axis) for axis in along.values()]), list(along))
    return Labelled(flattened(values), sites=sites)


def in_order_of(snapshots: Labelled, source: Source, sites: Labelled, table: Source) -> Labelled:
    """Match named snapshots with a table of `sites`: by name if it has the same, else by order."""
    if snapshots.values.shape[1] != len(sites.values):
        raise InputError(
            f"{source.name} has {snapshots.values.shape[1]:,} sites, "
            f"but {table.name} has {len(sites.values):,} rows"
        )
    if not snapshots.labels:
        return snapshots
    [(title, header)] = snapshots.labels.items()
    names = [folded(str(name)) for name in header[:]]
    place = {name: at for at, name in enumerate(names)}
    for column in sites.labels.values():
        theirs = [folded(name) for name in column[:]]
        if theirs == names:
            return Labelled(snapshots.values)
        if len(place) == len(names) and place.keys() == set(theirs):
            note(f"{source.name} has its sites in another order; that of {table.name} is used")
            return Labelled(taken(snapshots.values, [place[name] for name in theirs], 1))
    if folded(title) in map(folded, sites.labels):
        note(f"the names in {source.name} and {table.name} differ, so sites were matched by order")
    return Labelled(snapshots.values, {unused_name(title, sites.labels): header})


def read_points(
    opened: Table | Variable, source: Source, columns: Sequence[str | int] | None, used: list[str]
) -> Labelled:
    """Return the positions in `columns`, with the other columns as labels.

    Without `columns` they are found by name, or else are all numeric columns but those `used`.
    """
    if isinstance(opened, Variable):
        values = _dense(source, opened.values)
        if columns:
            if len(values.shape) != 2 or not set(columns) <= set(range(values.shape[1])):
                raise InputError(
                    f"{source.name} is an array of shape {values.shape}, without columns "
                    f"{list(columns)}; give their positions from 0, or leave `columns` out"
                )
            values = taken(values, columns, 1)
        return Labelled(values, sites=Points(values))
    key = f"{source.key.partition('.')[0]}.columns"
    chosen = coordinate_columns(opened, key, columns, used)
    values, labels = opened.numbers(chosen), other_columns(opened, chosen)
    names = [opened.names[at] for at in chosen]
    sites = Points(values, names if all(names) else (), labels) if chosen else None
    return Labelled(values, labels, sites)


def read_vector(team: Team, source: Source, names: Collection[str]) -> Any:
    """Return one value a site, (sites,). A table's column may have one of these `names`."""
    column = source.column
    opened = open_source(team, source, [*names, *([column] if isinstance(column, str) else [])])
    if isinstance(opened, Variable):
        return _as_vector(source, opened.values)
    site = opened.find("site")
    if site is not None and site not in opened.dialect.text:
        _note_order(opened, site)
    if column is not None:
        return table_column(opened, column)
    numeric = numeric_columns(opened, NAME_COLUMNS) or numeric_columns(opened, ())
    named = [at for at in numeric if folded(opened.names[at]) in names]
    values = opened.numbers(named if len(named) == 1 else numeric)
    if min(values.shape) != 1:
        titles = listed([opened.names[at] or at for at in numeric])
        commas = ', or decimal = "," if its commas are decimal marks' * (len(numeric) == 2)
        raise InputError(
            f"{source.name} must have one column of numbers, not {len(numeric)} ({titles}); "
            f"use {source.hint('column = ...')}{commas}"
        )
    return _as_vector(source, values)


def table_column(table: Table, column: str | int) -> Any:
    """Return one column of numbers, (rows,)."""
    return arranged(table.numbers([table.position(column)]), [0])


def read_selected(source: Source, count: int) -> Ints:
    """Return the site numbers of a layout, out of `count` sites, in the file's order."""
    opened = open_source(Team(), source, ["site"])
    if isinstance(opened, Variable):
        values = _as_vector(source, opened.values)
    elif any(opened.names):
        values = table_column(opened, site_column(opened))
    else:
        values = read_vector(Team(), source, ["site"])
    return checks.distinct_sites(source.name, values[:], count)


def read_readings(source: Source, count: int, known: Collection[str]) -> tuple[Ints, Floats]:
    """Return the sites, (k,), out of `count`, and their readings, (k, rows a site).

    Columns named as in `known` describe the sites, so selected.csv may serve as a form.
    """
    opened = open_source(Team(), source, ["site"])
    if isinstance(opened, Variable):
        table = checks.array(source.name, _dense(source, opened.values), [2])[:]
    else:
        site = site_column(opened) if any(opened.names) else 0
        columns = [at for at in data_columns(opened, (), known) if at != site]
        if not columns and (rest := [name for at, name in enumerate(opened.names) if at != site]):
            raise InputError(
                f"{source.name} has no column of readings: the others ({listed(rest)}) are text, "
                "or are named as in selected.csv; give the readings a name of their own"
            )
        opened.numbers([site])  # a reading may be missing, but not its site
        table = opened.numbers([site, *columns], gaps=True)[:]
    if table.shape[1] < 2:
        raise InputError(f"{source.name} has no column of readings beside the sites")
    sites = checks.distinct_sites(source.name, table[:, 0], count)
    return sites, checks.real(source.name, _with_gaps(source, table[:, 1:]))


def _note_order(table: Table, at: int) -> None:
    """Say that a column of site numbers does not sort the rows: they may be the user's own."""
    numbers = table_column(table, at)
    share = table.team.share(len(numbers))
    if table.team.any((np.diff(numbers[share.start : share.stop + 1]) < 0).any()):
        note(
            f"{table.source.name}: values were taken in the order of the rows, "
            f"though column {table.title(at)!r} is in another"
        )


def _with_gaps(source: Source, values: Any) -> Any:
    """Read the user's `fill_value` as NaN."""
    if source.fill_value is None:
        return values

    def fetch(spans: Spans) -> Floats:
        box = values[spans]
        return np.where(box == source.fill_value, np.nan, box)

    return Stored(values.shape, fetch)


def _dense(source: Source, values: Any) -> Any:
    if hasattr(values, "tocsr"):
        raise InputError(f"{source.key} needs a dense array, but {source.name} holds a sparse one")
    return values


def _as_vector(source: Source, values: Any) -> Any:
    """Accept a row or a column too: MATLAB has no other vectors."""
    long = [at for at, length in enumerate(_dense(source, values).shape) if length != 1]
    if len(long) > 1:
        raise InputError(f"{source.name} must be one list of values, not of shape {values.shape}")
    return arranged(values, long or [0])


def _mesh(axes: Sequence[Floats]) -> Stored:
    """Return the points of a mesh in C order, (points, axes), without forming them all."""
    shape = [len(axis) for axis in axes]

    def fetch(spans: Spans) -> Floats:
        cells = np.unravel_index(np.arange(spans[0].start, spans[0].stop), shape)
        return np.stack([axis[at] for axis, at in zip(axes, cells, strict=True)], 1)[:, spans[1]]

    return Stored((math.prod(shape), len(axes)), fetch)
