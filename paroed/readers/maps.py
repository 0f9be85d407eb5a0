"""Using a raster or a netCDF field as a set of points, as values at other points, or as an area."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.geometry import Geometry, Points, crs, map_order, sphere
from paroed.geometry.systems import system_of
from paroed.labelled import Labelled
from paroed.names import listed
from paroed.notes import note
from paroed.readers import axes, coordinates
from paroed.readers.gaps import without_fills
from paroed.readers.rasters import BAND
from paroed.readers.source import Source, quoted
from paroed.readers.stored import arranged, slabs, stacked
from paroed.readers.variable import Variable, real

CELL_BYTES = 64.0
"""The working memory, in bytes, that turning a cell into a point needs besides its values."""

_DIRECTIONS = (("x", "longitude"), ("y", "latitude"))


def is_map(variable: Variable) -> bool:
    """Tell whether an array has coordinates to the east and the north, along two of its axes."""
    return len(_horizontal_axes(variable)) == 2


def cells_with_data(source: Source, variable: Variable) -> Labelled:
    """Return the centres of the cells that have a value in every band, with those as labels."""
    values, titles = _bands(source, variable)
    source.require((CELL_BYTES + 24.0 * len(titles)) * math.prod(values.shape[1:]))
    bands = np.asarray(values[:], float).reshape(len(titles), -1)
    kept = np.flatnonzero(~np.isnan(bands).any(axis=0))
    if not len(kept):
        raise InputError(f"{source.name} has no cell with data")
    if empty := bands.shape[1] - len(kept):
        source.found("left out", f"{empty:,} cells with no data", "declared")
    lines = [found[0] for found in _horizontal_coordinates(variable)]
    if source.coordinates is None and all(len(item.dimensions) == 1 for _, item in lines):
        source = replace(source, coordinates=[key for key, _ in lines])  # x first, as in a table
    cells = axes.describe(source, variable, _horizontal_axes(variable))
    if not isinstance(points := cells.sites, Points):
        raise InputError(f"{source.name} has no positions for its cells")
    labels = {title: np.asarray(column[:])[kept] for title, column in cells.labels.items()}
    labels |= dict(zip(titles, bands[:, kept], strict=True))
    places = points.at(kept)
    sites = replace(points, coordinates=places, columns=labels)
    return Labelled(places, labels, sites, source.name)


def sampled(source: Source, opened: Any, points: Geometry, what: str) -> Floats:
    """Return the value of the cell under each of the `points`, which messages call `what`."""
    values, (north, east), system = _single_band(source, opened)
    if points.dimension == 1:
        raise InputError(f"{source.name} is a map, but the {what} lie along one axis")
    source.require(CELL_BYTES * points.count)
    original = places = points.at(np.arange(points.count))[:, map_order(points.roles)[:2]]
    if system and (own := system_of(points)):
        places = crs.transformed(places, own, system, f"the {what}")
    elif system:
        note(
            f"{source.name} is in {crs.title(system)}, which must be the system of the {what} too; "
            "if theirs is another, give it as the reading option crs"
        )
    x, y = places.T
    if system and crs.is_geographic(system):
        with np.errstate(invalid="ignore"):
            x = sphere.wrapped(x, east.min() - sphere.ROUND_OFF)
    rows, columns, found = _cell_indices(north, y), _cell_indices(east, x), np.full(len(x), np.nan)
    inside = np.flatnonzero((rows >= 0) & (columns >= 0))
    inside = inside[np.argsort(rows[inside], kind="stable")]
    for part in slabs(*values.shape):
        some = inside[slice(*np.searchsorted(rows[inside], [part.start, part.stop]))]
        if len(some):
            row, column = rows[some], columns[some]
            box = values[row.min() : row.max() + 1, column.min() : column.max() + 1]
            found[some] = box[row - row.min(), column - column.min()]
    if len(missing := np.flatnonzero(np.isnan(found))):
        raise InputError(
            f"{source.name} has no value at {len(missing):,} of the {what}, first at "
            f"{original[missing[0]].tolist()}; it spans x from {east.min():g} to {east.max():g}, "
            f"and y from {north.min():g} to {north.max():g}"
        )
    source.found("labels", f"the value of the cell under each of the {what}", "declared")
    return found


def area(source: Source, opened: Any) -> tuple[Any, str | None]:
    """Return the cells that have a value other than 0 as one shapely area, and its system."""
    import shapely

    values, (north, east), system = _single_band(source, opened)
    runs = []
    for part in slabs(*values.shape):
        inside = np.nan_to_num(np.asarray(values[part], float)) != 0
        rows, ends = np.nonzero(np.diff(inside, axis=1, prepend=False, append=False))
        runs.append(np.stack([rows[::2] + part.start, ends[::2], ends[1::2]]))
    rows, first, stop = np.concatenate(runs, axis=1)
    if not len(rows):
        raise InputError(f"{source.name} has no cell with a value other than 0")
    source.require(2000.0 * len(rows))
    source.found("data", "the cells with a value other than 0, as an area", "declared")
    strips = shapely.box(east[first], north[rows], east[stop], north[rows + 1])
    return shapely.union_all(strips), system


def _horizontal_coordinates(variable: Variable) -> list[list[tuple[str, Variable]]]:
    """Return two lists of (name, coordinate): those that run east, and those that run north."""
    numeric = [(key, item) for key, item in variable.coordinates.items() if item.kind in "iuf"]
    numeric.sort(key=lambda pair: len(pair[1].dimensions))
    return [
        [(key, item) for key, item in numeric if coordinates.role_of(key, item.attributes) in roles]
        for roles in _DIRECTIONS
    ]


def _horizontal_axes(variable: Variable) -> list[int]:
    """Return the axes along which the east and the north vary."""
    east, north = _horizontal_coordinates(variable)
    names = {*east[0][1].dimensions, *north[0][1].dimensions} if east and north else set()
    return [at for at, name in enumerate(variable.dimensions) if name in names]


def _bands(source: Source, variable: Variable) -> tuple[Any, list[str]]:
    """Return the values of a map as (bands, first axis, second axis), and the bands' titles."""
    across, values = (
        _horizontal_axes(variable),
        without_fills(source, real(source, variable.values)),
    )
    names, bands = variable.dimensions, variable.coordinates.get(BAND)
    others = [at for at in axes.long_axes(variable) if at not in across]
    if bands is not None and bands.kind == "U" and set(others) <= {names.index(BAND)}:
        return arranged(values, [names.index(BAND), *across]), list(bands.values[:])
    if others:
        raise InputError(
            f"{source.key} needs one map, but {source.name} also has the axis {names[others[0]]!r}"
        )
    return arranged(stacked([arranged(values, across)]), [2, 0, 1]), [variable.name or "value"]


