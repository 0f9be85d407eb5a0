"""A survey: a table with a point and one measured value in each row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Points, sphere
from paroed.labelled import Labelled
from paroed.names import folded, listed
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers import columns
from paroed.readers.gaps import note_likely_fills
from paroed.readers.opening import open_source
from paroed.readers.points import read_points
from paroed.readers.source import Source, as_list
from paroed.readers.table import InputTable


def read_survey(source: Source, axes: Sequence[str], numeric: Sequence[str]) -> Labelled:
    """Return the values, (points,), with their points. Rows without a value are left out.

    The coordinates are the columns named as the sites' `axes`, if the table has them. The columns
    `numeric`, such as covariates, are read as numbers. Each rank reads the whole file.
    """
    value_titles = [*as_list(source.value), *as_list(source.column)]
    wanted = [title for title in (*axes, *numeric, *value_titles) if isinstance(title, str)]
    plain = replace(source, value=None, column=None)
    table = open_source(Team(), plain, wanted)
    if not isinstance(table, InputTable):
        raise InputError(f"{source.name} must be a table, with a point and a value in each row")
    if len(value_titles) > 1:
        raise InputError(f"{source.key} takes one column of values, not {listed(value_titles)}")
    chosen = [table.position(title) for title in value_titles]
    used = [*numeric, *(table.names[at] for at in chosen)]
    points = read_points(table, plain, coordinate_columns(table, axes), used)
    if points.sites is None:
        raise InputError(f"{source.name} needs the coordinates {listed(list(axes))}")
    if not chosen:
        used_titles = set(map(folded, [*used, *points.sites.names]))
        data = columns.find_roles(table, False).data
        chosen = [at for at in data if folded(table.names[at]) not in used_titles]
    if len(chosen) != 1:
        found = f"several columns of numbers, {table.shown(chosen)}" if chosen else "no values"
        hint = (
            source.hint('value = "..."') if not source.kind else "paroed.Survey(table, value=...)"
        )
        raise InputError(f"{source.name} has {found}; name the measured one, as in {hint}")
    title = table.title(chosen[0])
    values = np.asarray(table.numbers(chosen, ["gaps"])[:])[:, 0]
    note_likely_fills(Team(), source, values.reshape(-1, 1, 1))
    labels = {name: np.asarray(cells[:]) for name, cells in points.labels.items() if name != title}
    labels |= numeric_columns(
        table, [name for name in labels if folded(name) in map(folded, numeric)]
    )
    kept = ~np.isnan(values)
    if not kept.any():
        raise InputError(f"{source.name} has no values of {title!r}")
    if missing := np.count_nonzero(~kept):
        note(f"{source.name}: {missing:,} row(s) without a value of {title!r} were left out")
    labels = {name: cells[kept] for name, cells in labels.items()}
    every = cast(Points, points.sites)
    sites = replace(every, coordinates=every.at(np.flatnonzero(kept)), columns=labels)
    return Labelled(values[kept], labels, sites, source.name)


def coordinate_columns(table: InputTable, axes: Sequence[str]) -> list[int] | None:
    """Return the columns that are titled as the `axes`, or None if the table lacks any.

    If the axes are longitude and latitude, any usual titles for those are accepted.
    """
    found = [at for name in axes if (at := table.find(name)) is not None]
    if len(found) == len(axes):
        return found
    ours, theirs = sphere.named_axes(axes), sphere.named_axes(table.names)
    if ours is None or theirs is None or len(axes) != 2:
        return None
    return [theirs[at] for at in ours]


def numeric_columns(table: InputTable, titles: Sequence[str]) -> dict[str, np.ndarray]:
    """Return those of `titles` that the table has, as numbers with NaN in the gaps."""
    places = {title: at for title in titles if (at := table.find(title)) is not None}
    return {
        title: np.asarray(table.numbers([at], ["gaps"])[:])[:, 0] for title, at in places.items()
    }
