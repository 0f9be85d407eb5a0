"""A stand-in for an array on disk, which reads only the part that is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.arrays import blocks

Spans = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Stored:
    """An array of `shape`. `fetch` reads one box of it, given a non-empty span for each axis."""

    shape: tuple[int, ...]
    fetch: Callable[[Spans], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        given = index if isinstance(index, tuple) else (index,)
        given += (slice(None),) * (len(self.shape) - len(given))
        spans, picks = zip(*map(_span_and_pick, given, self.shape), strict=True)
        lengths = [span.stop - span.start for span in spans]
        return (self.fetch(spans) if all(lengths) else np.empty(lengths))[picks]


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


def arranged(values: Any, axes: Sequence[int]) -> Any:
    """Put the given `axes` of an array in that order. Those left out must have length 1."""
    order = [*axes, *(axis for axis in range(len(values.shape)) if axis not in axes)]

    def arrange(box: np.ndarray) -> np.ndarray:
        return box.transpose(order).reshape([box.shape[axis] for axis in axes])

    def fetch(spans: Spans) -> np.ndarray:
        by_axis = dict(zip(axes, spans, strict=True))
        return arrange(values[tuple(by_axis.get(axis, slice(0, 1)) for axis in sorted(order))])

    if isinstance(values, np.ndarray):
        return arrange(values)
    return Stored(tuple(values.shape[axis] for axis in axes), fetch)


def flattened(values: Any) -> Stored:
    """Turn (count, *shape) into (count, cells) in C order."""
    count, slabs, *rest = values.shape
    cells = math.prod(rest)

    def fetch(spans: Spans) -> np.ndarray:
        rows, columns = spans
        first = columns.start // cells
        box = values[rows, first : -(-columns.stop // cells)]
        skipped = first * cells
        return box.reshape(len(box), -1)[:, columns.start - skipped : columns.stop - skipped]

    return Stored((count, slabs * cells), fetch)


def taken(values: Any, order: Any, axis: int = 0) -> Stored:
    """Take the entries along `axis` in the given `order`, reading a block of rows at a time."""

    def fetch(spans: Spans) -> np.ndarray:
        index = (*spans[:axis], np.asarray(order[spans[axis]]), *spans[axis + 1 :])
        if axis == 0:
            return np.asarray(values[index])
        rows = range(spans[0].start, spans[0].stop)
        parts = (rows[part] for part in blocks(len(rows), math.prod(values.shape[1:])))
        return np.concatenate([values[part.start : part.stop, *index[1:]] for part in parts])

    return Stored((*values.shape[:axis], len(order), *values.shape[axis + 1 :]), fetch)


def every(values: Any, step: int) -> Stored:
    """Take the first of each `step` entries of a vector."""
    return taken(values, range(0, values.shape[0] - step + 1, step))
