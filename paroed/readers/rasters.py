"""Reading rasters as arrays (band, y, x). ESRI ASCII grids are parsed here, others by rasterio."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import crs
from paroed.names import listed
from paroed.readers.cells import number
from paroed.readers.contents import companion
from paroed.readers.source import Source
from paroed.readers.stored import Spans, Stored, taken
from paroed.readers.variable import Variable, choose, on_disk

BAND = "band"

ESRI_GRID = rb"(?i)(\xef\xbb\xbf)?\s*(ncols|nrows)[ \t]+\d+\s+(ncols|nrows|[xy]ll|cellsize)"
"""How an ESRI ASCII grid begins."""

DRIVERS = {
    rb"II[*+]\x00|MM\x00[*+]": "GTiff",
    rb"EHFA_HEADER_TAG": "HFA",
    rb"DSAA\s": "GSAG",
    rb"DSBB": "GSBG",
    rb"DSRB": "GS7BG",
}
"""GDAL's name for each format, by how a file begins. None of them refers to other data sets."""

BINARY_GRID_ENDINGS = (".bil", ".flt")
"""The endings of ESRI's binary grids, which are bare numbers with a header file beside them."""

# GDAL's settings that keep it from using the network.
_OFFLINE = {"PROJ_NETWORK": "OFF", "CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}
_HEADER_LINE = re.compile(r"\s*([a-z]\w+)[ \t]+(\S+)[ \t]*[\r\n]", re.I)
_HEADER_KEYS = re.compile(r"ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata(_value)?")
_PLAIN_NUMBERS = re.compile(r"[-+.\deE\s]*")
_CHARACTERS_AT_ONCE = 1 << 20  # of an ASCII grid are parsed at a time, to bound the memory


def open_esri_grid(source: Source) -> Variable:
    """Read an ESRI ASCII grid, whose rows run from north to south."""
    source.require(8.0 * source.size())
    with source.open() as file:
        text = file.read().decode("utf-8-sig", "replace").rstrip("\x1a")
    header, start = {}, 0
    while (line := _HEADER_LINE.match(text, start)) and _HEADER_KEYS.fullmatch(line[1].lower()):
        header[line[1].lower()], start = _grid_number(source, line[2]), line.end()

    def header_value(*keys: str) -> float:
        value = next((header[key] for key in keys if key in header), math.nan)
        if not math.isfinite(value) or (value <= 0 and "ll" not in keys[0][1:3]):
            raise InputError(f"{source.name} is an ESRI grid whose header lacks a valid {keys[-1]}")
        return value

    rows, columns = int(header_value("nrows")), int(header_value("ncols"))
    cell_width, cell_height = header_value("dx", "cellsize"), header_value("dy", "cellsize")
    west = header_value("xllcenter", "xllcorner") - (cell_width / 2 if "xllcenter" in header else 0)
    south = header_value("yllcenter", "yllcorner") - (
        cell_height / 2 if "yllcenter" in header else 0
    )
    values = np.concatenate([np.zeros(0), *_grid_numbers(source, text, start)])
    if len(values) != rows * columns:
        raise InputError(
            f"{source.name} declares {rows:,} rows of {columns:,} cells, but has {len(values):,} "
            "numbers"
        )
    no_data = header.get("nodata_value", header.get("nodata", -9999.0))  # ESRI's default
    with np.errstate(over="ignore"):  # header and cells may round the same float differently
        near = values.astype(np.float32) == np.float32(no_data)
    values[np.isclose(values, no_data, rtol=1e-6, atol=0) if abs(no_data) > 1e30 else near] = np.nan
    projection = companion(source.path, ".prj")
    system = projection and crs.readable(projection.read_text("utf-8", "replace"))
    affine = (cell_width, 0.0, west, 0.0, -cell_height, south + rows * cell_height)
    return _raster(source, values.reshape(1, rows, columns), ["value"], affine, system or None)


def open_raster(source: Source) -> Variable:
    """Open a GeoTIFF or another of the `DRIVERS`. Only the cells that are asked for are read."""
    with _dataset(source) as file:
        shape, affine = (file.count, file.height, file.width), tuple(file.transform)[:6]
        titles = [name or f"band_{at}" for at, name in enumerate(file.descriptions, 1)]
        scales, offsets = (np.reshape(part, (-1, 1, 1)) for part in (file.scales, file.offsets))
        code = file.crs and file.crs.to_epsg(100)
        system = crs.readable(str(code or file.crs.to_wkt())) if file.crs else None
        if any("complex" in kind for kind in file.dtypes):
            raise InputError(f"{source.name} must hold real numbers, not complex ones")

    def fetch(spans: Spans) -> np.ndarray:
        bands, window = spans[0], tuple((span.start, span.stop) for span in spans[1:])
        with _dataset(source) as file:
            numbers = list(range(bands.start + 1, bands.stop + 1))
            box = file.read(numbers, window=window, masked=True)
        return np.asarray(box.astype(float).filled(np.nan) * scales[bands] + offsets[bands])

    values = on_disk(source, shape, np.dtype(float), fetch)
    if len(set(titles)) < len(titles):
        titles = [f"band_{at}" for at in range(1, len(titles) + 1)]
    return _raster(source, values, ["value"] if titles == ["band_1"] else titles, affine, system)


@contextmanager
def _dataset(source: Source) -> Iterator[Any]:
    rasterio = crs.gis_library("rasterio", f"reading the raster {source.name}")
    with source.open() as file:
        head = file.read(32)
    driver = next((name for mark, name in DRIVERS.items() if re.match(mark, head)), "EHdr")
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(**_OFFLINE))
        if source.content is None:
            yield stack.enter_context(rasterio.open(source.path, driver=driver))
        else:
            memory = stack.enter_context(rasterio.MemoryFile(source.content))
            yield stack.enter_context(memory.open(driver=driver))


