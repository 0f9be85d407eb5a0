"""netCDF and HDF5 by the CF conventions, which xarray decodes.

Their C libraries are not thread-safe, and a file left to the garbage collector is closed on any
thread. So a file is opened for one reading at a time, under a lock, and closed at its end.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.notes import LIBRARY_LOCK, note
from paroed.readers.matlab import OBJECTS_ADVICE
from paroed.readers.source import Source
from paroed.readers.stored import Spans
from paroed.readers.variable import Variable, check_length, check_type, choose, on_disk, sparse
from paroed.readers.words import axis_of, is_name_title

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_DESCRIBING = ("bounds", "coordinates", "climatology", "ancillary_variables")
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_UNWRITTEN |= {"i4": -2147483647, "u2": 65535, "u4": 4294967295, "i8": -9223372036854775806}

Read = Callable[[Source, str, Spans], np.ndarray]


@dataclass(frozen=True)
class _Entry:
    """What a file says of one of its arrays."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, Any]


def open_netcdf(source: Source) -> Variable:
    """Open the variable with the most axes, or the one that the user named."""
    entries = {}
    with _dataset(source) as root:
        groups = [root]
        for group in groups:
            groups += group.groups.values()
            for key, item in group.variables.items():
                dtype = np.dtype(object if item.dtype is str else item.dtype)
                attributes = {name: item.getncattr(name) for name in item.ncattrs()}
                if "_FillValue" not in attributes and dtype.str[1:] in _UNWRITTEN:
                    attributes["unwritten"] = _UNWRITTEN[dtype.str[1:]]
                entry = _Entry(item.dimensions, item.shape, dtype, attributes)
                entries[f"{group.path}/{key}".lstrip("/")] = entry
        if root.data_model.startswith("NETCDF3"):  # the library would read zeros past the end
            sizes = (math.prod(item.shape) * item.dtype.itemsize for item in entries.values())
            check_length(source, sum(sizes))
    ranks = {
        name: len(item.shape) for name, item in entries.items() if item.dtype.kind not in "OSU"
    }
    return _variable(source, entries, _choose(source, entries, ranks), _read_netcdf)


