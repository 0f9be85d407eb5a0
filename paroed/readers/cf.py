"""Choosing an array and attaching its coordinates, by the CF metadata conventions.

This serves netCDF, HDF5 and Zarr files, and xarray's Datasets.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.geometry import crs
from paroed.readers import stations
from paroed.readers.source import Source
from paroed.readers.stored import Spans, Stored, dtype_of
from paroed.readers.variable import Variable, check_type, choose
from paroed.readers.words import axis_of, is_name_title

# The attributes by which an array names other arrays that only describe it.
_DESCRIBING = ("bounds", "coordinates", "climatology", "ancillary_variables", "grid_mapping")
_VERSIONS = "expver"  # ERA5's axis of final and preliminary data


@dataclass(frozen=True)
class Entry:
    """The metadata of one array in a file."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]


Entries = Mapping[str, Entry]


def chosen(source: Source, entries: Entries, ranks: Mapping[str, int]) -> str:
    """Return the name of the array to read. Arrays that only describe another rank last."""
    describing = {
        name
        for item in entries.values()
        for key in _DESCRIBING
        for name in [*str(item.attributes.get(key, "")).split(), *item.dimensions]
    }
    ragged = _ragged_axes(entries)

    def rank(name: str) -> int:
        item, key = entries.get(name), name.rpartition("/")[2]
        if item is None:
            return ranks[name]
        if key in describing or stations.is_link(item.attributes) or _is_time(item):
            return 0
        if describes_sites(key, item.attributes, item.dtype, len(item.shape)):
            return min(ranks[name], 1)
        return ranks[name] + any(axis in ragged for axis in item.dimensions)

    name = choose(source, {name: rank(name) for name in ranks})
    units = entries[name].attributes.get("units") if name in entries else None
    basis: Any = "declared" if source.variable else "recognised"
    source.found("data", f"the variable {name}", basis, str(units) if units else None)
    return name


def assembled(
    source: Source,
    entries: Entries,
    name: str,
    values_of: Callable[[str, Entry], Any],
    listed: Collection[str] = (),
) -> Variable:
    """Return the array `name` with the coordinates that lie along its axes.

    `values_of` opens an array. `listed` names further arrays that are known to be coordinates.
    """
    entry, coordinates = entries[name], {}
    check_type(source, entry.dtype)
    lengths = dict(zip(entry.dimensions, entry.shape, strict=True))
    ragged = _ragged_axes(entries)
    lengths |= dict(ragged[axis] for axis in entry.dimensions if axis in ragged)
    declared = {*lengths, *listed, *str(entry.attributes.get("coordinates", "")).split()}
    declared |= {*(source.coordinates or ())}
    for path, other in sorted(entries.items(), key=lambda item: item[0].count("/")):
        group, _, key = path.rpartition("/")
        letters = other.dtype == "S1" and len(other.shape) == 2
        axes = other.dimensions[: len(other.shape) - letters]
        fits = [lengths.get(axis) for axis in axes] == list(other.shape[: len(axes)])
        if not axes or not fits or path == name or not name.startswith(group):
            continue
        evident = describes_sites(key, other.attributes, other.dtype, len(axes))
        evident |= stations.is_link(other.attributes)
        evident |= _is_time(other) and (len(axes) == 2 or axes[0] in ragged)
        if key in declared or (evident and not axes[0].startswith("dim_")):
            values = values_of(path, replace(other, dimensions=axes))
            kind = "U" if other.dtype.kind in "OSUT" else other.dtype.kind
            coordinates[key] = Variable(values, axes, attributes=other.attributes, kind=kind)
    variable = Variable(
        values_of(name, entry),
        entry.dimensions,
        coordinates,
        entry.attributes,
        crs=_declared_crs(entries, entry),
        name=name.rpartition("/")[2],
    )
    return _merge_versions(source, stations.by_time(source, variable))


def describes_sites(name: str, attributes: Mapping[str, Any], dtype: np.dtype, axes: int) -> bool:
    """Tell whether an array holds sites' names or positions, even if it is no listed coordinate."""
    placed = axis_of(name, attributes) in ("longitude", "latitude")
    named = axes == 1 and is_name_title(name) and dtype.kind != "f"
    return placed or named or "cf_role" in attributes


def _is_time(entry: Entry) -> bool:
    return stations.is_time(entry.dtype.kind, entry.attributes)


def _ragged_axes(entries: Entries) -> dict[str, tuple[str, int]]:
    """Map each sample axis of a ragged file to the name and length of its station axis."""
    lengths = {
        axis: length
        for item in entries.values()
        for axis, length in zip(item.dimensions, item.shape, strict=False)
    }
    links = (stations.linked_axes(item.dimensions, item.attributes) for item in entries.values())
    return {pair[0]: (pair[1], lengths[pair[1]]) for pair in links if pair and pair[1] in lengths}


def _declared_crs(entries: Entries, entry: Entry) -> str | None:
    """Return the coordinate system that an array's grid mapping declares."""
    name = str(entry.attributes.get("grid_mapping", "")).partition(":")[0].strip()
    mapping = next((item for key, item in entries.items() if key.split("/")[-1] == name), None)
    if not name or mapping is None:
        return None
    for key in ("crs_wkt", "spatial_ref", "epsg_code"):
        if key in mapping.attributes:
            return crs.readable(str(mapping.attributes[key]))
    return crs.from_grid_mapping(mapping.attributes)


def _merge_versions(source: Source, variable: Variable) -> Variable:
    """Merge ERA5's final and preliminary data, which are each empty where the other is not."""
    dimensions, values = variable.dimensions, variable.values
    if _VERSIONS not in dimensions or _VERSIONS in np.ravel(source.time or []).tolist():
        return variable
    axis = dimensions.index(_VERSIONS)
    versions, order = variable.coordinates.get(_VERSIONS), np.arange(values.shape[axis])
    if len(order) == 1 or len(dimensions) < 3:
        return variable
    if versions is not None:
        order = np.argsort(np.asarray(versions.values[:]), kind="stable")

    def fetch(spans: Spans) -> np.ndarray:
        box = np.moveaxis(np.asarray(values[*spans[:axis], :, *spans[axis:]]), axis, 0)
        merged = box[order[0]]
        for at in order[1:]:
            merged = np.where(np.isnan(merged), box[at], merged)
        return np.asarray(merged)

    source.found("data", f"the slices along {_VERSIONS} merged, final data first", "recognised")
    along = {
        k: item for k, item in variable.coordinates.items() if _VERSIONS not in item.dimensions
    }
    return replace(
        variable,
        values=Stored(values.shape[:axis] + values.shape[axis + 1 :], fetch, dtype_of(values)),
        dimensions=dimensions[:axis] + dimensions[axis + 1 :],
        coordinates=along,
    )
