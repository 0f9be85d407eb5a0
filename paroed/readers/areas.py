"""Polygons from GeoJSON, from a layer of a GIS file, or from the cells of a raster."""

from dataclasses import replace
from typing import Any

from paroed.errors import InputError
from paroed.geometry import crs
from paroed.names import folded, listed, suggest
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers import geojson, layers, maps
from paroed.readers.formats import identify
from paroed.readers.frame_table import spelled
from paroed.readers.geojson import Feature
from paroed.readers.opening import open_source
from paroed.readers.source import SHAPE_OPTIONS, Source, as_list, reading

_MAPS = ("esri grid", "raster", "netcdf", "hdf5", "zarr")


def read_polygons(source: Source) -> list[dict[str, Any]]:
    """Return a file's polygons as GeoJSON geometries, with a member `crs` if that is known."""
    source.refuse([*SHAPE_OPTIONS, "column", "ignore"], "polygons")
    opened, kind = identify(source)
    if kind in _MAPS:
        area, system = maps.area(source, open_source(Team(), source))
        features: list[Feature] = [(area.__geo_interface__, {})]
    elif kind == "geojson" or kind in layers.ENDINGS:
        source.refuse(["variable"], "polygons")
        source.found("format", kind, "recognised")
        with reading(source):
            features, system = _features(replace(opened, record=source.record), kind)
    else:
        raise InputError(
            f"{source.key}: {source.name} must be a GeoJSON file of polygons, a GeoPackage, a "
            "shapefile or a raster"
        )
    shapes = [shape for shape, _ in _filter_features(source, features)]
    polygons = [shape for shape in shapes if shape.get("type") in ("Polygon", "MultiPolygon")]
    kinds = {shape.get("type", "empty") for shape in shapes} - {"Polygon", "MultiPolygon"}
    others = ", ".join(sorted(kinds))
    if not polygons:
        instead = f", only {others}" if others else ""
        raise InputError(f"{source.name} holds no polygon{instead}")
    if others:
        note(f"{source.name}: only its polygons were taken, not its other features ({others})")
    count = f"{len(polygons):,} polygon{'s' if len(polygons) > 1 else ''}"
    if kind not in _MAPS:
        source.found("data", count + (f" ({crs.title(system)})" if system else ""), "declared")
    named = {"crs": {"type": "name", "properties": {"name": system}}} if system else {}
    return [polygon | named for polygon in polygons]


def _features(source: Source, kind: str) -> tuple[list[Feature], str | None]:
    """Return the features of a GeoJSON or GIS file, and its coordinate system if it is known."""
    if kind == "geojson":
        return geojson.read_features(source)
    layer = layers.read_layer(source, kind, "Polygon")
    features: list[Feature] = []
    for at, shape in enumerate(layer.shapes):
        properties = {title: cells[at] for title, cells in layer.attributes.items()}
        several = shape is not None and shape.geom_type == "GeometryCollection"
        parts = shape.geoms if several else [shape]
        features += [(getattr(part, "__geo_interface__", {}), properties) for part in parts]
    return features, layer.crs


def _filter_features(source: Source, features: list[Feature]) -> list[Feature]:
    """Keep the features that the option `where` names."""
    titles = list(dict.fromkeys(title for _, properties in features for title in properties))
    for column, values in (source.where or {}).items():
        title = next((title for title in titles if folded(title) == folded(column)), None)
        if title is None:
            near = suggest(column, titles) or f"; it has {listed(titles) or 'none'}"
            raise InputError(f"{source.name} has no column {column!r}{near}")
        cells = [spelled(properties.get(title)) for _, properties in features]
        wanted = {folded(spelled(value)): value for value in as_list(values)}
        for absent in sorted(wanted.keys() - set(map(folded, cells))):
            raise InputError(
                f"{source.name} has no feature where {title} is {wanted[absent]!r}; it has "
                f"{listed(list(dict.fromkeys(cells)))}"
            )
        features = [
            one for one, cell in zip(features, cells, strict=True) if folded(cell) in wanted
        ]
    return features
