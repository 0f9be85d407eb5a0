"""A model's sites and unknowns, joined with the table that says where they lie."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from paroed import checks
from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.geometry import AXIS_NAMES, Geometry, Points, sphere
from paroed.geometry.points import moved
from paroed.geometry.systems import in_system_of
from paroed.labelled import Labelled
from paroed.models.covariates import with_numbers
from paroed.names import (
    SAMPLE,
    Axis,
    folded,
    is_count,
    listed,
    name_titles,
    order_of,
    same_names,
    spelled,
    unused_name,
)
from paroed.parallel import Team
from paroed.readers import data as readers
from paroed.readers.matching import in_order_of, in_unit_of
from paroed.readers.objects import labelled, source_of
from paroed.readers.stored import taken


def as_point_table(
    given: Any, key: str, used: Sequence[str] = (), variables: bool = False
) -> Labelled:
    """Convert any accepted form of sites or field to a `Labelled` table of points.

    Row names become a label, and the labels become the columns of the points. The columns named in
    `used` have another purpose, and are never guessed to be coordinates. More than three
    coordinates are refused unless `variables` is true, as for the settings of an experiment.
    """
    if isinstance(given, list | tuple | np.ndarray) and len(given) and isinstance(given[0], str):
        names = np.array(given, object)
        return Labelled(names, {"name": names}, name=key)
    if used and (hasattr(given, "iloc") or isinstance(given, str | os.PathLike)):
        source = source_of(key, given, "points", {})
        given = readers.read_points(
            opened := readers.open_source(Team(), source), source, None, used
        )
        given = with_numbers(given, opened, used)
    table = labelled(key, given, "points")
    labels = with_names(table.labels, table.row_names)
    points = table.sites
    if points is not None and points.dimension > 3 and not variables:
        raise InputError(
            f"{table.name} has numbers in columns {listed(list(points.names))}; say which are the "
            f"coordinates: {key}.columns = [...], or in Python paroed.Points(table[[...]], ...). "
            "A place has 1 to 3; only the sites of a function or a matrix may have more variables"
        )
    if isinstance(points, Points) and labels.keys() != points.columns.keys():
        points = replace(points, columns=labels)
    return replace(table, labels=labels, sites=points)


def geometry_of(given: Any, key: str, variables: bool = False) -> Geometry:
    """Return the positions of sites or field, for a model that cannot do without them."""
    table = as_point_table(given, key, variables=variables)
    if table.sites is None:
        raise InputError(f"the model needs coordinates, but {table.name} gives none")
    return table.sites


def in_axes_of(points: Geometry, sites: Geometry, key: str) -> Points:
    """Return `points` in memory, with the axes of the `sites` in their order."""
    if points.dimension != sites.dimension:
        raise InputError(
            f"{key} has the coordinates {listed(list(points.names))}, "
            f"but the sites have {listed(list(sites.names))}"
        )
    points = in_system_of(in_unit_of(points, sites, key), sites, key)
    if isinstance(sites, Points) and not set(points.names) & set(sites.names):
        points = in_order_of(points, sites)
    ours, theirs = list(map(folded, sites.names)), list(map(folded, points.names))
    order = list(range(len(ours)))
    if set(ours) == set(theirs):
        order = [theirs.index(name) for name in ours]
    elif (angles := sphere.named_axes(points.names)) and len(ours) == 2:
        unnamed = tuple(sites.names) == AXIS_NAMES[:2]
        if not (sites.geographic or unnamed or sphere.named_axes(sites.names)):
            raise InputError(
                f"{key} gives longitudes and latitudes, "
                f"but the sites have {listed(list(sites.names))}"
            )
        order = list(angles)[:: -1 if sphere.named_axes(sites.names) == (1, 0) else 1]
    elif set(points.roles) == set(sites.roles) and (points.crs or sites.crs):
        order = [points.roles.index(role) for role in sites.roles]
    coordinates = checks.finite(key, points.at(np.arange(points.count))[:, order])
    own = points.columns if isinstance(points, Points) else {}
    columns = {title: np.asarray(values[:]) for title, values in own.items()}
    return moved(sites, coordinates, columns)


def rows_axis(table: Labelled) -> Axis:
    """Return the `Axis` that describes the rows of a table of points."""
    count = table.values.shape[0] if table.sites is None else table.sites.count
    return Axis(table.name, count, table.row_names, table.labels)


class SiteLocations(NamedTuple):
    """Positions and labels in a model's order. `reordered` names their table if it was permuted."""

    points: Geometry | None
    labels: dict[str, Any]
    reordered: str | None = None


