"""Checks of `Problem.existing`, the sensors that are already in place.

They stand at some of the candidate sites or, for kriging, at any points.
"""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.geometry import Geometry, Points
from paroed.labelled import Labelled
from paroed.models.base import ModelLike, as_model
from paroed.models.sites import as_point_table, in_axes_of
from paroed.models.survey import NOISE_COLUMN
from paroed.names import folded
from paroed.problem import joins
from paroed.readers.objects import labelled

KEY = "design.existing"


def joined_existing(given: Any, model: ModelLike) -> Any:
    """Return the numbers of the sites that have a sensor, or `Points` in the sites' axes."""
    if given is None:
        return ()
    table = _table_of_points(given, model)
    if table is None:
        return joins.sites_of(KEY, given, model)
    if not as_model(model).reads_anywhere or model.sites is None:
        raise InputError(
            f"{KEY} gives points, which only kriging with coordinates can use; "
            "give the names or numbers of sites"
        )
    points = in_axes_of(table, model.sites, KEY)
    point_noise(points)  # This refuses a bad column of noise variances.
    return points if points.count else ()


def point_noise(points: Points) -> Floats:
    """Return each point's own noise variance, (points,), with NaN where it has none."""
    variances = np.full(points.count, np.nan)
    for title, column in points.columns.items():
        if folded(title) != NOISE_COLUMN:
            continue
        for row, cell in enumerate(np.asarray(column[:]).tolist()):
            if cell is None or str(cell).strip().lower() in ("", "nan", "na", "<na>"):
                continue
            try:
                variance = float(cell.replace(",", ".") if isinstance(cell, str) else cell)
            except ValueError:
                variance = np.nan
            if not 0 < variance < np.inf:
                raise InputError(
                    f"{KEY}: the noise of point {row} must be a variance above 0, not {cell!r}"
                )
            variances[row] = variance
    return variances


def stacked_points(first: Points, second: Points) -> Points:
    """Return the points of `first` and then `second`. Missing columns are filled with blanks."""
    every = [points.at(np.arange(points.count)) for points in (first, second)]
    columns = stacked_columns(first.columns, first.count, second.columns, second.count)
    return replace(first, coordinates=np.vstack(every), columns=columns)


def stacked_columns(first: Any, above: int, second: Any, below: int) -> dict[str, np.ndarray]:
    """Stack the columns of two tables, which have `above` and `below` rows.

    Titles are matched in any letter case. A column that one table lacks is NaN or "" in its rows.
    """
    lower = {folded(title): values for title, values in second.items()}
    known = set(map(folded, first))
    titles = [*first, *(title for title in second if folded(title) not in known)]

    def stacked(title: str) -> np.ndarray:
        parts = [first.get(title), lower.get(folded(title))]
        given = [None if part is None else np.asarray(part[:]) for part in parts]
        numeric = all(part is None or part.dtype.kind in "fiu" for part in given)
        filled = [
            np.full(count, np.nan if numeric else "") if part is None else part
            for part, count in zip(given, (above, below), strict=True)
        ]
        return np.concatenate([p if numeric else p.astype(str).astype(object) for p in filled])

    return {title: stacked(title) for title in titles}


def _table_of_points(given: Any, model: ModelLike) -> Geometry | None:
    """Return the points that were `given`, or None if it lists sites."""
    if isinstance(given, Geometry):
        return given
    if isinstance(given, Labelled):
        return given.sites
    if isinstance(given, list | tuple | np.ndarray):
        rows = len(given) > 0 and all(isinstance(row, list | tuple | np.ndarray) for row in given)
        return Points(checks.real(KEY, checks.array(KEY, given, [2]))) if rows else None
    is_table = hasattr(given, "columns") or isinstance(given, os.PathLike)
    if not is_table or not as_model(model).reads_anywhere or model.sites is None:
        return None
    titles = {folded(str(title)): title for title in getattr(given, "columns", ())}
    if all(folded(name) in titles for name in model.sites.names):
        axes = [titles[folded(name)] for name in model.sites.names]
        rest = {str(title): given[title].to_numpy() for title in given.columns if title not in axes}
        return Points(given[axes], columns=rest)
    if titles.keys() & {"site", "name", "station"} and len(titles) <= model.sites.dimension:
        return None
    return as_point_table(labelled(KEY, given, "points"), KEY).sites
