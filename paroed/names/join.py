"""Matching the sites or unknowns of one input to those of another.

If both inputs have names, entries are matched by name. Otherwise they are matched by order.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.names.spelling import (
    NUMBER,
    folded,
    is_count,
    listed,
    loose,
    quoted,
    spelled,
    suggest,
)
from paroed.notes import note

SAMPLE = 256
"""The number of cells at the top of a column that are inspected to see whether it holds names."""

_NAMED_THINGS = "site|station|sensor|well|node|gauge|location|point|parameter|unknown"
_NAME_TITLE = re.compile(
    rf"((.* )?(name|id|code|label)|({_NAMED_THINGS}) ?(name|id|no|nr|number)?)( \d)?"
)


@dataclass(frozen=True)
class Axis:
    """The `count` entries along one axis of an input, such as its sites, with their names.

    `source` is what messages call the input. `names` holds explicit names, (count,), if there are
    any. Columns among the `labels` may serve as names too.
    """

    source: str
    count: int
    names: Any = None
    labels: Mapping[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[Any]:
        """The columns that may name the entries, the likeliest first. They may still be on disk."""
        others = [self.labels[title] for title in name_titles(self.labels)]
        return others if self.names is None else [self.names, *others]

    def titles(self, column: Any) -> set[str]:
        """Return the folded titles under which one of the `columns` appears in `labels`."""
        return {folded(title) for title, other in self.labels.items() if other is column}


def site_axis(model: Any) -> Axis:
    """Return the axis of a model's sites."""
    source = getattr(model, "name", "the model")
    return Axis(source, model.site_count, labels=getattr(model, "labels", {}))


def unknown_axis(model: Any) -> Axis:
    """Return the axis of a model's unknowns. Its count is 0 if the model does not state it."""
    names, points = getattr(model, "unknown_names", None), getattr(model, "field", None)
    count = getattr(model, "unknowns", 0) or (0 if points is None else points.count)
    if names is None and points is model.sites and count == model.site_count:
        return site_axis(model)
    source = getattr(model, "name", "the model")
    count = count if names is None else np.shape(names)[0]
    return Axis(source, count, names, getattr(points, "columns", {}))


def site_names(model: Any) -> np.ndarray | None:
    """Return the name of each site, (sites,) of `str`, if they have any."""
    return _best_names(site_axis(model))


def unknown_names(model: Any) -> np.ndarray | None:
    """Return the name of each unknown, (unknowns,) of `str`, if they have any."""
    return _best_names(unknown_axis(model))


def name_titles(labels: Mapping[str, Any]) -> list[str]:
    """List the titles of the columns that may hold names, the likeliest first.

    Columns without repeats come first, then those with a title such as "name" or "id", then those
    that hold text rather than numbers.
    """
    ranks = {}
    for title, column in labels.items():
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(title))
        title_match, cells = _NAME_TITLE.fullmatch(folded(words)), spelled(column[:SAMPLE])
        numeric = all(NUMBER.fullmatch(cell) for cell in cells if cell not in ("", "nan"))
        repeats = len(set(cells)) < len(cells)
        if any(cells) and (title_match or not (numeric or repeats)):
            ranks[title] = (repeats, not title_match, numeric, bool(title_match and title_match[6]))
    return sorted(ranks, key=ranks.__getitem__)


def order_of(
    theirs: Axis, ours: Axis, what: str = "sites", *, spare: bool = False, quiet: bool = False
) -> Ints | None:
    """Return the index in `theirs` of each entry of `ours`, or None to match them by order.

    Each pair of name columns is tried in turn. Names that overlap only in part are an error, and
    names with nothing in common give a warning. `what` is what messages call the entries. With
    `spare`, `theirs` may have extra entries, which a warning lists unless `quiet`.
    """
    pairs = list(itertools.product(ours.columns, theirs.columns))
    if any(mine is other for mine, other in pairs):
        return None
    mismatch = ""
    for columns in pairs:
        mine, other = (spelled(column[:]) for column in columns)
        if mine == other:
            return None
        if (order := _permutation(mine, other)) is not None:
            return order
        wanted, offered = _comparison_keys(mine, other)
        missing, counters = set(wanted).difference(offered), is_count(wanted) + is_count(offered)
        if wanted == offered:
            return None
        overlap = missing != set(wanted)
        if missing and (counters == 2 or (counters and not overlap)):
            continue  # row numbers, which may start at 0 or 1
        # Row numbers overlap with any other numbers by chance, unless the titles are the same.
        coincidence = (
            missing and counters and not ours.titles(columns[0]) & theirs.titles(columns[1])
        )
        if overlap and not coincidence:
            sides = _NameList(ours.source, mine, wanted), _NameList(theirs.source, other, offered)
            return _match_differing(*sides, what, spare, quiet)
        mismatch = mismatch or (
            f"{ours.source} ({listed(mine, 3)}) and {theirs.source} ({listed(other, 3)}) "
            + ("have numbers that only partly match" if overlap else "have no name in common")
        )
    if mismatch and theirs.count != ours.count:
        raise InputError(f"{mismatch}, and have {ours.count:,} and {theirs.count:,} {what}")
    if mismatch:
        note(f"{mismatch}, so their {what} were matched by order")
    return None