def _raster(
    source: Source, values: Any, titles: list[str], affine: Sequence[float], system: str | None
) -> Variable:
    """Return bands, (band, y, x), with the coordinates of their cells' centres.

    `affine` is (a, b, c, d, e, f): the corner of a cell is at x = a·column + b·row + c and y =
    d·column + e·row + f.
    """
    if source.variable is not None:
        at = titles.index(choose(source, dict.fromkeys(titles, 1)))
        values, titles = taken(values, [at]), titles[at : at + 1]
    source.found("data", listed(titles), "declared")
    system = crs.spelled(source.crs) if source.crs else system
    names = ("longitude", "latitude") if system and crs.is_geographic(system) else ("x", "y")
    rows, columns = (np.arange(size) + 0.5 for size in values.shape[1:])
    rotated, unit = bool(affine[1] or affine[3]), system and crs.unit_of(system)
    coordinates = {BAND: Variable(np.array(titles, object), (BAND,), kind="U")}
    for axis, (per_column, per_row, corner) in enumerate((affine[:3], affine[3:])):
        parts = (per_row * rows + corner, per_column * columns)
        line = parts[0][0] + parts[1] if axis == 0 else parts[0] + parts[1][0]
        coordinates[names[axis]] = Variable(
            _outer_sum(*parts) if rotated else line,
            ("row", "column") if rotated else (names[axis],),
            attributes={"units": unit or "", "step": abs(per_column + per_row)},
        )
    dimensions = (BAND, "row", "column") if rotated else (BAND, *names[::-1])
    return Variable(values, dimensions, coordinates, crs=system)


def _outer_sum(first: np.ndarray, second: np.ndarray) -> Stored:
    return Stored((len(first), len(second)), lambda at: first[at[0], None] + second[at[1]])


def _grid_numbers(source: Source, text: str, start: int) -> Iterator[np.ndarray]:
    """Yield the numbers of an ASCII grid from character `start` on, a block at a time."""
    space = re.compile(r"\s|$")
    while start < len(text):
        found = space.search(text, min(start + _CHARACTERS_AT_ONCE, len(text)))
        stop = found.end() if found else len(text)
        cells = text[start:stop].split()
        try:
            plain = _PLAIN_NUMBERS.fullmatch(text, start, stop) and np.array(cells, float)
        except ValueError:
            plain = None
        yield np.array([_grid_number(source, c) for c in cells]) if plain is None else plain
        start = stop


def _grid_number(source: Source, cell: str) -> float:
    # The format has no marks between thousands, so a comma is ArcGIS's decimal mark.
    value = math.nan if cell.lower() in ("nan", "-nan") else number(cell.replace(",", "."), ".")
    if value is None:
        raise InputError(f"{source.name} is an ESRI grid, but has {cell!r:.40} among its numbers")
    return value
