"""Putting CF station files, in which each station has its own times, on one axis of time.

The values are either a two-dimensional array with `time(station, obs)`, or one ragged list. A
ragged list is tied to the stations by a count per station or by an index per sample.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.notes import note
from paroed.readers.axes import is_space
from paroed.readers.source import Source
from paroed.readers.variable import Variable

SPARSE_SHARE = 0.2
"""If less than this share of all pairs of station and time has a sample, the user is told."""


def is_time(kind: str, attributes: Mapping[str, Any]) -> bool:
    """Tell whether an array of this NumPy `kind` holds points in time."""
    return kind == "M" or " since " in str(attributes.get("units"))


def is_link(attributes: Mapping[str, Any]) -> bool:
    """Tell whether an array is the count or the index of a ragged file."""
    return "sample_dimension" in attributes or "instance_dimension" in attributes


def linked_axes(dimensions: Sequence[str], attributes: Mapping[str, Any]) -> tuple[str, str] | None:
    """Return the axes of the samples and of the stations that a count or an index ties together."""
    if len(dimensions) != 1 or not is_link(attributes):
        return None
    if "sample_dimension" in attributes:
        return str(attributes["sample_dimension"]), dimensions[0]
    return dimensions[0], str(attributes["instance_dimension"])


def by_time(source: Source, variable: Variable) -> Variable:
    """Return a station file's values as (time, station, ...). Other arrays are unchanged."""
    dimensions, coordinates = variable.dimensions, variable.coordinates
    times = {key: item for key, item in coordinates.items() if is_time(item.kind, item.attributes)}
    for key, link in coordinates.items():
        samples, stations = linked_axes(link.dimensions, link.attributes) or ("", "")
        if samples in dimensions:
            own = [title for title, item in times.items() if item.dimensions == (samples,)]
            if not own:
                raise InputError(f"{source.name} is a ragged file with no time for each sample")
            owners, count = _station_of_samples(source, variable, key, samples, stations)
            return _align_samples(source, variable, own[0], stations, owners, count)
    for key, time in times.items():
        placed = [axis for axis in time.dimensions if is_space(variable, axis)]
        others = tuple(axis for axis in time.dimensions if axis not in placed)
        shared = any(item.dimensions == others for item in times.values())
        if len(placed) == len(others) == 1 and not shared and not source.transpose:
            owners = np.indices(time.values.shape)[time.dimensions.index(placed[0])].ravel()
            return _align_samples(source, variable, key, placed[0], owners, int(owners.max()) + 1)
    return variable


def _station_of_samples(
    source: Source, variable: Variable, key: str, samples: str, stations: str
) -> tuple[Ints, int]:
    """Return the station of each sample, or -1, and the number of stations."""
    link, size = (
        variable.coordinates[key],
        variable.values.shape[variable.dimensions.index(samples)],
    )
    link_values = np.asarray(link.values[:], float)
    if link.dimensions == (stations,):
        counts = np.nan_to_num(link_values).astype(np.int64)
        if counts.min() < 0 or counts.sum() > size:
            raise InputError(f"{source.name}: {key} counts {counts.sum():,} samples, of {size:,}")
        owners = np.repeat(np.arange(len(counts)), counts)
        return np.pad(owners, (0, size - len(owners)), constant_values=-1), len(counts)
    owners = np.nan_to_num(link_values, nan=-1).astype(np.int64)
    along = [item for item in variable.coordinates.values() if item.dimensions == (stations,)]
    count = along[0].values.shape[0] if along else int(owners.max()) + 1
    if owners.max() >= count:
        raise InputError(
            f"{source.name}: {key} names station {owners.max()}, but CF counts its {count} from 0"
        )
    return owners, count


def _align_samples(
    source: Source, variable: Variable, key: str, stations: str, owners: Ints, count: int
) -> Variable:
    """Put each sample at its time, `key`, and its station. The whole array is read."""
    time, dimensions = variable.coordinates[key], variable.dimensions
    source.require(48.0 * math.prod(variable.values.shape))
    stamps = np.asarray(time.values[:]).ravel()
    axes = [dimensions.index(axis) for axis in time.dimensions]
    values = np.moveaxis(np.asarray(variable.values[:], float), axes, range(len(axes)))
    values = values.reshape(len(stamps), *values.shape[len(axes) :])
    filled = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    kept = np.flatnonzero((stamps == stamps) & (owners >= 0) & filled)
    if not len(kept):
        raise InputError(f"{source.name} has no sample with a time and a value")
    distinct, rows = np.unique(stamps[kept], return_inverse=True)
    source.require(16.0 * len(distinct) * count * math.prod(values.shape[1:]))
    table = np.full((len(distinct), count, *values.shape[1:]), np.nan)
    table[rows, owners[kept]] = values[kept]
    placed = table[rows, owners[kept]]
    if (lost := (placed != values[kept]) & ~np.isnan(values[kept])).any():
        sample = kept[np.argwhere(lost)[0, 0]]
        raise InputError(
            f"{source.name}: station {owners[sample]} (counted from 0) has different values at "
            f"one time, {key} = {stamps[sample]}"
        )
    if len(kept) < SPARSE_SHARE * len(distinct) * count:
        note(
            f"{source.name}: its stations share few times, so {len(kept):,} samples fill a table "
            f"of {len(distinct):,} times; round or average them to common times first"
        )
    source.found("time", f"{key} of each sample, aligned across {stations}", "declared")
    rest = tuple(axis for axis in dimensions if axis not in time.dimensions)
    samples = next(axis for axis in time.dimensions if axis != stations)
    along = {
        title: item
        for title, item in variable.coordinates.items()
        if set(item.dimensions) <= {stations, *rest} and not is_link(item.attributes)
    }
    along[samples] = replace(time, values=distinct, dimensions=(samples,))
    return replace(variable, values=table, dimensions=(samples, stations, *rest), coordinates=along)
