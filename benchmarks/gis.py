"""The time and memory of gridded and geographic files, at a usual size and at ten times that."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import paroed
from benchmarks.jobs import scratch
from paroed.notes import collect_notes

SYSTEM = "EPSG:32633"


def _values(count: int) -> np.ndarray:
    return np.random.default_rng(0).random((count // 100, 100)).round(4)


def _esri_grid(count: int, path: Path) -> None:
    header = f"ncols 100\nnrows {count // 100}\nxllcorner 0\nyllcorner 0\ncellsize 1"
    np.savetxt(path, _values(count), "%g", header=header, comments="")


def _geotiff(count: int, path: Path) -> None:
    import rasterio

    place = {"crs": SYSTEM, "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    with rasterio.open(path, "w", "GTiff", 100, count // 100, 1, dtype="float32", **place) as file:
        file.write(_values(count), 1)


def _layer(count: int, path: Path) -> None:
    import pyogrio
    import shapely

    values = _values(count).ravel()
    points = shapely.to_wkb(shapely.points(values, np.arange(count)))
    pyogrio.raw.write(path, points, [values], ["cost"], geometry_type="Point", crs=SYSTEM)


def _zarr(count: int, path: Path) -> None:
    import zarr

    zarr.create_array(path, data=_values(count), dimension_names=("time", "x"))


def _ragged(count: int, path: Path) -> None:
    import xarray

    days = ("obs", np.tile(np.arange(count // 100), 100), {"units": "days since 2000-01-01"})
    sizes = ("station", np.full(100, count // 100), {"sample_dimension": "obs"})
    data = {"level": ("obs", _values(count).ravel()), "time": days, "size": sizes}
    xarray.Dataset(data).to_netcdf(path)


def _market(count: int, path: Path) -> None:
    from scipy.io import mmwrite

    mmwrite(path, _values(count))


CASES: dict[str, tuple[Callable[[int, Path], None], str, str, int]] = {
    "ESRI ASCII grid": (_esri_grid, "asc", "points", 100_000),
    "GeoTIFF": (_geotiff, "tif", "points", 100_000),
    "GeoPackage": (_layer, "gpkg", "points", 10_000),
    "Shapefile": (_layer, "shp", "points", 10_000),
    "Zarr": (_zarr, "zarr", "snapshots", 100_000),
    "Ragged netCDF": (_ragged, "nc", "snapshots", 100_000),
    "Matrix Market": (_market, "mtx", "matrix", 100_000),
}
"""How to write each format, its ending, what it is read as, and its usual size."""


def measure() -> Iterator[tuple[str, str]]:
    """Read each format at two sizes."""
    with scratch() as folder:
        for name, (write, ending, kind, usual) in CASES.items():
            figures = []
            for count in (usual, 10 * usual):
                write(count, path := Path(folder, f"{count}.{ending}"))
                figures.append(_cost(path, kind))
            yield f"{name}: {usual:,} and {10 * usual:,} values", "; ".join(figures)


def _cost(path: Path, kind: str) -> str:
    """Return the processor time and the peak memory of Python and NumPy."""
    with collect_notes():
        paroed.read(path, kind).values[:]  # loads the libraries
        started = time.process_time()
        paroed.read(path, kind).values[:]
        seconds = time.process_time() - started
        tracemalloc.start()
        paroed.read(path, kind).values[:]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return f"{seconds:.2f} s and {peak / 1e6:.0f} MB"


PARTS = {"geographic-files": measure}
