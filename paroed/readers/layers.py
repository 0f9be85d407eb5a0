"""Layers of GeoPackages, shapefiles and FlatGeobuf files, which pyogrio reads."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import numpy as np

from paroed.errors import InputError
from paroed.geometry import crs
from paroed.names import folded, listed, suggest, unused_name
from paroed.notes import note
from paroed.readers.contents import companion
from paroed.readers.formats import MAX_UNPACKED_BYTES
from paroed.readers.source import Source, quoted

ENDINGS = {"geopackage": ".gpkg", "shapefile": ".shp", "flatgeobuf": ".fgb"}
"""The formats, with the ending that GDAL expects of each."""

FEATURE_BYTES = 400.0
"""The memory, in bytes, that one feature needs without its attributes."""

FIELD_BYTES = 80.0
"""The memory, in bytes, that one attribute of a feature needs."""

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class Layer:
    """The features of one layer of a GIS file.

    `shapes` are shapely geometries, with None for a missing one. `attributes` has one array per
    column, and `crs` is the coordinate system.
    """

    shapes: np.ndarray
    attributes: dict[str, np.ndarray]
    crs: str | None


def read_layer(source: Source, kind: str, wanted: Literal["Point", "Polygon"]) -> Layer:
    """Return the layer that the user named, or else the only one that may have `wanted` shapes."""
    import shapely

    pyogrio = crs.gis_library("pyogrio", f"reading the {kind} {source.name}")
    with _on_disk(source, kind) as path:
        name = _layer_name(source, dict(pyogrio.list_layers(path).tolist()), wanted)
        about = pyogrio.read_info(path, name, force_feature_count=True)
        size = about["features"] * (FEATURE_BYTES + FIELD_BYTES * len(about["fields"]))
        source.require(size + 4.0 * path.stat().st_size * (kind == "shapefile"))
        about, _, shapes, fields = pyogrio.raw.read(path, layer=name, encoding=source.encoding)
        unmarked = kind == "shapefile" and not source.encoding and not companion(path, ".cpg")
    if kind == "geopackage":
        source.found("format", f"the layer {name}", "declared" if source.layer else "recognised")
    attributes = dict(zip(about["fields"].tolist(), fields, strict=True))
    if unmarked:
        attributes = {title: _repair_encoding(source, cells) for title, cells in attributes.items()}
    system = crs.spelled(source.crs) if source.crs else crs.readable(about["crs"] or "")
    return Layer(shapely.from_wkb(shapes), attributes, system)


def points_frame(source: Source, kind: str) -> tuple[Any, str | None]:
    """Return a layer of points as a DataFrame that begins with x and y, and its system."""
    import pandas
    import shapely

    layer = read_layer(source, kind, "Point")
    shapes = layer.shapes
    if not len(shapes):
        raise InputError(f"{source.name} holds no points")
    pointlike = np.isin(shapely.get_type_id(shapes), [0, 4])
    for at in np.flatnonzero(~pointlike | (shapely.get_num_coordinates(shapes) != 1))[:1]:
        found = "empty" if shapes[at] is None or shapes[at].is_empty else shapes[at].geom_type
        raise InputError(
            f"{source.name} must hold points, but feature {at} (counted from 0) is {found}"
        )
    x, y, z = shapely.get_coordinates(shapes, include_z=True).T
    degrees = layer.crs is not None and crs.is_geographic(layer.crs)
    columns = dict(zip(("longitude", "latitude") if degrees else ("x", "y"), (x, y), strict=True))
    for title, cells in layer.attributes.items():
        coordinate = columns.get(folded(title))  # attributes may repeat the coordinates
        if coordinate is None or not np.array_equal(coordinate, cells):
            columns[unused_name(title, columns)] = cells
    if not np.isnan(z).all():
        columns[unused_name("altitude", columns)] = z
    return pandas.DataFrame(columns), layer.crs


def _layer_name(source: Source, layers: dict[str, str | None], wanted: str) -> str:
    """Choose among `layers`, which maps the name of each to its type of geometry."""
    shaped = [name for name, kind in layers.items() if kind is not None]
    if source.layer is not None:
        if source.layer not in shaped:
            near = suggest(source.layer, shaped) or f"; it has {listed(shaped) or 'none'}"
            raise InputError(f"{source.name} has no layer of shapes named {source.layer!r}{near}")
        return source.layer
    fitting = [n for n in shaped if wanted in str(layers[n]) or layers[n] == "Unknown"] or shaped
    if not fitting:
        raise InputError(f"{source.name} holds no layer of shapes")
    if len(fitting) > 1:
        hint = source.hint(f"layer = {quoted(fitting[0])}")
        raise InputError(
            f"{source.name} holds several layers ({listed(fitting)}); name one: {hint}"
        )
    return fitting[0]


@contextmanager
def _on_disk(source: Source, kind: str) -> Iterator[Path]:
    """Yield a plain file with its format's ending, so that GDAL opens that and nothing else."""
    path, ending = source.path, ENDINGS[kind]
    with tempfile.TemporaryDirectory() as folder:
        if kind == "shapefile" and zipfile.is_zipfile(path):
            path = _unzip_shapefile(source, Path(folder))
        elif source.content is not None or path.suffix.lower() != ending:
            path = Path(folder, path.name).with_suffix(ending)
            with source.open() as file, path.open("wb") as copy:
                shutil.copyfileobj(file, copy)
        for part in (".shx", ".dbf") if kind == "shapefile" else ():
            if companion(path, part) is None:
                raise InputError(f"{source.name} is a shapefile without its {part} file beside it")
        yield path


def _unzip_shapefile(source: Source, folder: Path) -> Path:
    """Unpack the shapefile that `member` or `layer` names, or the only one."""
    with zipfile.ZipFile(source.path) as archive:
        items = {PurePosixPath(item.filename): item for item in archive.infolist()}
        found = [at for at in items if at.suffix.lower() == ".shp" and at.name[0] != "."]
        requested = source.member or source.layer
        chosen = [at for at in found if requested in (None, str(at), at.stem)]
        if len(chosen) != 1:
            names = listed(list(map(str, found)))
            hint = source.hint(f"member = {quoted(str(found[0]))}")
            raise InputError(f"{source.name} holds the shapefiles {names}; name one: {hint}")
        parts = [at for at in items if at.with_suffix("") == chosen[0].with_suffix("")]
        parts = [at for at in parts if at.suffix.lower() in _SHAPEFILE_PARTS]
        if sum(items[at].file_size for at in parts) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{source.name} has over {MAX_UNPACKED_BYTES:,} bytes when unpacked; "
                "unpack it first"
            )
        for at in parts:
            with archive.open(items[at]) as file, (folder / at.name).open("wb") as copy:
                shutil.copyfileobj(file, copy)
    return folder / chosen[0].name


def _repair_encoding(source: Source, cells: np.ndarray) -> np.ndarray:
    """Mend text from a shapefile that names no encoding, which GDAL takes for Latin-1."""
    if cells.dtype != object or all(str(cell).isascii() for cell in cells):
        return cells
    with suppress(UnicodeError, AttributeError):
        return np.array([cell and cell.encode("latin-1").decode() for cell in cells], object)
    hint = source.hint('encoding = "cp1252"')
    note(f"{source.name} has no .cpg file; if its text looks wrong, give it as in {hint}")
    return cells
