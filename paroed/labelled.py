"""The results of the readers: arrays with the names and positions that came with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from paroed.arrays import Floats
from paroed.geometry import Geometry, Points
from paroed.record import FileRecord


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array with the names, labels and positions of its rows, as `paroed.read` returns it.

    It can be passed wherever the plain array can. Each array in it may still be on disk, so index
    it, with `[:]` or a part, to get the numbers.

    Attributes:
        values: A matrix, (rows, columns), or a vector, (rows,). Snapshots are (count, sites), or
            (count, sites, variables) if there are `variables`.
        labels: The user's other columns by title, each (rows,), or (sites,) for snapshots.
        sites: The positions of the rows; for snapshots, of the sites.
        name: What messages call the array.
        row_names: The names of the rows as text, (rows,), or None. They may repeat.
        column_names: The names of the columns as text, or None. In snapshots these are the sites.
        grouped: Whether rows that share a name are one site's readings.
        variables: The names of what one sensor reads, where snapshots have several.
        record: How the file or table was interpreted.
    """

    values: Any
    labels: Mapping[str, Any] = field(default_factory=dict)
    sites: Geometry | None = None
    name: str = "the array"
    row_names: Any = None
    column_names: Any = None
    grouped: bool = False
    variables: tuple[str, ...] = ()
    record: FileRecord | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    """What some sensors read, at one time or at many.

    Attributes:
        name: What messages call the readings.
        sites: The sites' numbers from 0, or else their names, (sites,).
        values: (times, sites, readings per site), with NaN where a reading is missing.
        times: The times as the user spelled them, or None for a single set of readings.
        site_names: The sites' names if the table has any, even if `sites` holds numbers.
        record: How the file or table was interpreted.
        points: Where each reading was taken, if the table says. `sites` may then be None.
    """

    name: str
    sites: Any
    values: Floats
    times: Any = None
    site_names: Any = None
    record: FileRecord | None = None
    points: Points | None = None
