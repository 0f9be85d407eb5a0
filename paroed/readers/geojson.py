"""GeoJSON: points as a table with their properties, and polygons."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

from paroed.errors import InputError
from paroed.names import unused_name
from paroed.notes import note
from paroed.readers.formats import identify
from paroed.readers.source import SHAPE_OPTIONS, Source, reading
from paroed.readers.words import axis_of

_SHAPES = {"Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"}


def points_text(source: Source) -> str:
    """Return a file of points as comma-separated text: two coordinates, then the properties."""
    document, rows = _load(source), []
    for at, (geometry, properties) in enumerate(_features(source, document)):
        kind, place = geometry.get("type", "nothing"), geometry.get("coordinates") or []
        if kind == "MultiPoint" and len(place) == 1:
            kind, place = "Point", place[0]
        if kind != "Point" or len(place) < 2:
            raise InputError(
                f"{source.name} must hold points, but feature {at} (counted from 0) is "
                f"{'empty' if kind == 'Point' else kind}"
            )
        rows.append((place, properties))
    if not rows:
        raise InputError(f"{source.name} holds no points")
    # GeoJSON is in degrees, but GIS programs also write projected points into it.
    plane = _projection(document) or any(abs(x) > 360 or abs(y) > 90 for (x, y, *_), _ in rows)
    header = ["x", "y"] if plane else ["longitude", "latitude"]
    keys = list(dict.fromkeys(key for _, properties in rows for key in properties))
    for key in filter(axis_of, keys.copy()):  # selected.geojson repeats its coordinates
        if any(all(found.get(key) == place[at] for place, found in rows) for at in (0, 1)):
            keys.remove(key)
    for key in keys:
        header.append(unused_name(key, header))
    text = io.StringIO()
    table: list[Any] = [header, *([*place[:2], *map(found.get, keys)] for place, found in rows)]
    csv.writer(text, lineterminator="\n").writerows(table)
    return text.getvalue()


def read_polygons(source: Source) -> list[dict[str, Any]]:
    """Return the Polygon and MultiPolygon geometries of a GeoJSON file."""
    source.refuse([*SHAPE_OPTIONS, "variable", "column", "ignore"], "polygons")
    source, kind = identify(source)
    if kind != "geojson":
        raise InputError(f"{source.key}: {source.name} must be a GeoJSON file of polygons")
    with reading(source):
        document = _load(source)
        shapes = [geometry for geometry, _ in _features(source, document)]
    polygons = [shape for shape in shapes if shape.get("type") in ("Polygon", "MultiPolygon")]
    others = ", ".join(
        sorted({shape.get("type", "empty") for shape in shapes if shape not in polygons})
    )
    if not polygons:
        raise InputError(f"{source.name} holds no polygon" + f", only {others}" * bool(others))
    if others:
        note(f"{source.name}: only its polygons were taken, not its other features ({others})")
    if projection := _projection(document):
        note(f"{source.name} is in {projection}, which must be the sites' system too")
    return polygons


def _load(source: Source) -> Any:
    source.require(12.0 * source.size())
    with source.open() as file:
        content = file.read()
    return json.loads(content.decode(source.encoding) if source.encoding else content)


def _projection(document: Any) -> str | None:
    """Return the name of the coordinate system, unless it is longitude and latitude."""
    name = str(((document.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    return None if re.search(r"CRS84|:(4326|4269|4258|4283)$", name) else name


def _features(source: Source, node: Any) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield each geometry, which is empty where there is none, with its properties."""
    kind = node.get("type")
    if kind in ("FeatureCollection", "GeometryCollection"):
        for part in node["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _features(source, part)
    elif kind == "Feature":
        properties = dict(node.get("properties") or {})
        if "id" in node:
            properties.setdefault("id", node["id"])
        parts = _features(source, node["geometry"]) if node.get("geometry") else [({}, {})]
        yield from ((geometry, properties) for geometry, _ in parts)
    elif kind in _SHAPES:
        yield node, {}
    else:
        raise InputError(f"{source.name} is JSON, but not GeoJSON; save it as .csv or GeoJSON")
