"""Checks of users' values. Each raises an `InputError` that names the value and the fault."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from paroed.arrays import Floats, Sliceable, as_sliceable, blocks
from paroed.errors import InputError

LARGEST = 1e150
"""Larger magnitudes overflow when squared. In data they are fill values, not measurements."""


def is_number(value: object) -> bool:
    """Return whether `value` is a real number. Booleans do not count."""
    return isinstance(value, Real) and not isinstance(value, bool)


def settle(record: object, **values: Any) -> None:
    """Set attributes of a frozen dataclass, as its `__post_init__` does with checked values."""
    for name, value in values.items():
        object.__setattr__(record, name, value)


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a finite float above 0 (or at 0, with `zero`)."""
    if not is_number(value) or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        bound = "0 or more" if zero else "greater than 0"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}")
    return float(value)


def share(name: str, value: Any) -> float:
    """Return `value` as a float from 0 to 1."""
    if not is_number(value) or not 0 <= value <= 1:
        raise InputError(f"{name} must be from 0 to 1, not {value!r}")
    return float(value)


def lengths(name: str, value: Any) -> float | tuple[float, ...]:
    """Return a length above 0, or one for each of 1 to 3 axes."""
    if not isinstance(value, list | tuple | np.ndarray):
        return positive(name, value)
    if not 1 <= len(each := np.array(value, object).ravel().tolist()) <= 3:
        raise InputError(f"{name} must be one number, or one for each of 1 to 3 axes, not {value}")
    return tuple(positive(name, length) for length in each)


def variance(name: str, value: Any) -> float:
    """Return a prior variance: above 0, and infinite where nothing is known."""
    return math.inf if value == math.inf else positive(name, value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    if not is_number(value) or not math.isfinite(value) or value != int(value) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def array(name: str, values: Any, dimensions: Collection[int]) -> Any:
    """Return `values` as a `Sliceable` with one of the given numbers of axes, still unread."""
    try:
        values = as_sliceable(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if len(values.shape) not in dimensions or 0 in values.shape:
        wanted = " or ".join(map(str, dimensions))
        raise InputError(f"{name} must have {wanted} axes, none empty, not shape {values.shape}")
    return values


def per_site(name: str, values: Any, count: int) -> Any:
    """Return `values` as a `Sliceable` with one entry for each of `count` sites, still unread."""
    vector = array(name, values, [1])
    if vector.shape[0] != count:
        raise InputError(f"{name} has {vector.shape[0]} values, but there are {count} sites")
    return vector


def real(name: str, values: Any) -> Floats:
    """Return `values` as float64, without a copy where it already is."""
    if np.iscomplexobj(values):
        raise InputError(f"{name} is complex; give its real and imaginary parts as separate rows")
    try:
        if np.ma.isMaskedArray(values):
            return np.asarray(np.ma.filled(values.astype(float), np.nan))
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers: {error}") from None


def finite(name: str, values: Any, first_row: int = 0, first_column: int = 0) -> Floats:
    """Return `values` as float64, naming the row and column of a NaN, infinity or fill value."""
    numbers = real(name, values)
    table = np.atleast_1d(numbers)
    for rows in blocks(len(table) if table.size else 0, math.prod(table.shape[1:])):
        part = table[rows]
        if not (part.max() <= LARGEST and part.min() >= -LARGEST):
            row, *rest = np.argwhere(~(np.abs(part) <= LARGEST))[0]
            index = [first_row + rows.start + row, *rest]
            index[-1] += first_column
            words = ("site", "row", "column") if len(index) == 3 else ("row", "column")
            place = ", ".join(f"{word} {at}" for word, at in zip(words, index, strict=False))
            raise InputError(
                f"{name} has {part[(row, *rest)]} at {place} (counted from 0); "
                f"values must be finite and within ±{LARGEST:g}"
            )
    return numbers


def positive_rows(name: str, values: Sliceable, rows: range, *, zero: bool = False) -> Floats:
    """Read `rows` of a vector with one entry a site, each finite and above 0 (or at 0)."""
    numbers = finite(name, values[rows.start : rows.stop], rows.start)
    bad = np.flatnonzero(numbers < 0 if zero else numbers <= 0)
    if len(bad):
        positive(f"{name} of site {rows.start + bad[0]}", float(numbers[bad[0]]), zero=zero)
    return numbers


def box(name: str, values: Any, *, wraps: bool = False) -> tuple[tuple[float, float], ...]:
    """Return a box as a (low, high) pair for each axis.

    With `wraps`, the first axis of a two-dimensional box may have low > high, to cross the date
    line.
    """
    limits = finite(name, array(name, values, [2]))
    ordered = limits[int(wraps and len(limits) == 2) :]
    if limits.shape[1] != 2 or (ordered[:, 0] > ordered[:, 1]).any():
        raise InputError(f"{name} must list [low, high] for each axis, not {limits.tolist()}")
    return tuple((float(low), float(high)) for low, high in limits)


def site_numbers(name: str, values: Any, count: int) -> np.ndarray:
    """Return site numbers as int64 in the order given, each from 0 to `count` − 1."""
    if np.asarray(values).dtype == bool:
        raise InputError(f"{name} must list site numbers, not true or false")
    numbers = real(name, values)
    if numbers.ndim != 1:
        raise InputError(f"{name} must be a flat list of site numbers, not shape {numbers.shape}")
    bad = numbers[~((numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers)))]
    if len(bad):
        raise InputError(f"{name} names site {bad[0]:g}, but sites run from 0 to {count - 1}")
    return numbers.astype(np.int64)


def distinct_sites(name: str, values: Any, count: int) -> np.ndarray:
    """Return site numbers as `site_numbers` does, refusing any that comes twice."""
    numbers = site_numbers(name, values, count)
    ascending = np.sort(numbers)
    if len(twice := ascending[1:][ascending[1:] == ascending[:-1]]):
        raise InputError(f"{name} names site {twice[0]} twice")
    return numbers
