"""The readers under one name. Each is imported on first use, to keep every rank's start short."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from paroed.readers.areas import read_polygons
    from paroed.readers.layouts import read_measurements, read_sites
    from paroed.readers.maps import sampled
    from paroed.readers.matrix import read_dense, read_matrix, read_values, table_column
    from paroed.readers.opening import open_source, read_cells
    from paroed.readers.points import like_sites, read_points
    from paroed.readers.snapshots import read_snapshots

__all__ = [
    "like_sites",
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
    "sampled",
    "table_column",
]

_MODULES = ("opening", "points", "matrix", "snapshots", "layouts", "areas", "maps")


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if reader := getattr(import_module(f"paroed.readers.{module}"), name, None):
            return reader
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
