"""Labelled input by way of today's readers, until they yield names themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed import labelled as base
from paroed.geometry import Grid, as_geometry
from paroed.readers import data
from paroed.readers.stored import Stored


@dataclass(frozen=True, eq=False)
class Labelled(base.Labelled):
    """An array with its names."""

    name: str = "the array"
    row_names: Any = None
    column_names: Any = None
    grouped: bool = False
    variables: tuple[str, ...] = ()


def labelled(name: str, value: Any, kind: str) -> Any:
    """Wrap an array."""
    if isinstance(value, base.Labelled):
        return Labelled(**vars(value))
    if kind == "points":
        points = as_geometry(name, value)
        return Labelled(None, getattr(points, "columns", {}), points, name)
    if kind != "snapshots":
        return Labelled(checks.array(name, value, [1, 2, 3]), name=name)
    names = np.array([str(one) for one in value.columns]) if hasattr(value, "columns") else None
    values, sites = checks.array(name, value, [2, 3, 4]), None
    if len(shape := values.shape[1:]) > 1:
        sites = Grid([(-0.5, size - 0.5) for size in shape], shape)
        values = values[:].reshape(values.shape[0], -1)
    return Labelled(values, {}, sites, name, column_names=names)


def taken(values: Any, order: Any, axis: int) -> Any:
    """Take entries along an axis."""
    shape = (*values.shape[:axis], len(order), *values.shape[axis + 1 :])
    return Stored(shape, lambda at: values[*at[:axis], order[at[axis]], *at[axis + 1 :]])


class Readers:
    """The readers, with the name of the file."""

    def __getattr__(self, name: str) -> Any:
        def read(first: Any, source: Any, *rest: Any) -> Any:
            old = {"read_dense": "read_whole_matrix", "read_values": "read_vector"}.get(name, name)
            found = getattr(data, old)(first, source, *rest[: 1 if old == "read_vector" else 9])
            parts = vars(found) if isinstance(found, base.Labelled) else {"values": found}
            return Labelled(**{**parts, "name": source.name})

        wrapped = name.startswith("read_") and name not in ("read_sites", "read_polygons")
        return read if wrapped else getattr(data, name)


readers: Any = Readers()
