"""The terms that `prior.trend` names, and the values of its covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, numbers_of
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid, Points
from paroed.labelled import Labelled
from paroed.names import folded, listed, suggest
from paroed.readers import data as readers
from paroed.readers.cells import number
from paroed.readers.table import InputTable

TRENDS = ("constant", "linear")

Trend = str | Sequence[str] | None


def validate_trend(key: str, trend: Any) -> str | tuple[str, ...]:
    """Validate a trend. Return one of `TRENDS`, or a tuple of such words and column names."""
    names = isinstance(trend, list | tuple) and all(isinstance(one, str) and one for one in trend)
    if names:
        return tuple(dict.fromkeys(folded(one) if folded(one) in TRENDS else one for one in trend))
    if not (isinstance(trend, str) and trend in TRENDS):
        raise InputError(
            f"{key} must be one of {', '.join(TRENDS)}, or a list of columns such as "
            f'["elevation"], not {trend!r:.60}'
        )
    return trend


def terms_of(trend: Trend) -> Sequence[str]:
    """Return the terms of a trend as a sequence, which is empty for None."""
    return [trend] if isinstance(trend, str) else trend or ()


def covariates_of(trend: Trend) -> tuple[str, ...]:
    """List the columns that a trend names."""
    return tuple(term for term in terms_of(trend) if folded(term) not in TRENDS)


def covariate_values(
    names: Sequence[str], points: Geometry | None, labels: Mapping[str, Any], rows: range, what: str
) -> Floats:
    """Return the covariates `names` in some `rows`, (rows, names). Messages call the table `what`.

    Each is one of the `labels`, or else an axis of the `points`.
    """
    values = np.empty((len(rows), len(names)))
    axes = [] if points is None else list(points.names)
    for name, column in zip(names, values.T, strict=True):
        titles = [title for title in (*labels, *axes) if folded(title) == folded(name)]
        if not titles:
            known = [*axes, *labels]
            near = suggest(name, known)
            if not near and known:
                near = f"; the columns are {listed(known)}"
            raise InputError(f"prior.trend needs the column {name!r} in {what}{near}")
        title = name if name in titles else titles[0]
        if title in labels:
            column[:] = numbers_in(labels[title], rows, f"the covariate {name!r} in {what}")
        elif points is not None:
            column[:] = points.at(numbers_of(rows))[:, axes.index(title)]
    return values


def numbers_in(column: Any, rows: range, what: str) -> Floats:
    """Return some `rows` of a column, which may be text, as finite numbers."""
    if not rows:
        return np.zeros(0)
    cells = np.asarray(column[rows.start : rows.stop])
    if cells.dtype.kind in "biuf":
        values = cells.astype(float)
    else:
        values = np.array([number(str(cell), ".") for cell in cells], float)
    if len(bad := np.flatnonzero(~(np.abs(values) <= checks.LARGEST))):
        raise InputError(
            f"{what} is {str(cells[bad[0]])!r} in row {rows.start + bad[0]} (counted from 0), but "
            "must be a number in every row"
        )
    return values


def with_numbers(points: Labelled, opened: object, names: Sequence[str]) -> Labelled:
    """Return a file's `points` with the label columns `names` parsed as numbers. Collective.

    They are parsed from the `opened` table, which knows its decimal mark and its fill values.
    """
    titles = [title for title in points.labels if folded(title) in map(folded, names)]
    if not titles or not isinstance(opened, InputTable):
        return points
    labels = {**points.labels, **{title: readers.table_column(opened, title) for title in titles}}
    sites = replace(points.sites, columns=labels) if isinstance(points.sites, Points) else None
    return replace(points, labels=labels, sites=sites)


def with_columns(points: Geometry, labels: Mapping[str, Any]) -> Points:
    """Convert a grid to `Points` with the `labels` as columns. `Points` are returned unchanged."""
    if not isinstance(points, Grid):
        return points
    return Points(
        points.at(np.arange(points.count)), points.names, labels, points.geographic or None
    )