def join_positions(
    ours: Axis, own: Geometry | None, given: Any, key: str, variables: bool = False
) -> SiteLocations:
    """Return the positions and all the labels of a model's "sites" or "field", in its order.

    `ours` describes the model's rows or columns, and `own` holds any positions that came with its
    values. The positions in the table `given` override them.
    """
    what = "sites" if key == "sites" else "unknowns"
    checked = {
        title: checks.per_site(f"column {title!r}", column, ours.count)
        for title, column in ours.labels.items()
    }
    labels = with_names(checked, ours.names)
    if given is None:
        return SiteLocations(own, labels)
    table = as_point_table(given, key, variables=variables)
    theirs = rows_axis(table)
    order = order_of(theirs, replace(ours, labels=checked), what, spare=True)
    if order is None and theirs.count != ours.count:
        raise InputError(
            f"{ours.source} has {ours.count:,} {what}, but {table.name} gives {theirs.count:,} "
            + ("rows" if table.sites is None else "positions")
        )
    points, columns = select_points(table.sites, table.labels, order)
    sorted_anew = order is not None and len(order) == theirs.count
    if name_titles(columns) and "name" in labels and is_count(spelled(labels["name"][:SAMPLE])):
        del labels["name"]  # a DataFrame's default headers
    merged = _merge_columns(labels, columns)
    return SiteLocations(
        own if points is None else points, merged, table.name if sorted_anew else None
    )


def select_points(
    points: Geometry | None, labels: Mapping[str, Any], order: Ints | None
) -> tuple[Geometry | None, dict[str, Any]]:
    """Return the positions and labels of the entries in `order`; None keeps them as they are."""
    if order is None:
        return points, dict(labels)
    labels = {title: in_order(column, order) for title, column in labels.items()}
    if isinstance(points, Points):
        columns = {title: labels[title] for title in points.columns if title in labels}
        volumes = None if points.volumes is None else in_order(points.volumes, order)
        coordinates = in_order(points.coordinates, order)
        points = replace(points, coordinates=coordinates, columns=columns, volumes=volumes)
    elif points is not None:
        points = moved(points, points.at(order))
    return points, labels


def in_order(values: Any, order: Ints) -> Any:
    """Return the rows of a thin array in this `order`.

    Unless `order` ascends, the array is read into memory, because every slice of a lazy permutation
    would read the whole file.
    """
    return taken(values, order, 0) if (np.diff(order) > 0).all() else np.asarray(values[:])[order]


def with_names(labels: Mapping[str, Any], names: Any) -> dict[str, Any]:
    """Return `labels`, with a column for `names` unless one holds them already."""
    if names is None or any(_same_column(labels[title], names) for title in name_titles(labels)):
        return dict(labels)
    return {unused_name("name", labels): names, **labels}


def _merge_columns(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the columns of two tables. A column that both have appears once."""
    merged: dict[str, Any] = {}
    for title, column in ours.items():
        twins = theirs.values() if title == "name" else [theirs[title]] if title in theirs else []
        if not any(_same_column(column, twin) for twin in twins):
            merged[unused_name(title, theirs) if title in theirs else title] = column
    return merged | dict(theirs)


def _same_column(first: Any, second: Any) -> bool:
    return first is second or same_names(np.asarray(first[:SAMPLE]), np.asarray(second[:SAMPLE]))