def open_hdf5(source: Source) -> Variable:
    """Open an HDF5 file, which may be netCDF 4 or MATLAB 7.3 whatever its name."""
    import h5py

    entries: dict[str, _Entry] = {}
    ranks: dict[str, int] = {}

    def visit(name: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            ranks[name] = 2
        elif isinstance(item, h5py.Dataset) and "MATLAB_sparse" not in item.parent.attrs:
            entries[name] = entry = _hdf5_entry(item)
            odd = {"MATLAB_object_decode", "MATLAB_empty"} & entry.attributes.keys()
            text = entry.dtype.kind in "OSU" or entry.attributes.get("MATLAB_class") == "char"
            if not text and not odd and not name.startswith("#"):
                ranks[name] = min(sum(length > 1 for length in entry.shape), 2)

    with _hdf5(source) as file:
        is_netcdf = "_NCProperties" in file.attrs
        if not is_netcdf:
            file.visititems(visit)
            is_netcdf = any("_Netcdf4Dimid" in item.attributes for item in entries.values())
        if not is_netcdf:
            if not ranks and "#subsystem#" in file:
                raise InputError(f"{source.name} holds no array of numbers; {OBJECTS_ADVICE}")
            name = _choose(source, entries, ranks)
            if name not in entries:
                return Variable(_matlab_sparse(source, file[name]))
            if "pandas_type" in file[name].parent.attrs:
                note(f"{source.name} is a store of pandas, whose names are not read; use Parquet")
    if is_netcdf:
        return open_netcdf(source)
    if "MATLAB_class" in entries[name].attributes:
        return Variable(_values(source, name, entries[name], _read_hdf5, flip=True))
    return _variable(source, entries, name, _read_hdf5)


def describes_sites(name: str, attributes: Mapping[str, Any], dtype: np.dtype, axes: int) -> bool:
    """Tell the sites' names and positions where a file does not list them as coordinates."""
    placed = axis_of(name, attributes) in ("longitude", "latitude")
    named = axes == 1 and is_name_title(name) and dtype.kind != "f"
    return placed or named or "cf_role" in attributes


@contextmanager
def _exclusive() -> Iterator[None]:
    """Keep other threads out of the C libraries, those that a user reads with in xarray too."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with LIBRARY_LOCK, NETCDF4_PYTHON_LOCK:
        yield


@contextmanager
def _dataset(source: Source) -> Iterator[Any]:
    from netCDF4 import Dataset

    with _exclusive(), Dataset(source.path) as file:
        yield file


@contextmanager
def _hdf5(source: Source) -> Iterator[Any]:
    import h5py

    with _exclusive():
        try:
            file = h5py.File(source.path, "r", locking=False)
        except OSError:  # the user holds it open too, and HDF5 wants the same flags
            file = h5py.File(source.path, "r")
        with file:
            yield file


def _read_netcdf(source: Source, name: str, spans: Spans) -> np.ndarray:
    with _dataset(source) as file:
        item = file[name]
        item.set_auto_maskandscale(False)
        item.set_auto_chartostring(False)
        return np.asarray(item[spans])


def _read_hdf5(source: Source, name: str, spans: Spans) -> np.ndarray:
    with _hdf5(source) as file:
        return _complex(file[name][spans])


def _complex(box: np.ndarray) -> np.ndarray:
    return box["real"] + 1j * box["imag"] if box.dtype.names == ("real", "imag") else box


def _hdf5_entry(item: Any) -> _Entry:
    def plain(value: Any) -> Any:
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    skipped = ("DIMENSION_LIST", "REFERENCE_LIST")
    attributes = {key: plain(item.attrs[key]) for key in item.attrs if key not in skipped}
    dimensions = [
        axis[0].name.rpartition("/")[2] if len(axis) else axis.label or f"dim_{at}"
        for at, axis in enumerate(item.dims if item.shape else ())
    ]
    if attributes.get("CLASS") == "DIMENSION_SCALE" and item.ndim == 1:
        dimensions = [item.name.rpartition("/")[2]]
    dtype = _complex(np.zeros(0, item.dtype)).dtype
    return _Entry(tuple(dimensions), item.shape or (), dtype, attributes)


def _matlab_sparse(source: Source, group: Any) -> Any:
    from scipy.sparse import csc_array

    parts = [group[name] for name in ("data", "ir", "jc")]
    source.require(16.0 * sum(part.size for part in parts))
    shape = (int(group.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
    return sparse(source, csc_array(tuple(_complex(part[:]) for part in parts), shape))


def _choose(source: Source, entries: Mapping[str, _Entry], ranks: Mapping[str, int]) -> str:
    """Choose among the arrays, with those last that only describe another."""
    describing = {
        name
        for item in entries.values()
        for key in _DESCRIBING
        for name in [*str(item.attributes.get(key, "")).split(), *item.dimensions]
    }
    last = {name for name in ranks if name.rpartition("/")[2] in describing}
    return choose(source, {name: 0 if name in last else rank for name, rank in ranks.items()})


def _variable(source: Source, entries: Mapping[str, _Entry], name: str, read: Read) -> Variable:
    """Return an array with the coordinates that lie along its axes."""
    entry, coordinates = entries[name], {}
    check_type(source, entry.dtype)
    lengths = dict(zip(entry.dimensions, entry.shape, strict=True))
    declared = {*entry.dimensions, *str(entry.attributes.get("coordinates", "")).split()}
    for path, other in sorted(entries.items(), key=lambda item: item[0].count("/")):
        group, _, key = path.rpartition("/")
        letters = other.dtype == "S1" and len(other.shape) == 2
        axes = other.dimensions[: len(other.shape) - letters]
        text = other.dtype.kind in "OSU"
        fits = [lengths.get(axis) for axis in axes] == list(other.shape[: len(axes)])
        if not axes or not fits or path == name or not name.startswith(group):
            continue
        evident = describes_sites(key, other.attributes, other.dtype, len(axes))
        if key in declared or (evident and not axes[0].startswith("dim_")):
            values = _values(source, path, replace(other, dimensions=axes), read)
            kind = "U" if text else other.dtype.kind
            coordinates[key] = Variable(values, axes, attributes=other.attributes, kind=kind)
    values = _values(source, name, entry, read)
    return Variable(values, entry.dimensions, coordinates, entry.attributes)


def _values(source: Source, name: str, entry: _Entry, read: Read, flip: bool = False) -> Any:
    def fetch(spans: Spans) -> np.ndarray:
        box = read(source, name, spans)
        if box.dtype.kind not in "OSU":
            return _decoded(box, entry.attributes)
        if box.ndim > len(spans):  # a name as a row of letters
            box = np.ascontiguousarray(box).view(f"S{box.shape[-1]}")[..., 0]
        return np.asarray(np.frompyfunc(_text, 1, 1)(box))

    return on_disk(source, entry.shape[: len(entry.dimensions)], entry.dtype, fetch, flip)


def _text(cell: Any) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip(" \0")


def _decoded(box: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Unpack raw values, with NaN in their gaps."""
    import xarray

    # xarray leaves these two kinds of gap to its callers.
    low, high = np.ravel(attributes.get("valid_range", [-np.inf, np.inf]))
    low, high = attributes.get("valid_min", low), attributes.get("valid_max", high)
    gaps = box == attributes.get("unwritten", np.nan)
    packing = {key: np.squeeze(attributes[key])[()] for key in _PACKING if key in attributes}
    unpacked = box
    if packing:
        raw = xarray.Variable([f"dim_{at}" for at in range(box.ndim)], box, packing)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multiple fill values")
            unpacked = xarray.decode_cf(xarray.Dataset({"values": raw}))["values"].to_numpy()
    if "_Unsigned" not in packing and box.dtype.kind != "c":
        for bound, beyond in ((low, np.less), (high, np.greater)):
            if not isinstance(bound, str) and np.isfinite(bound):
                # CF gives the range in packed units; some files give it unpacked, as floats.
                plain = box.dtype.kind != "f" and np.asarray(bound).dtype.kind == "f"
                gaps |= beyond(unpacked if plain else box, bound)
    return np.where(gaps, np.nan, unpacked) if gaps.any() else unpacked
