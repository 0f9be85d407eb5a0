"""Datasets and DataArrays, read by the same conventions as the files that they come from."""

import math
from typing import Any

import numpy as np

from paroed.names import unused_name
from paroed.notes import note
from paroed.readers import cf, packing
from paroed.readers.source import Source
from paroed.readers.stored import Stored
from paroed.readers.variable import Variable

MAX_LOADED = 1 << 22
"""An array of more values than this, which xarray has not loaded, is read a part at a time."""

_DEFAULT_NAME = "value"


def open_xarray(source: Source) -> Variable:
    """Open a DataArray, or the variable of a Dataset that has the most axes or was named."""
    data = source.content
    is_dataset = hasattr(data, "data_vars")
    name = (
        _DEFAULT_NAME
        if is_dataset
        else unused_name(str(data.name or _DEFAULT_NAME), [*map(str, data.coords)])
    )
    arrays = data.variables if is_dataset else {**data.coords.variables, name: data.variable}
    arrays = {
        str(key): item
        for key, item in arrays.items()
        if not (item.dtype == object and item.size and isinstance(item.values.flat[0], tuple))
    }
    entries = {
        key: cf.Entry(
            tuple(map(str, item.dims)), item.shape, item.dtype, item.encoding | item.attrs
        )
        for key, item in arrays.items()
    }
    listed = list(map(str, data.coords))
    if is_dataset:
        numeric = (key for key, item in arrays.items() if item.dtype.kind in "biufc")
        ranks = {key: arrays[key].ndim for key in numeric if key not in listed}
        name = cf.chosen(source, entries, ranks)
    return cf.assembled(source, entries, name, lambda key, _: _values(source, arrays[key]), listed)


def _values(source: Source, array: Any) -> Any:
    """Return an array's values, with whatever decoding xarray has left undone."""
    if array.dtype.kind in "OSUT":
        return np.asarray(array)
    attributes, numeric = dict(array.attrs), array.dtype.kind in "iuf"
    raw = numeric and any(key in attributes for key in ("scale_factor", "add_offset", "_Unsigned"))
    # Floats are never unpacked: arithmetic in xarray may have kept attributes that no longer apply.
    raw = raw and array.dtype.kind != "f"
    fills = {key: attributes[key] for key in packing.PACKING[:2] if key in attributes and numeric}
    stored = np.dtype(array.encoding.get("dtype", array.dtype))

    def invalid(box: np.ndarray) -> np.ndarray:
        return packing.out_of_range(box, array.encoding | attributes, stored)

    ranged = numeric and packing.has_range(attributes) and array.size > 0
    if ranged and not raw and "dtype" not in array.encoding:
        first = np.asarray(array[: max(MAX_LOADED // math.prod(array.shape[1:]), 1)])
        if 2 * invalid(first).sum() > np.isfinite(first).sum():
            note(f"{source.name}: its valid range was passed over, since most values lie outside")
            ranged = False

    def read(spans: Any) -> np.ndarray:
        box = np.asarray(array[spans])
        if raw:
            return packing.decoded(box, attributes)
        box = packing.decoded(box, fills) if fills else box
        return np.where(gaps, np.nan, box) if ranged and (gaps := invalid(box)).any() else box

    if array.size < MAX_LOADED:
        return read(...)
    return Stored(array.shape, read, np.dtype(float) if raw or fills or ranged else array.dtype)
