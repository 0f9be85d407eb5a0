"""The positions of sites or of a field, with the columns that stand beside them."""

from collections.abc import Sequence

from paroed.errors import InputError
from paroed.geometry import Points
from paroed.labelled import Labelled
from paroed.names import folded, listed
from paroed.notes import note
from paroed.readers import axes, words
from paroed.readers import columns as meaning
from paroed.readers.gaps import without_fills
from paroed.readers.positions import named_coordinates
from paroed.readers.source import Column, Source
from paroed.readers.stored import taken
from paroed.readers.table import Table
from paroed.readers.variable import Variable, dense, real

_AXIS_NAMES = (
    ("x", "y", "z"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("easting", "northing"),
)
_RESULTS = frozenset({"mean", "sd", "std", "standard deviation", "order"})  # in files of our own


def read_points(
    opened: Table | Variable,
    source: Source,
    columns: Sequence[Column] | None = None,
    used: Sequence[str] = (),
) -> Labelled:
    """Return the positions in `columns`, with the other columns as labels. Collective.

    Without `columns` they are found by name, or else are all numeric columns but those `used`.
    """
    source.refuse(["transpose", "time", "value"], source.key)
    if isinstance(opened, Variable):
        return _array_points(opened, source, columns)
    table, site = opened, meaning.positions(opened, source.site)
    roles = meaning.find_roles(table, False)
    spoken = {
        *site,
        *(at for at, name in enumerate(table.names) if folded(name) in map(folded, used)),
    }
    numeric = [at for at in roles.data if at not in spoken]
    chosen = _coordinates(table, columns, numeric)
    values = table.numbers(chosen)
    rest = sorted({*roles.labels, *roles.data}.difference(chosen))
    labels, titles = meaning.label_columns(table, rest), [table.names[at] for at in chosen]
    sites = Points(values, titles if all(titles) else (), labels) if chosen else None
    at = meaning.name_column(table, [at for at in roles.labels if at in rest])
    names = None if at is None else list(labels.values())[rest.index(at)]
    return Labelled(
        values, labels, sites, source.name, meaning.joined(table, site) if site else names
    )


def _array_points(variable: Variable, source: Source, columns: Sequence[Column] | None) -> Labelled:
    values = without_fills(source, real(source, dense(source, variable.values)))
    if columns:
        if len(values.shape) != 2 or not set(columns) <= set(range(values.shape[1])):
            raise InputError(
                f"{source.name} is an array of shape {values.shape}, without columns "
                f"{list(columns)}; give their positions from 0, or leave `columns` out"
            )
        values = taken(values, columns, 1)
    names = axes.describe(source, variable, [0]).names
    labels = {} if names is None else {"name": names}
    return Labelled(values, labels, Points(values, (), labels), source.name, names)


def _coordinates(table: Table, columns: Sequence[Column] | None, numeric: list[int]) -> list[int]:
    """Return the positions of `columns`, or find the coordinates among the `numeric` ones."""
    name, key = table.source.name, f"{table.source.key.partition('.')[0]}.columns"
    if table.source.kind:
        key = "paroed.Points(table[[...]], ...)"
    if columns is not None:
        by_name = columns and all(isinstance(column, str) for column in columns)
        if by_name and not any(table.names) and len(numeric) == len(columns):
            note(f"{name} has no header, so its numbers were taken as {listed(columns)} in order")
            return numeric
        return [table.position(column) for column in columns]
    if table.geometry:
        return list(table.geometry)
    found = (
        [at for axis in names if (at := table.find(axis)) is not None] for names in _AXIS_NAMES
    )
    chosen = next((columns for columns in found if len(columns) > 1), None)
    if chosen is None:
        others = words.PER_SITE | _RESULTS
        chosen = [at for at in numeric if words.plain(table.names[at]) not in others]
        named = named_coordinates(table, chosen)
        angles = bool(named) and words.axis_of(table.names[named[0]]) == "longitude"
        if named and (len(chosen) > 3 or (angles and len(chosen) > 2)):
            chosen = named
    titles = listed(table.keys(chosen))
    if len(chosen) > 3:
        raise InputError(f"{key} must say which columns of {name} are coordinates: {titles}")
    if chosen and len(chosen) < len(numeric):
        note(f"{name}: {titles} were taken as the coordinates; {key} chooses others")
    return chosen
