"""Reading netCDF and HDF5 files by the CF conventions, which xarray decodes.

Their C libraries are not thread-safe, and the garbage collector may close a file on any thread. So
each read opens the file under a lock, and closes it before releasing the lock.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.notes import LIBRARY_LOCK, note
from paroed.readers import cf
from paroed.readers.cf import Entry
from paroed.readers.matlab import OBJECTS_ADVICE
from paroed.readers.packing import decoded
from paroed.readers.source import Source
from paroed.readers.stored import Spans
from paroed.readers.variable import Variable, check_length, on_disk, sparse

# netCDF's default fill values by type, which mark entries that were never written.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_UNWRITTEN |= {"i4": -2147483647, "u2": 65535, "u4": 4294967295, "i8": -9223372036854775806}

Read = Callable[[Source, str, Spans], np.ndarray]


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
                entry = Entry(item.dimensions, item.shape, dtype, attributes)
                entries[f"{group.path}/{key}".lstrip("/")] = entry
        if root.data_model.startswith("NETCDF3"):  # the library would read zeros past the end
            sizes = (math.prod(item.shape) * item.dtype.itemsize for item in entries.values())
            check_length(source, sum(sizes))
    ranks = {
        name: len(item.shape) for name, item in entries.items() if item.dtype.kind not in "OSU"
    }
    return _variable(source, entries, cf.chosen(source, entries, ranks), _read_netcdf)


def open_hdf5(source: Source) -> Variable:
    """Open an HDF5 file, which may be netCDF 4 or MATLAB 7.3 whatever its name."""
    import h5py

    entries: dict[str, Entry] = {}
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
            name = cf.chosen(source, entries, ranks)
            if name not in entries:
                return Variable(_matlab_sparse(source, file[name]))
            if "pandas_type" in file[name].parent.attrs:
                note(f"{source.name} is a store of pandas, whose names are not read; use Parquet")
    if is_netcdf:
        return open_netcdf(source)
    if "MATLAB_class" in entries[name].attributes:
        return Variable(stored_values(source, name, entries[name], _read_hdf5, flip=True))
    return _variable(source, entries, name, _read_hdf5)


@contextmanager
def _exclusive() -> Iterator[None]:
    """Lock the C libraries against other threads, including those that read through xarray."""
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
        except OSError:  # the user has the file open too, and HDF5 requires the same flags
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
    """Convert an array with the fields "real" and "imag" to complex numbers."""
    return box["real"] + 1j * box["imag"] if box.dtype.names == ("real", "imag") else box


def _hdf5_entry(item: Any) -> Entry:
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
    return Entry(tuple(dimensions), item.shape or (), dtype, attributes)


def _matlab_sparse(source: Source, group: Any) -> Any:
    from scipy.sparse import csc_array

    parts = [group[name] for name in ("data", "ir", "jc")]
    source.require(16.0 * sum(part.size for part in parts))
    shape = (int(group.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
    return sparse(source, csc_array(tuple(_complex(part[:]) for part in parts), shape))


def _variable(source: Source, entries: cf.Entries, name: str, read: Read) -> Variable:
    return cf.assembled(source, entries, name, partial(stored_values, source, read=read))


def stored_values(source: Source, name: str, entry: Entry, read: Read, flip: bool = False) -> Any:
    """Return a lazy array, which decodes each part that `read` gives."""

    def fetch(spans: Spans) -> np.ndarray:
        box = read(source, name, spans)
        if box.dtype.kind not in "OSUT":
            return decoded(box, entry.attributes)
        if box.ndim > len(spans):  # netCDF stores each string as a row of characters
            box = np.ascontiguousarray(box).view(f"S{box.shape[-1]}")[..., 0]
        return np.asarray(np.frompyfunc(_text, 1, 1)(box.astype(object)))

    return on_disk(source, entry.shape[: len(entry.dimensions)], entry.dtype, fetch, flip)


def _text(cell: Any) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip(" \0")
