"""Every reader, by what its file holds."""

from paroed.readers.geojson import read_polygons
from paroed.readers.layouts import read_measurements, read_sites
from paroed.readers.matrix import read_dense, read_matrix, read_values, table_column
from paroed.readers.opening import open_source, read_cells
from paroed.readers.points import read_points
from paroed.readers.snapshots import read_snapshots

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
