"""GeoJSON: points as a table with their properties, and features of any shape."""

import csv
import io
import json
from collections.abc import Iterator
from typing import Any

from paroed.errors import InputError
from paroed.geometry import crs
from paroed.names import unused_name
from paroed.readers.source import Source
from paroed.readers.words import axis_of

Feature = tuple[dict[str, Any], dict[str, Any]]
"""A geometry, which is empty where there is none, and its properties."""

_SHAPES = {"Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"}


def points_text(source: Source) -> tuple[str, str | None]:
    """Return points as comma-separated text (two coordinates, then the rest), and their system."""
    (features, system), rows = read_features(source), []
    for at, (geometry, properties) in enumerate(features):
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
    degrees = system is not None and crs.is_geographic(system)
    header = ["longitude", "latitude"] if degrees else ["x", "y"]
    keys = list(dict.fromkeys(key for _, properties in rows for key in properties))
    for key in filter(axis_of, keys.copy()):  # selected.geojson repeats its coordinates
        if any(all(found.get(key) == place[at] for place, found in rows) for at in (0, 1)):
            keys.remove(key)
    for key in keys:
        header.append(unused_name(key, header))
    table: list[Any] = [header, *([*place[:2], *map(found.get, keys)] for place, found in rows)]
    if any(len(place) > 2 for place, _ in rows):
        heights = [unused_name("altitude", header), *([*place, None][2] for place, _ in rows)]
        table = [[*row, height] for row, height in zip(table, heights, strict=True)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(table)
    return text.getvalue(), system


def read_features(source: Source) -> tuple[list[Feature], str | None]:
    """Return a file's features, and its coordinate system if that is known."""
    document = _load(source)
    features = list(_features(source, document))
    name = source.crs or ((document.get("crs") or {}).get("properties") or {}).get("name")
    system = crs.spelled(source.crs) if source.crs else crs.readable(str(name or "CRS84"))
    # GeoJSON is in degrees, but GIS programs also write projected points into it.
    if system and not source.crs and crs.is_geographic(system):
        corners = (
            pair for shape, _ in features for pair in _pairs(source, shape.get("coordinates"))
        )
        if any(abs(x) > 360 or abs(y) > 90 for x, y in corners):
            system = None
    return features, system


def _pairs(source: Source, node: Any) -> Iterator[tuple[float, float]]:
    """Yield x and y of every position in GeoJSON's nested lists of coordinates."""
    if isinstance(node, list) and len(node) > 1 and not isinstance(node[0], list):
        if not all(isinstance(value, int | float) for value in node[:2]):
            raise InputError(
                f"{source.name} has the coordinates {node!r:.60}, which are not numbers"
            )
        yield node[0], node[1]
    else:
        for part in node if isinstance(node, list) else ():
            yield from _pairs(source, part)


def _load(source: Source) -> Any:
    source.require(12.0 * source.size())
    with source.open() as file:
        content = file.read()
    return json.loads(content.decode(source.encoding) if source.encoding else content)


def _features(source: Source, node: Any) -> Iterator[Feature]:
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