def _single_band(source: Source, opened: Any) -> tuple[Any, list[Floats], str | None]:
    """Return a map's values as (north, east), the edges of its cells, and its system."""
    if not isinstance(opened, Variable) or not is_map(opened):
        raise InputError(
            f"{source.key}: {source.name} must be a raster, or an array with coordinates x and y"
        )
    values, titles = _bands(source, opened)
    if len(titles) > 1:
        hint = source.hint(f"variable = {quoted(titles[0])}")
        raise InputError(f"{source.name} has several bands ({listed(titles)}); name one: {hint}")
    lines = {
        key: coordinates.in_degrees(key, item)
        for (key, item), *_ in _horizontal_coordinates(opened)
    }
    east, north = lines.values()
    if len(east.dimensions) > 1 or len(north.dimensions) > 1:
        raise InputError(f"{source.key} needs a grid with rows along x, unlike {source.name}")
    ends = np.array([[line.values[:][0] for line in (east, north)]], float)
    points = coordinates.points_of(source, opened, lines, ends)
    rows, columns = (opened.dimensions.index(line.dimensions[0]) for line in (north, east))
    edges = [_edges(source, line) for line in (north, east)]
    edges[0] *= coordinates.length_ratio(north, east)
    return arranged(values, [1, 2] if rows < columns else [2, 1]), edges, system_of(points)


def _edges(source: Source, line: Variable) -> Floats:
    """Return the cell edges for some centres: the midpoints, and half a step beyond each end."""
    centres = np.asarray(line.values[:], float)
    steps = np.diff(centres) if len(centres) > 1 else np.array([line.attributes.get("step", 0.0)])
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"{source.name}: its {line.dimensions[0]} must rise or fall throughout")
    return np.append(
        centres - np.append(steps[0], steps)[: len(centres)] / 2, centres[-1] + steps[-1] / 2
    )


def _cell_indices(edges: Floats, along: Floats) -> Ints:
    """Return the cell of each coordinate, or -1. An inner edge belongs to the cell above it."""
    rising, count = np.sort(edges), len(edges) - 1
    slack = 1e-9 * (rising[-1] - rising[0])
    cells = np.clip(np.searchsorted(rising, along, "right") - 1, 0, count - 1)
    inside = (along >= rising[0] - slack) & (along <= rising[-1] + slack)
    return np.where(inside, cells if edges[0] < edges[-1] else count - 1 - cells, -1)
