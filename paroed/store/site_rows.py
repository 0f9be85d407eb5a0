"""Sites as rows of a table: their numbers, coordinates and the user's own columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.geometry import Geometry
from paroed.names import unused_name

_SPAN = 1 << 14
"""The most rows that are read at a time, so that no whole column is ever in memory."""


def site_header(
    sites: Geometry | None,
    labels: Mapping[str, Any],
    first: str = "site",
    taken: Sequence[str] = (),
) -> list[str]:
    """Return `first`, the names of the coordinates and those of the labels, each made unique.

    None of them gets one of the names that are `taken` by further columns.
    """
    header = [first]
    for name in (*(sites.names if sites is not None else ()), *labels):
        header.append(unused_name(str(name), [*header, *taken]))
    return header


def site_rows(
    sites: Geometry | None, labels: Mapping[str, Any], numbers: Ints
) -> Iterator[tuple[Any, ...]]:
    """Yield the row of each of the ascending site `numbers`, in the order of `site_header`."""
    for part in parts_of(numbers):
        columns = [part, *_read_columns(sites, labels, part)]
        yield from zip(*(column.tolist() for column in columns), strict=True)


def site_columns(
    sites: Geometry | None, labels: Mapping[str, Any], numbers: Ints
) -> list[np.ndarray]:
    """Return the coordinates and the labels of the ascending site `numbers`, a column each."""
    parts = [_read_columns(sites, labels, part) for part in parts_of(numbers)]
    blank = [np.zeros(0)] * (len(site_header(sites, labels)) - 1)
    return [np.concatenate(column) for column in zip(*parts, strict=True)] if parts else blank


def parts_of(numbers: Ints) -> list[Ints]:
    """Split ascending site `numbers` into parts that lie close enough to be read at once."""
    if not len(numbers):
        return []
    return np.split(numbers, np.flatnonzero(np.diff(numbers // _SPAN)) + 1)


def _read_columns(
    sites: Geometry | None, labels: Mapping[str, Any], part: Ints
) -> list[np.ndarray]:
    first, stop = int(part[0]), int(part[-1]) + 1
    columns = [np.asarray(values[first:stop])[part - first] for values in labels.values()]
    return [*(sites.at(part).T if sites is not None else ()), *map(_as_writable, columns)]


def _as_writable(column: np.ndarray) -> np.ndarray:
    # `tolist` would turn dates into counts of nanoseconds, and bytes would be written as b'...'.
    if column.dtype.kind == "S":
        return np.char.decode(column, errors="replace")
    return column.astype(str) if column.dtype.kind in "mM" else column