def stations_among(history: Any, labels: Mapping[str, Any], count: int) -> Ints:
    """Return the index among `count` sites with these `labels` of each column of `history`."""
    stations = Axis(history.name, history.values.shape[1], history.column_names, history.labels)
    order = order_of(Axis("the sites", count, labels=labels), stations, spare=True, quiet=True)
    if order is None and stations.count != count:
        raise InputError(
            f"{history.name} has {stations.count:,} sites of the {count:,}; give both their names"
        )
    return np.arange(count) if order is None else order


@dataclass(frozen=True)
class _NameList:
    """The `names` of one input as spelled, and the `keys` by which they are compared."""

    source: str
    names: list[str]
    keys: list[str]

    def lacking_in(self, other: "_NameList") -> list[str]:
        """List the names that `other` does not have."""
        there = set(other.keys)
        return [name for name, key in zip(self.names, self.keys, strict=True) if key not in there]


def _permutation(ours: list[str], theirs: list[str]) -> Ints | None:
    """Return the order that turns `theirs` into `ours`, or None if their names differ."""
    place = dict(zip(theirs, itertools.count()))
    order = np.fromiter(map(place.get, ours, itertools.repeat(-1)), np.int64, len(ours))
    return order if np.array_equal(np.sort(order), np.arange(len(theirs))) else None


def _match_differing(
    ours: _NameList, theirs: _NameList, what: str, spare: bool, quiet: bool
) -> Ints | None:
    """Match two lists of names that overlap but differ."""
    missing, extra = ours.lacking_in(theirs), theirs.lacking_in(ours)
    if missing and _differ_only_by_typos(ours.keys, theirs.keys):
        note(
            f"{ours.source} has {quoted(missing)} where {theirs.source} has {quoted(extra)}; "
            f"the other {what} agree, so they were matched by order"
        )
        return None
    wanted = set(ours.keys)
    for side in (ours, theirs):
        counts, spelling = Counter(side.keys), dict(zip(side.keys, side.names, strict=True))
        if twice := [spelling[key] for key in counts if counts[key] > 1 and key in wanted]:
            raise InputError(
                f"{side.source} repeats {quoted(twice)}, so the {what} of {ours.source} and "
                f"{theirs.source} cannot be matched by name"
            )
    if missing or (extra and not spare):
        lacks = [
            f"{side.source} lacks {quoted(names)}"
            for side, names in ((theirs, missing), (ours, [] if quiet else extra))
            if names
        ]
        near = suggest(missing[0], extra) if missing else ""
        raise InputError(f"the names of the {what} only partly match: {'; '.join(lacks)}{near}")
    if extra and not quiet:
        note(
            f"{theirs.source} also has {quoted(extra)}, which {ours.source} lacks; "
            "they were left out, and have no numbers"
        )
    place = {key: at for at, key in enumerate(theirs.keys)}
    return np.array([place[key] for key in ours.keys], np.int64)


def _differ_only_by_typos(ours: list[str], theirs: list[str]) -> bool:
    """Tell whether two lists agree entry by entry, except for small spelling mistakes."""
    if len(ours) != len(theirs):
        return False
    known = set(ours) & set(theirs)
    return all(
        known.isdisjoint((a, b))
        and re.findall(r"\d+", a) == re.findall(r"\d+", b)
        and difflib.SequenceMatcher(None, a.casefold(), b.casefold()).ratio() >= 0.9
        for a, b in zip(ours, theirs, strict=True)
        if a != b
    )


def _comparison_keys(ours: list[str], theirs: list[str]) -> tuple[list[str], list[str]]:
    """Return the names, or their loose forms if some do not match exactly and none collide."""
    if set(ours) <= set(theirs):
        return ours, theirs
    keys = [*map(loose, ours)], [*map(loose, theirs)]
    distinct = all(len(set(a)) == len(set(b)) for a, b in zip(keys, (ours, theirs), strict=True))
    return keys if distinct else (ours, theirs)


def _best_names(axis: Axis) -> np.ndarray | None:
    """Return the likeliest column of names as text, or None if there is none."""
    return next((np.array(spelled(column[:]), object) for column in axis.columns), None)
