"""Reading MATLAB files up to version 7. Version 7.3 is HDF5, which `netcdf` reads."""

import io
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.readers.cells import is_date
from paroed.readers.source import Source
from paroed.readers.variable import Variable, check_type, choose, named_matrix, sparse

_NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
OBJECTS_ADVICE = "MATLAB's tables, strings and dates are not read, so save table2array(...) instead"


def open_mat(source: Source) -> Variable:
    """Read the only matrix or the one that the user named, which may be a field of a struct."""
    from scipy.io import loadmat

    ranks: dict[str, int] = {}
    files: dict[str, Any] = {}
    loaded: dict[str, Any] = {}
    for name, shape, kind, file in _variables(source):
        if kind in _NUMERIC_CLASSES:
            ranks[name], files[name] = 2 * (math.prod(shape) > 1), (file, shape, kind)
        elif kind in ("struct", "cell"):
            source.require(16.0 * math.prod(shape))
            with suppress(TypeError, ValueError):  # it contains an object that SciPy cannot read
                loaded |= _struct_arrays(name, loadmat(file, variable_names=[name])[name])
    for name, values in loaded.items():
        if values.dtype.kind in "biufc":
            ranks[name] = min(sum(length > 1 for length in values.shape), 2)
    if not ranks:
        raise InputError(f"{source.name} holds no array of numbers; {OBJECTS_ADVICE}")
    name = choose(source, ranks)
    if name in files:
        file, shape, kind = files[name]
        source.require(16.0 * math.prod(shape) * (kind != "sparse"))
        loaded[name] = loadmat(file, variable_names=[name])[name]
    values = loaded[name]
    check_type(source, values.dtype)
    values = sparse(source, values) if hasattr(values, "tocsr") else values
    if "." not in name or len(values.shape) != 2 or values.shape[0] == values.shape[1]:
        return Variable(values)
    beside = [item for key, item in loaded.items() if _parent(key) == _parent(name)]
    return named_matrix(values, *(_names(beside, length) for length in values.shape))


def _variables(source: Source) -> Iterator[tuple[str, tuple[int, ...], str, Any]]:
    """Yield the name, shape, class and file of each variable that is not an object."""
    from scipy.io import matlab

    source.require(2.0 * source.size())
    with source.open() as file:
        if matlab.matfile_version(file)[0] == 0:
            file.seek(0)
            parts = [("", io.BytesIO(file.read()))]
        else:
            parts = matlab.varmats_from_mat(file)
    # One at a time: SciPy cannot list a file that holds an object.
    for _, part in parts:
        with suppress(TypeError):
            for name, shape, kind in matlab.whosmat(part):
                if not name.startswith("__"):  # MATLAB's internal storage for objects
                    yield name, shape, kind, part


def _struct_arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays in a struct and in those within it, by names such as "data.F"."""
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _struct_arrays(f"{name}.{key}", value[key].item())
    elif type(value) is np.ndarray or hasattr(value, "tocsr"):
        yield name, value


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _names(arrays: list[Any], length: int) -> list[str] | None:
    """Return the only list of `length` names among a struct's fields."""
    found = []
    for array in arrays:
        if array.dtype.kind in "OU" and array.size == length > 1:
            cells = [np.ravel(cell) for cell in array.ravel()]
            if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
                found.append([str(cell[0]).strip() for cell in cells])
    found = [names for names in found if len(set(names)) == length and not is_date(names[0])]
    return found[0] if len(found) == 1 else None
