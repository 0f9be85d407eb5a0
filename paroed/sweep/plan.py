"""Turns the `[sweep]` table, or a list of points, into the problem of each point."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from paroed.engine.pipeline import check
from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel import Team
from paroed.problem_file.document import build_problem, plain_data, with_paths, with_values
from paroed.problem_file.schema import FREE_TABLES, Document
from paroed.store.identity import fingerprint

MAX_POINTS = 100_000
"""The most points in one sweep."""

POINT_AXIS = "point"
"""The one axis of a sweep whose points were listed. Each value is a table of dotted keys."""

Axes = dict[str, list[Any]]
"""The values along each axis of a sweep, by the axis's dotted key."""


@dataclass(frozen=True)
class Plan:
    """A problem without its `[sweep]` and `[slurm]`, and the values of each swept key."""

    base: Document
    axes: Axes

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> "Plan":
        """Return the plan for a document's `[sweep]` table, after checking it."""
        axes = {
            key: _distinct_values(key, values)
            for key, values in _dotted_keys(document.get("sweep", {}))
        }
        if not axes:
            raise InputError(
                'nothing to sweep: add a [sweep] table, such as "model.order" = [3, 5, 10], '
                "or --set 'sweep.model.order=[3,5,10]'"
            )
        return cls._from_axes(document, axes, axes)

    @classmethod
    def listed(cls, document: Mapping[str, Any], points: Iterable[Mapping[str, Any]]) -> "Plan":
        """Return the plan for a list of points, which replaces the document's `[sweep]` table."""
        tables = [plain_data(point) for point in points]
        if not tables or not all(isinstance(table, dict) for table in tables):
            raise InputError('points must be one mapping or more, such as [{"model.order": 3}]')
        axes = {POINT_AXIS: [dict(_dotted_keys(table)) for table in tables]}
        return cls._from_axes(document, axes, keys_of(axes))

    @classmethod
    def _from_axes(cls, document: Mapping[str, Any], axes: Axes, keys: Iterable[str]) -> "Plan":
        for key in keys:
            if key.partition(".")[0] in (*FREE_TABLES, POINT_AXIS):
                raise InputError(f"{key} cannot be swept: it is no part of the problem")
        if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"the sweep has {count:,} points, but may have {MAX_POINTS:,}")
        return cls({name: part for name, part in document.items() if name not in FREE_TABLES}, axes)

    @cached_property
    def keys(self) -> list[str]:
        """The dotted keys that the points set."""
        return keys_of(self.axes)

    def document(self, number: int) -> Document:
        """Return the problem of one point."""
        return with_values(self.base, changes_of(values_at(self.axes, number)))

    def identities(self) -> list[str]:
        """Return each point's fingerprint, a hash of its problem. This also checks its keys."""
        found = []
        for number in range(math.prod(map(len, self.axes.values()))):
            with self._naming_point(number):
                found.append(fingerprint(self.document(number), self.keys))
        return found

    def validate(self, number: int) -> None:
        """Read a point's data and load its kernel, to refuse now what would fail later."""
        with self._naming_point(number):
            check(build_problem(self.document(number), Team()))

    def shown_axes(self) -> Axes:
        """Return the axes with each swept path relative to the folder that they all lie in."""
        paths: list[str] = []

        def record(key: str, text: str) -> str:
            paths.extend([os.path.dirname(text)] if os.path.isabs(text) else [])
            return text

        def shorten(key: str, text: str) -> str:
            return os.path.relpath(text, os.path.commonpath(paths)) if os.path.isabs(text) else text

        shown: Axes = with_paths(with_paths({"sweep": self.axes}, record), shorten)["sweep"]
        return shown

    @contextmanager
    def _naming_point(self, number: int) -> Iterator[None]:
        """Add the point's values to the message of an `InputError` that the body raises."""
        try:
            yield
        except InputError as error:
            where = describe(changes_of(values_at(self.shown_axes(), number)))
            raise InputError(f"at the point {where}: {error}") from None


def values_at(axes: Axes, number: int) -> dict[str, Any]:
    """Return the values of a point. The last key varies fastest."""
    places = []
    for values in reversed(axes.values()):
        number, place = divmod(number, len(values))
        places.append(place)
    return {key: axes[key][place] for key, place in zip(axes, reversed(places), strict=True)}


def keys_of(axes: Axes) -> list[str]:
    """Return the dotted keys that any point sets."""
    return list(dict.fromkeys(key for table in axes.get(POINT_AXIS, [axes]) for key in table))


def changes_of(values: dict[str, Any]) -> dict[str, Any]:
    """Return the dotted keys that a point sets, given its value on each axis."""
    changes: dict[str, Any] = values.get(POINT_AXIS, values)
    return changes


def cell(value: Any) -> Any:
    """Return a swept value as a table holds it: lists, tables and booleans as JSON."""
    as_json = isinstance(value, list | dict | bool)
    return json.dumps(value, ensure_ascii=False) if as_json else value


def describe(changes: Mapping[str, Any]) -> str:
    """Name a point in one line."""
    parts = (f"{key}={cell(value)!s:.60}" for key, value in changes.items())
    line = ", ".join(parts) or "unchanged"
    return "".join(letter if letter.isprintable() else " " for letter in line)


def _dotted_keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield dotted keys: TOML makes nested tables of those that are not quoted."""
    for name, entry in table.items():
        if isinstance(entry, dict) and entry:
            yield from _dotted_keys(entry, f"{prefix}{name}.")
        else:
            yield prefix + name, entry


def _distinct_values(key: str, values: Any) -> list[Any]:
    if not isinstance(values, list) or not values:
        raise InputError(f"sweep.{key} must be a list of one value or more, not {values!r:.60}")
    distinct = {cell(value): value for value in values}
    if len(distinct) < len(values):
        note(f"sweep.{key} repeats a value, which is solved and listed once")
    return list(distinct.values())
