"""An array from a binary file, and what the readers of such files share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.names import listed, suggest
from paroed.readers.source import Source, quoted, reading
from paroed.readers.stored import Spans, Stored, arranged, dtype_of


@dataclass(frozen=True)
class Variable:
    """An array that may still be on disk, or a sparse matrix.

    Where the format has them: the names of its `dimensions`, the `coordinates` that lie along
    some of those, and its `attributes`. `kind` is that of NumPy's types: "f", "i", "M" or "U".
    `crs` is the coordinate system that the file declares, and `name` what it calls the array.
    """

    values: Any
    dimensions: tuple[str, ...] = ()
    coordinates: Mapping[str, "Variable"] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    kind: str = "f"
    crs: str | None = None
    name: str | None = None


def named_matrix(values: Any, rows: Any, columns: Any) -> Variable:
    """Return a matrix with the names of its rows and columns, either of which may be None."""
    coordinates = {
        title: Variable(np.array(names, object), (axis,), kind="U")
        for title, axis, names in (("name", "dim_0", rows), ("column_name", "dim_1", columns))
        if names is not None
    }
    return Variable(values, ("dim_0", "dim_1"), coordinates)


def choose(source: Source, ranks: Mapping[str, int]) -> str:
    """Return the variable that the user named, or else the only one of the highest rank."""
    if isinstance(source.variable, str):
        requested = source.variable.lstrip("/")
        for name in (requested, requested.replace(".", "/"), requested.replace("/", ".")):
            if name in ranks:
                return name
        near = suggest(requested, ranks) or f"; it has {listed(list(ranks)) or 'none'}"
        raise InputError(f"{source.name} has no array of numbers named {requested!r}{near}")
    if not ranks:
        raise InputError(f"{source.name} holds no array of numbers")
    highest = max(ranks.values())
    best = [name for name, rank in ranks.items() if rank == highest]
    if len(best) > 1:
        hint = source.hint(f"variable = {quoted(best[0])}")
        raise InputError(f"{source.name} holds several arrays ({listed(best)}); name one: {hint}")
    return best[0]


def on_disk(
    source: Source, shape: Any, dtype: np.dtype, fetch: Callable[[Spans], Any], flip: bool = False
) -> Any:
    """Return a lazy array that reads with `fetch`. `flip` reverses its axes, for Fortran order."""
    stamp = source.stamp()

    def checked(spans: Spans) -> Any:
        source.require(8.0 * math.prod(span.stop - span.start for span in spans))
        source.check_unchanged(stamp)
        with reading(source):
            return fetch(spans)

    kind = complex if dtype.kind == "c" else object if dtype.kind in "OSUT" else float
    values = Stored(tuple(map(int, shape)), checked, np.dtype(kind))
    return arranged(values, range(len(shape))[::-1]) if flip else values


def sparse(source: Source, matrix: Any) -> Any:
    """Return a sparse matrix in CSR format, after checking that its indices are valid."""
    source.require(16.0 * matrix.shape[0])
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy's compiled loops trust the indices
    return matrix.tocsr()


def dense_if_small(source: Source, matrix: Any) -> Any:
    """Return a small or well-filled sparse matrix as a dense one, which is solved exactly."""
    size = math.prod(matrix.shape)
    if size > max(4 * matrix.nnz, 1 << 22):
        return sparse(source, matrix)
    source.require(16.0 * size)
    return matrix.toarray()


def check_type(source: Source, dtype: np.dtype) -> None:
    """Refuse an array of anything but numbers."""
    if dtype.hasobject:
        raise InputError(
            f"{source.name} holds Python objects, and reading those (pickle) could run code; "
            "save a plain array of numbers"
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{source.name} must hold real numbers, not values of type {dtype}")


def check_length(source: Source, needed: int, size: int | None = None) -> None:
    """Refuse a file, or a part of `size` bytes, that is shorter than `needed` bytes."""
    size = source.size() if size is None else size
    if needed > size:
        raise InputError(
            f"{source.name} is cut short: it declares {needed:,} bytes, but has {size:,}"
        )


def dense(source: Source, values: Any) -> Any:
    """Return `values`, unless they are a sparse matrix, which is an error."""
    if hasattr(values, "tocsr"):
        raise InputError(f"{source.key} needs a dense array, but {source.name} holds a sparse one")
    return values


def real(source: Source, values: Any) -> Any:
    """Return `values`, unless they are complex, which is an error."""
    if dtype_of(values).kind == "c":
        raise InputError(f"{source.name} must hold real numbers; only a model's matrix is complex")
    return values
