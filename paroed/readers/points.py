"""Reading the positions of sites or of a field, with the table's other columns as labels."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Points, map_order, sphere
from paroed.labelled import Labelled
from paroed.names import folded, listed
from paroed.notes import Guess, note
from paroed.readers import axes, maps, units, words
from paroed.readers import columns as meaning
from paroed.readers.cells import is_gap, is_number
from paroed.readers.gaps import without_fills
from paroed.readers.long_table import key_of
from paroed.readers.matching import in_order_of, in_unit_of
from paroed.readers.positions import named_coordinates, placed
from paroed.readers.source import Column, Source, quoted
from paroed.readers.stored import taken
from paroed.readers.table import InputTable
from paroed.readers.variable import Variable, dense, real
from paroed.record import Basis, Finding

# A geometry in well-known text, with an optional SRID in front.
_WKT = re.compile(
    r"(?i)(?:SRID=(\d+);)?((?:MULTI)?(?:POINT|LINESTRING|POLYGON)\s*[ZM]*\s*(\(|EMPTY).*)", re.S
)
_COMPARED_ROWS = 100_000  # rows searched for repeats; limited because one rank reads them
_AXIS_NAMES = (
    ("x", "y", "z"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("easting", "northing"),
)
# Columns of paroed's own output files, which are never coordinates.
_RESULT_TITLES = frozenset({"mean", "sd", "std", "standard deviation", "order"})


def read_points(
    opened: InputTable | Variable,
    source: Source,
    columns: Sequence[Column] | None = None,
    used: Sequence[str] = (),
    geographic: bool = False,
    once_each: bool = False,
) -> Labelled:
    """Return the positions in `columns`, with the other columns as labels. Collective.

    Without `columns` they are found by name, or else are all numeric columns but those `used`.
    `geographic` says that they are degrees. With `once_each`, a table with a row for each site and
    time gives each site once.
    """
    source.refuse(["transpose", "time", "value"], source.key)
    columns = source.columns if columns is None else columns
    if isinstance(opened, Variable):
        if columns is None and maps.is_map(opened):
            return maps.cells_with_data(source, opened)
        return _array_points(opened, source, columns)
    table, site = opened, meaning.positions(opened, source.site)
    roles = meaning.find_roles(table, False)
    used_columns = {at for at, name in enumerate(table.names) if folded(name) in map(folded, used)}
    numeric = [at for at in roles.data if at not in {*site, *used_columns}]
    numeric = [at for at in numeric if not all(map(is_gap, table.sample(at)))]
    chosen, basis = _coordinate_columns(table, columns, numeric, geographic)
    texts = [at for at in chosen if _holds_wkt(table, at) and _has_altitude(table, at)]
    rest = sorted({*roles.labels, *roles.data}.difference(chosen).union(texts))
    named = meaning.name_column(
        table, [at for at in roles.labels if at in rest and not _holds_wkt(table, at)]
    )
    name_columns = site or [at for at in [named] if at is not None]
    sites = _positions(table, chosen, basis, geographic) if chosen else None
    if sites is not None:
        _note_row_units(table, rest)
        time_columns = [at for at in roles.times if at in rest]
        merge = once_each or bool(site and source.kind)
        sites = _without_repeats(table, sites, name_columns, time_columns, merge)
    labels = meaning.label_columns(table, rest)
    names = meaning.joined(table, site) if site else None
    if named is not None and not site:
        names = list(labels.values())[rest.index(named)]
    table.record("names", name_columns, table.basis(name_columns, source.site, words.is_name_title))
    table.record(
        "data",
        sorted(used_columns),
        "declared",
        units.spoken([table.unit(at) for at in used_columns]),
    )
    table.record(
        "labels", [at for at in rest if at not in {*name_columns, *used_columns}], "recognised"
    )
    table.record("left out", meaning.positions(table, source.ignore), "declared")
    if sites is None:
        return Labelled(table.numbers([]), labels, None, source.name, names)
    return Labelled(sites.coordinates, labels, replace(sites, columns=labels), source.name, names)


def _array_points(variable: Variable, source: Source, columns: Sequence[Column] | None) -> Labelled:
    """Return the positions in a plain array, (points, axes), or in some of its `columns`."""
    values = without_fills(source, real(source, dense(source, variable.values)))
    if columns:
        if len(values.shape) != 2 or not set(columns) <= set(range(values.shape[1])):
            raise InputError(
                f"{source.name} is an array of shape {values.shape}, without columns "
                f"{list(columns)}; give their positions from 0, or leave `columns` out"
            )
        values = taken(values, columns, 1)
    source.found(
        "positions", f"columns {listed(columns)}" if columns else "all columns", "declared"
    )
    names = axes.describe(source, variable, [0]).names
    labels = {} if names is None else {"name": names}
    return Labelled(values, labels, Points(values, (), labels), source.name, names)


def _columns_hint(table: InputTable, columns: Sequence[int] | None = None) -> str:
    """Show how to say which columns are the coordinates."""
    option = f"columns = {'[...]' if columns is None else quoted(table.keys(columns))}"
    source = table.source
    return source.hint(option) if source.kind else f"{source.key.partition('.')[0]}.{option}"


def _coordinate_columns(
    table: InputTable, columns: Sequence[Column] | None, numeric: list[int], geographic: bool
) -> tuple[list[int], Basis]:
    """Return the indices of the coordinate columns, and the basis on which they were chosen.

    These are `columns` if the user named them. Otherwise they are found, with a warning of any
    guess.
    """
    name = table.source.name
    if columns is not None:
        by_name = columns and all(isinstance(column, str) for column in columns)
        if by_name and not any(table.names) and len(numeric) == len(columns):
            note(f"{name} has no header, so its numbers were taken as {listed(columns)} in order")
            return numeric, "guessed"
        return [table.position(column) for column in columns], "declared"
    if table.geometry:
        return list(table.geometry), "declared"
    chosen, known = _coordinates_by_name(table, numeric, geographic)
    titles, hint = listed(table.keys(chosen)), _columns_hint(table)
    if geographic and len(chosen) > 2:
        raise InputError(
            f"{name} has numbers in columns {titles}; say which are the coordinates, "
            f"longitude first: {hint}"
        )
    if len(chosen) > 3:
        doubt = f"columns {titles} were all taken as the sites' variables; {hint} chooses"
    elif chosen and not known:
        roles = ["longitude", "latitude"] if geographic else ["x", "y", "z"]
        doubt = (
            f"the positions ({listed(roles[: len(chosen)])}) were guessed to be column {titles}; "
            f"say which columns are the coordinates: {hint}"
        )
    elif len(chosen) == 3:
        pair = [chosen[at] for at in sorted(map_order(_roles_in(table, chosen))[:2])]
        doubt = (
            f"columns {titles} were taken as three axes; if the third is a value and not a "
            f"position, use {_columns_hint(table, pair)}, and otherwise list all three there"
        )
    elif rivals := _rival_columns(table, chosen, numeric):
        others = table.shown(rivals)
        doubt = f"columns {titles} were taken as the coordinates, not {others}; {hint} chooses"
    else:
        return chosen, "recognised"
    note(Guess(f"{name}: {doubt}"))
    return chosen, "guessed"


def _angle_columns(table: InputTable, among: Sequence[int]) -> list[int]:
    """Return the columns whose titles mention a longitude and a latitude, if both are there."""
    return [among[at] for at in sphere.named_axes([table.names[at] for at in among]) or ()]


def _roles_in(table: InputTable, columns: Sequence[int]) -> list[str]:
    return [words.axis_of(table.names[at]) or "z" for at in columns]


def _rival_columns(table: InputTable, chosen: Sequence[int], numeric: Sequence[int]) -> list[int]:
    """List the other columns that are named like coordinates of the same kind as those `chosen`."""
    rest = [at for at in numeric if at not in chosen]
    ours = set(_roles_in(table, chosen)) - {"z"}
    same = [at for at in rest if words.axis_of(table.names[at]) in ours]
    return (_angle_columns(table, chosen) and _angle_columns(table, rest)) or same


def _coordinates_by_name(
    table: InputTable, numeric: list[int], geographic: bool
) -> tuple[list[int], bool]:
    """Return the likeliest columns of coordinates, and whether their names say that they are."""
    if geographic and (pair := sphere.named_axes(table.names)):
        return list(pair), True
    for names in _AXIS_NAMES:
        found = [at for axis in names if (at := table.find(axis)) is not None]
        found = found[:2] + [at for at in found[2:] if at in numeric]
        if len(found) > 1:
            return found[: 2 if geographic else 3], True
    others = words.PER_SITE | _RESULT_TITLES
    rest = [at for at in numeric if words.plain(table.names[at]) not in others]
    named = named_coordinates(table, rest)
    named = named or _angle_columns(table, rest)
    if named:
        angles = geographic or bool(_angle_columns(table, named))
        # If the axes are the only numeric columns, keep the file's order, which boxes and
        # lengths follow.
        only_axes = len(rest) == 2 or (len(rest) == 3 and not angles)
        only_axes = only_axes and all(
            is_number(c) for at in rest if at not in named for c in table.sample(at)
        )
        return rest if only_axes and not geographic else named[: 2 if angles else 3], True
    shapes = [at for at in range(len(table.names)) if _holds_wkt(table, at)]
    if shapes:
        return shapes[:1], len(shapes) == 1
    return rest, len(rest) == 1 and words.axis_of(table.names[rest[0]]) is not None


def _holds_wkt(table: InputTable, column: int) -> bool:
    return column in table.labelling and any(map(_WKT.match, table.sample(column)))


def _has_altitude(table: InputTable, column: int) -> bool:
    """Tell whether the first point in a column of well-known text has a third coordinate."""
    return len(table.sample(column)[0].partition("(")[2].split()) > 2


def _positions(table: InputTable, chosen: Sequence[int], basis: Basis, geographic: bool) -> Points:
    """Return the points in the `chosen` columns, which hold numbers or well-known text."""
    if len(chosen) == 1 and _holds_wkt(table, chosen[0]):
        table.record("positions", chosen, basis)
        coordinates, crs = table.team.on_root(partial(_wkt_points, table, table.text(chosen[0])))
        names = ("longitude", "latitude") if geographic or crs == "EPSG:4326" else ("x", "y")
        return Points(coordinates, names, crs=crs)
    points = placed(table, chosen, basis, geographic=geographic)
    if geographic and tuple(points.roles) == ("y", "x") and basis == "declared":
        hint = _columns_hint(table, chosen[::-1])
        doubt = f"{table.shown(chosen)} were taken as longitude and latitude, in that order"
        note(Guess(f"{table.source.name}: {doubt}; for the other, use {hint}"))
        return replace(points, roles=("x", "y"))
    return points


def _note_row_units(table: InputTable, labels: Sequence[int]) -> None:
    """Warn if a column of units mixes units of length, since rows are not converted."""
    for at in labels:
        if re.fullmatch(r"(coord\w* ?|xy ?)?units?", words.plain(table.names[at])):
            found = {units.factor(cell.lower(), "m"): cell for cell in table.sample(at)}
            if len(mixed := [cell for size, cell in found.items() if size]) > 1:
                place = f"{table.source.name}: column {table.shown([at])}"
                note(f"{place} mixes {listed(mixed)}, but the positions were taken as they stand")


def _wkt_points(table: InputTable, cells: Any) -> tuple[np.ndarray, str | None]:
    """Return x and y of each point in well-known text, (rows, 2), and the system that it names."""
    import shapely

    cells = cells[:]
    parts = [_WKT.match(" ".join(cell.split())) for cell in cells]
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkt([part and part[2] for part in parts], on_invalid="ignore")
    single = shapely.get_num_coordinates(shapes) == 1
    if not single.all():
        row = int(single.argmin())
        raise InputError(
            f"{table.source.name} has {cells[row]!r:.50} in row {row} of its data "
            "(counted from 0), which is not one point"
        )
    systems = sorted({f"EPSG:{part[1]}" for part in parts if part and part[1]})
    if len(systems) > 1:
        raise InputError(f"{table.source.name} mixes the coordinate systems {listed(systems)}")
    return shapely.get_coordinates(shapes), next(iter(systems), None)


def _without_repeats(
    table: InputTable, sites: Points, naming: Sequence[int], dated: Sequence[int], merge: bool
) -> Points:
    """Handle rows that repeat a site's name and position.

    With `merge`, rows that differ in time are reduced to each site's first row. Otherwise every row
    stays a site, with a warning. `naming` and `dated` are the columns of names and of times.
    """
    source, first = table.source, np.arange(min(sites.count, _COMPARED_ROWS))

    def count_places() -> int:
        places = sites.at(first)
        return 1 + int(np.diff(places[np.lexsort(places.T)], axis=0).any(axis=1).sum())

    if not (naming or dated) or (places := table.team.on_root(count_places)) == len(first):
        return sites
    if not naming:
        if 2 * places <= len(first):
            note(f"{source.name} has {places:,} positions in {len(first):,} rows; each is a site")
        return sites
    key = key_of(table, naming)
    every = sites.at(np.arange(sites.count))
    at_first_position = (every == every[key.first[key.code]]).all(axis=1)
    if len(key.text) == at_first_position.sum():
        return sites
    repetition = f"{table.shown(naming)} and the positions repeat"
    repeats_over_time = at_first_position.all() and len(
        key_of(table, [*naming, *dated]).text
    ) > len(key.text)
    if repeats_over_time and merge:
        what = f"{sites.count - len(key.text):,} rows that repeat a site at another time"
        if source.site is None:
            hint = source.hint(f"site = {quoted(table.keys(naming)[0])}")
            warning = f"{repetition} over time, so each site was taken once, from its first row"
            source.guessed("left out", what, f"{warning}; to confirm that, use {hint}")
        else:
            source.found("left out", what, "declared")
        table.kept = key.first
        return replace(sites, coordinates=every[key.first])
    hint = source.hint(f"site = {quoted(table.keys(naming)[0])}")
    advice = f"; to take each once, use {hint}" if repeats_over_time and source.kind else ""
    note(f"{source.name}: {repetition}, but each of its {sites.count:,} rows became a site{advice}")
    return sites


def like_sites(field: Labelled, sites: Labelled) -> Labelled:
    """Return a `field` with its axes in the order of the sites', and in their unit of length."""
    ours, theirs = field.sites, sites.sites
    if not isinstance(ours, Points) or not isinstance(theirs, Points):
        return field
    found, wanted = _positions_finding(field), _positions_finding(sites)
    ours = replace(ours, unit=ours.unit or found.unit)
    theirs = replace(theirs, unit=theirs.unit or wanted.unit)
    if not found.basis == wanted.basis == "declared":
        ours = in_order_of(ours, theirs)
    return replace(field, sites=in_unit_of(ours, theirs, field.name, sites.name))


def _positions_finding(data: Labelled) -> Finding:
    findings = data.record.findings if data.record else ()
    unknown = Finding("positions", "", "declared")
    return next((one for one in findings if one.role == "positions"), unknown)
