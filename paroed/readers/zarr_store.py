"""Zarr stores, as a folder or a zip archive, by the CF conventions as xarray writes them."""

import base64
import json
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.readers import cf
from paroed.readers.netcdf import stored_values
from paroed.readers.source import Source
from paroed.readers.stored import Spans
from paroed.readers.variable import Variable


def open_zarr(source: Source) -> Variable:
    """Open the array with the most axes, or the one that the user named."""
    import zarr

    with _store(source) as store:
        root = zarr.open(store, mode="r")
        members = [("values", root)] if hasattr(root, "shape") else root.members(max_depth=None)
        arrays = {name: item for name, item in members if hasattr(item, "shape")}
    entries = {name: _entry(item) for name, item in sorted(arrays.items())}
    ranks = {name: len(one.shape) for name, one in entries.items() if one.dtype.kind in "biufc"}

    def read(source: Source, name: str, spans: Spans) -> np.ndarray:
        with _store(source) as store:
            array = zarr.open_array(store, path=arrays[name].path, mode="r")
            if "pickle" in json.dumps(_codecs(array)).lower():
                raise InputError(f"{source.name} holds a pickle, and reading that could run code")
            source.require(2.0 * np.prod(array.chunks, dtype=float) * array.dtype.itemsize)
            return np.asarray(array[spans])

    name = cf.chosen(source, entries, ranks)
    return cf.assembled(source, entries, name, partial(stored_values, source, read=read))


@contextmanager
def _store(source: Source) -> Iterator[Any]:
    from zarr.storage import LocalStore, ZipStore

    if source.path.is_dir():
        yield LocalStore(source.path, read_only=True)
    else:
        with closing(ZipStore(source.path, mode="r")) as store:
            yield store


def _codecs(array: Any) -> list[str]:
    described = array.metadata.to_dict()
    return [repr(described.get(key)) for key in ("compressor", "filters", "codecs")]


def _entry(array: Any) -> cf.Entry:
    attributes, dtype = dict(array.attrs), np.dtype(array.dtype)
    named = attributes.pop("_ARRAY_DIMENSIONS", None)
    # In Zarr format 2 the array's fill value marks gaps. Its default, 0, is not taken as a gap.
    if named is not None and dtype.kind in "iuf" and array.fill_value:
        attributes.setdefault("_FillValue", array.fill_value)
    if dtype.kind == "f" and isinstance(fill := attributes.get("_FillValue"), str):
        attributes["_FillValue"] = dtype.type(struct.unpack("<d", base64.b64decode(fill))[0])
    named = named or getattr(array.metadata, "dimension_names", None) or [None] * array.ndim
    dimensions = tuple(name or f"dim_{at}" for at, name in enumerate(named))
    return cf.Entry(dimensions, tuple(array.shape), dtype, attributes)
