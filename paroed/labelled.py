"""An array with the names and positions that came with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from paroed.arrays import Floats
from paroed.geometry import Geometry, Points
from paroed.record import FileRecord


@dataclass(frozen=True, eq=False)
class Labelled:
    """What every reader yields. Each array in it may still be on disk: take `[:]` or a part.

    Attributes:
        values: A matrix, or one value a row. Snapshots are (count, sites), or with `variables`
            (count, sites, variables).
        labels: The user's own columns, with one value a row; for snapshots, one a site.
        sites: The positions of the rows; for snapshots, of the sites.
        name: What messages call the array.
        row_names: The rows' names as text, if they have any. They may repeat.
        column_names: The same for the columns, which in snapshots are the sites.
        grouped: Whether rows that share a name are one site's readings.
        variables: The names of what one sensor reads, where snapshots have several.
        record: How it was read.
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
        values: (times, sites, rows a site), with NaN where a reading is missing.
        times: The times as the user spelled them, or None for a single set of readings.
        site_names: The sites' names where there are any, be it beside their numbers.
        record: How they were read.
        points: Where each was taken, if the table says. `sites` may then be None.
    """

    name: str
    sites: Any
    values: Floats
    times: Any = None
    site_names: Any = None
    record: FileRecord | None = None
    points: Points | None = None
