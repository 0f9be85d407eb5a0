"""Every reader, by what its file holds."""

from paroed import checks
from paroed.arrays import Floats, Ints
from paroed.readers.geojson import read_polygons
from paroed.readers.layouts import read_measurements, read_sites
from paroed.readers.matrix import read_dense, read_matrix, read_values, table_column
from paroed.readers.opening import open_source, read_cells
from paroed.readers.points import read_points
from paroed.readers.snapshots import read_snapshots
from paroed.readers.source import Source

__all__ = [
    "open_source",
    "read_cells",
    "read_dense",
    "read_matrix",
    "read_measurements",
    "read_points",
    "read_polygons",
    "read_sites",
    "read_snapshots",
    "read_values",
    "table_column",
]


def read_selected(source: Source, count: int) -> Ints:
    """Return the site numbers of a layout, out of `count` sites, in the file's order."""
    return checks.distinct_sites(source.name, read_sites(source).values, count)


def read_readings(source: Source, count: int, known: list[str]) -> tuple[Ints, Floats]:
    """Return the sites, (k,), out of `count`, and their readings, (k, rows a site)."""
    readings = read_measurements(source, known)
    return checks.distinct_sites(source.name, readings.sites, count), readings.values[0]
