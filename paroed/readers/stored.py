"""Lazy arrays, which read from disk only the part that is indexed, and lazy views of them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.arrays import blocks

Spans = tuple[slice, ...]
_FLOAT = np.dtype(float)


@dataclass(frozen=True, eq=False)
class Stored:
    """A lazy array of `shape`, which is indexed like a NumPy array.

    `fetch` reads one rectangular block, given a non-empty slice for each axis. `dtype` only
    distinguishes real numbers, complex numbers and text: a block may have less precision.
    """

    shape: tuple[int, ...]
    fetch: Callable[[Spans], np.ndarray]
    dtype: np.dtype = _FLOAT

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> Any:
        return np.asarray, (self[:],)  # a copy must not depend on the file

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        indices = index if isinstance(index, tuple) else (index,)
        indices += (slice(None),) * (len(self.shape) - len(indices))
        spans, picks = zip(*map(_span_and_pick, indices, self.shape), strict=True)
        lengths = [span.stop - span.start for span in spans]
        return (self.fetch(spans) if all(lengths) else np.empty(lengths, self.dtype))[picks]


def _span_and_pick(index: Any, length: int) -> tuple[slice, Any]:
    """Split an index into the span to read, and what to take from that."""
    if isinstance(index, slice):
        wanted = range(length)[index]
        first, last = sorted((wanted[0], wanted[-1])) if wanted else (0, -1)
        return slice(first, last + 1), slice(None, None, wanted.step)
    numbers = np.asarray(index)
    if numbers.size == 0:
        return slice(0, 0), numbers.astype(int)
    if numbers.min() < 0 or numbers.max() >= length:
        raise IndexError(f"an index is outside 0 to {length - 1}")
    return slice(int(numbers.min()), int(numbers.max()) + 1), numbers - numbers.min()


def dtype_of(values: Any) -> np.dtype:
    """Return the dtype of an array, or float for a user's array type that does not state one."""
    dtype = getattr(values, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) else _FLOAT


def arranged(values: Any, axes: Sequence[int]) -> Any:
    """Put the given `axes` of an array in that order. Those left out must have length 1."""
    order = [*axes, *(axis for axis in range(len(values.shape)) if axis not in axes)]

    def arrange(box: np.ndarray) -> np.ndarray:
        return box.transpose(order).reshape([box.shape[axis] for axis in axes])

    def fetch(spans: Spans) -> np.ndarray:
        by_axis = dict(zip(axes, spans, strict=True))
        return arrange(values[tuple(by_axis.get(axis, slice(0, 1)) for axis in sorted(order))])

    if list(axes) == list(range(len(values.shape))):
        return values
    if isinstance(values, np.ndarray):
        return arrange(values)
    return Stored(tuple(values.shape[axis] for axis in axes), fetch, dtype_of(values))


def merged(values: Any, start: int, stop: int) -> Any:
    """Flatten the axes from `start` up to but excluding `stop` into one axis, in C order."""
    before, inner, after = values.shape[:start], values.shape[start:stop], values.shape[stop:]
    shape, cells = (*before, math.prod(inner), *after), math.prod(inner[1:])

    def fetch(spans: Spans) -> np.ndarray:
        wanted, first = spans[start], spans[start].start // cells
        slabs, whole = slice(first, -(-wanted.stop // cells)), (slice(None),) * len(inner)
        box = values[*spans[:start], slabs, *whole[1:], *spans[start + 1 :]]
        box = box.reshape(*box.shape[:start], -1, *box.shape[stop:])
        kept = slice(wanted.start - first * cells, wanted.stop - first * cells)
        return np.asanyarray(box[*(slice(None),) * start, kept])

    if len(inner) == 1:
        return values
    if isinstance(values, np.ndarray) and values.flags.c_contiguous:
        return values.reshape(shape)
    return Stored(shape, fetch, dtype_of(values))


def spread(values: Any, axes: Sequence[int], shape: Sequence[int]) -> Any:
    """Broadcast an array along some `axes` of a grid to its whole `shape`, flattened: (cells,)."""
    values, axes = arranged(values, np.argsort(axes).tolist()), sorted(axes)
    if len(axes) == len(shape):
        return merged(values, 0, len(shape))
    whole = functools.cache(lambda: np.asarray(values[:]))

    def fetch(spans: Spans) -> np.ndarray:
        cells = np.unravel_index(np.arange(spans[0].start, spans[0].stop), shape)
        return np.asarray(whole()[tuple(cells[axis] for axis in axes)])

    return Stored((math.prod(shape),), fetch, dtype_of(values))


def stacked(arrays: Sequence[Any]) -> Any:
    """Put arrays of one shape side by side, along a new last axis."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return np.stack(arrays, -1)
    return Stored(
        (*arrays[0].shape, len(arrays)),
        lambda at: np.stack([array[at[:-1]] for array in arrays[at[-1]]], -1),
        np.result_type(*(dtype_of(array) for array in arrays)),
    )


def mapped(values: Any, change: Callable[[np.ndarray], np.ndarray], dtype: Any = float) -> Stored:
    """Return a lazy array that applies the elementwise function `change` to each part read."""
    return Stored(tuple(values.shape), lambda at: change(np.asarray(values[at])), np.dtype(dtype))


def slabs(count: int, width: int) -> Iterator[slice]:
    """Cover `count` rows of `width` numbers with slices of about 32 MB, to limit file accesses."""
    return blocks(count, width, least=(1 << 22) // max(width, 1))


def taken(values: Any, order: Any, axis: int = 0) -> Stored:
    """Take the entries along `axis` in the given `order`, reading a block of rows at a time."""

    def fetch(spans: Spans) -> np.ndarray:
        index = (*spans[:axis], np.asarray(order[spans[axis]]), *spans[axis + 1 :])
        if axis == 0:
            return np.asarray(values[index])
        rows = range(spans[0].start, spans[0].stop)
        parts = (rows[part] for part in slabs(len(rows), math.prod(values.shape[1:])))
        return np.concatenate([values[part.start : part.stop, *index[1:]] for part in parts])

    return Stored(
        (*values.shape[:axis], len(order), *values.shape[axis + 1 :]),
        fetch,
        dtype_of(values),
    )


def every(values: Any, step: int) -> Stored:
    """Take the first of each `step` entries of a vector."""
    return taken(values, range(0, values.shape[0] - step + 1, step))
