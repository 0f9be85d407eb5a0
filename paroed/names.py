"""The one join: how the names of one input find their places among those of another.

Where both sides have names, the names decide. Where one has none, the order does.
"""

import difflib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.notes import note

SAMPLE = 256
"""The upper cells of a column that show whether it holds names."""

_THING = "site|station|sensor|well|node|gauge|location|point|parameter|unknown"
_NAME_TITLE = re.compile(rf"((.* )?(name|id|code|label)|({_THING}) ?(name|id|no|nr|number)?)( \d)?")
_NUMBER = re.compile(r"([+-]?)0*(\d+)(?:\.0*|(\.\d*[1-9])0*)?(e[+-]?\d+)?", re.A)


@dataclass(frozen=True)
class Axis:
    """The `count` entries along one axis of an input, which messages call `source`.

    `names` are those that came as such. Columns among the `labels` may serve as names too.
    """

    source: str
    count: int
    names: Any = None
    labels: Mapping[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[Any]:
        """Whatever may name the entries, the likeliest first, still unread."""
        others = [self.labels[title] for title in name_titles(self.labels)]
        return others if self.names is None else [self.names, *others]


def site_axis(model: Any) -> Axis:
    """Return a model's sites."""
    source = getattr(model, "name", "the model")
    return Axis(source, model.site_count, labels=getattr(model, "labels", {}))


def unknown_axis(model: Any) -> Axis:
    """Return a model's unknowns. Their count is 0 if the model does not tell it."""
    names, points = getattr(model, "unknown_names", None), getattr(model, "field", None)
    count = getattr(model, "unknowns", 0) or (0 if points is None else points.count)
    if names is None and points is model.sites and count == model.site_count:
        return site_axis(model)
    source = getattr(model, "name", "the model")
    count = count if names is None else np.shape(names)[0]
    return Axis(source, count, names, getattr(points, "columns", {}))


def site_names(model: Any) -> np.ndarray | None:
    """Return the name of each site, (sites,) of `str`, if they have any."""
    return _first(site_axis(model))


def unknown_names(model: Any) -> np.ndarray | None:
    """Return the name of each unknown, (unknowns,) of `str`, if they have any."""
    return _first(unknown_axis(model))


def name_titles(labels: Mapping[str, Any]) -> list[str]:
    """List the columns that may hold names: words before numbers, and repeats last."""
    ranks = {}
    for title, column in labels.items():
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(title))
        titled, cells = _NAME_TITLE.fullmatch(folded(words)), spelled(column[:SAMPLE])
        numeric = all(_NUMBER.fullmatch(cell) for cell in cells if cell not in ("", "nan"))
        repeats = len(set(cells)) < len(cells)
        if any(cells) and (titled or not (numeric or repeats)):
            ranks[title] = (repeats, not titled, numeric, bool(titled and titled[6]))
    return sorted(ranks, key=ranks.__getitem__)


def order_of(
    theirs: Axis, ours: Axis, what: str = "sites", *, spare: bool = False, quiet: bool = False
) -> Ints | None:
    """Return where each of `ours` is among `theirs`, or None if they go by their order.

    With `spare`, theirs may have more entries, which a warning lists unless `quiet`.
    """
    pairs = list(itertools.product(ours.columns, theirs.columns))
    if any(mine is other for mine, other in pairs):
        return None
    strangers = ""
    for columns in pairs:
        mine, other = (spelled(column[:]) for column in columns)
        wanted, offered = _keys(mine, other)
        if wanted == offered:
            return None
        missing = set(wanted).difference(offered)
        if missing and (is_count(wanted) or is_count(offered)):
            continue  # row numbers overlap with any other numbers by chance
        if missing != set(wanted):
            sides = _Side(ours.source, mine, wanted), _Side(theirs.source, other, offered)
            return _places(*sides, what, spare, quiet)
        strangers = strangers or (
            f"{ours.source} ({listed(mine, 3)}) and {theirs.source} ({listed(other, 3)}) "
            f"have no name in common"
        )
    if strangers and theirs.count != ours.count:
        raise InputError(f"{strangers}, and have {ours.count:,} and {theirs.count:,} {what}")
    if strangers:
        note(f"{strangers}, so their {what} were matched by order")
    return None


def stations_among(history: Any, labels: Mapping[str, Any], count: int) -> Ints:
    """Return which of `count` sites each column of a labelled `history` is."""
    stations = Axis(history.name, history.values.shape[1], history.column_names, history.labels)
    order = order_of(Axis("the sites", count, labels=labels), stations, spare=True, quiet=True)
    if order is None and stations.count != count:
        raise InputError(
            f"{history.name} has {stations.count:,} sites of the {count:,}; give both their names"
        )
    return np.arange(count) if order is None else order


def site_numbers(model: Any, given: Any, name: str = "the layout") -> Ints:
    """Return the numbers of sites that are `given` by number or by name, in that order.

    Text is a name, and a whole number counts from 0. `given` may also be what a reader made of a
    file of sites, with both. Repeats are kept.
    """
    if hasattr(given, "row_names"):
        return _listed_sites(site_axis(model), given)
    if isinstance(given, str):
        given = [given]
    elif isinstance(given, Iterable) and not hasattr(given, "shape"):
        given = list(given)
    count, cells = model.site_count, given
    if isinstance(given, list) or np.asarray(given).dtype.kind in "OSU":
        cells = np.array(given, object)
        kinds = set(map(type, cells.flat))
        if kinds & {bool, np.bool_}:
            raise InputError(f"{name} must list site numbers, not true or false")
        if cells.ndim != 1 or kinds & {list, tuple, np.ndarray}:
            raise InputError(f"{name} must be a flat list of site numbers or names")
        if any(issubclass(kind, str | bytes) for kind in kinds):
            text = np.array([isinstance(cell, str | bytes) for cell in cells], bool)
            cells[text] = _find(site_axis(model), spelled(cells[text]), name)
    try:
        return checks.site_numbers(name, cells, count)
    except InputError as error:
        names = site_names(model) if np.ndim(given) == 1 else None
        if names is None or not set(spelled(given)) <= set(names):
            raise
        if any(cell.isdecimal() and int(cell) < count for cell in names):
            raise InputError(f"{error}; to give names, put them in quotes") from None
        return _find(site_axis(model), spelled(given), name)


def _listed_sites(sites: Axis, listing: Any) -> Ints:
    """Resolve a file's sites. Its names outrank its numbers, which another order makes stale."""
    values, name = np.asarray(listing.values[:]), listing.name
    if values.dtype.kind in "OSU":
        return _find(sites, spelled(values), name)
    names = spelled(values if listing.row_names is None else listing.row_names[:])
    if names != spelled(values):
        agreed = any(_agree(column, values, names) for column in sites.columns)
        if agreed or (_lookup(sites, names)[0] == _ABSENT).all():
            return checks.site_numbers(name, values, sites.count)
        note(f"{name} numbers its sites otherwise than {sites.source}; its names were used")
        return _find(sites, names, name)
    found = _lookup(sites, names)[0]
    if len(found) and (found >= 0).all() and (found != values).any():
        if values.min() < 0 or values.max() >= sites.count:
            return found
        note(
            f"{name}: {listed(values.tolist(), 3)} were taken as site numbers, counted from 0, "
            'though sites have those names too; for names, call the column "name"'
        )
    return checks.site_numbers(name, values, sites.count)


def _agree(column: Any, numbers: np.ndarray, names: list[str]) -> bool:
    """Tell whether the sites of these `numbers` have these `names`."""
    known = dict(enumerate(spelled(column[:])))
    return same_names([known.get(number, "") for number in numbers], names)


_ABSENT, _REPEATED = -1, -2


def _lookup(sites: Axis, names: list[str]) -> tuple[Ints, list[str]]:
    """Return the place of each name in the first column that has it, and all names known."""
    found, known = np.full(len(names), _ABSENT), []
    for column in sites.columns:
        known += (cells := spelled(column[:]))
        for key in (str, loose):
            if len(open_ := np.flatnonzero(found == _ABSENT)):
                places: dict[str, int] = {}
                for at, cell in enumerate(map(key, cells)):
                    places[cell] = _REPEATED if cell in places else at
                found[open_] = [places.get(key(names[at]), _ABSENT) for at in open_]
    return found, known


def _find(sites: Axis, names: list[str], name: str) -> Ints:
    found, known = _lookup(sites, names)
    absent = [names[at] for at in np.flatnonzero(found == _ABSENT)]
    if absent and not known:
        raise InputError(
            f"{name} names {_quoted(absent)}, but the sites have no names; number them from 0, "
            "or give a table of sites with a column `name`"
        )
    if absent:
        near = suggest(absent[0], known) or f"; the sites are {_quoted(known[: sites.count])}"
        raise InputError(f"{name} names {_quoted(absent)}, but there is no such site{near}")
    if twice := [names[at] for at in np.flatnonzero(found == _REPEATED)]:
        raise InputError(
            f"{name} names {_quoted(twice)}, but several sites have that name; give their numbers"
        )
    return found


@dataclass(frozen=True)
class _Side:
    source: str
    names: list[str]
    keys: list[str]

    def lacking_in(self, other: "_Side") -> list[str]:
        there = set(other.keys)
        return [name for name, key in zip(self.names, self.keys, strict=True) if key not in there]


def _places(ours: _Side, theirs: _Side, what: str, spare: bool, quiet: bool) -> Ints | None:
    """Match two lists of names that overlap but differ."""
    missing, extra = ours.lacking_in(theirs), theirs.lacking_in(ours)
    if missing and _misspelt(ours.keys, theirs.keys):
        note(
            f"{ours.source} has {_quoted(missing)} where {theirs.source} has {_quoted(extra)}; "
            f"the other {what} agree, so they were matched by order"
        )
        return None
    wanted = set(ours.keys)
    for side in (ours, theirs):
        counts, spelling = Counter(side.keys), dict(zip(side.keys, side.names, strict=True))
        if twice := [spelling[key] for key in counts if counts[key] > 1 and key in wanted]:
            raise InputError(
                f"{side.source} repeats {_quoted(twice)}, so the {what} of {ours.source} and "
                f"{theirs.source} cannot be matched by name"
            )
    if missing or (extra and not spare):
        lacks = [
            f"{side.source} lacks {_quoted(names)}"
            for side, names in ((theirs, missing), (ours, [] if quiet else extra))
            if names
        ]
        near = suggest(missing[0], extra) if missing else ""
        raise InputError(f"the names of the {what} only partly match: {'; '.join(lacks)}{near}")
    if extra and not quiet:
        note(f"{theirs.source} also has {_quoted(extra)}, which {ours.source} lacks: left out")
    place = {key: at for at, key in enumerate(theirs.keys)}
    return np.array([place[key] for key in ours.keys], np.int64)


def _misspelt(ours: list[str], theirs: list[str]) -> bool:
    """Tell whether two lists agree place by place, but for slips of the pen."""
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


def _keys(ours: list[str], theirs: list[str]) -> tuple[list[str], list[str]]:
    """Return what to compare: the names, or their loose forms if those match more."""
    if set(ours) <= set(theirs):
        return ours, theirs
    keys = [*map(loose, ours)], [*map(loose, theirs)]
    distinct = all(len(set(a)) == len(set(b)) for a, b in zip(keys, (ours, theirs), strict=True))
    return keys if distinct else (ours, theirs)


def loose(name: str) -> str:
    """Undo what programs do to a name: its case, "_" or "." for a space, 7 or 7.0 for 007."""
    name = folded(name).removeprefix("'")
    if number := _NUMBER.fullmatch(name):
        return "".join(part or "" for part in number.groups())
    return re.sub(r"[ _.]+", " ", name)


def is_count(names: list[str]) -> bool:
    """Tell whether `names` only count, from 0 or from 1."""
    return any(all(name == str(at) for at, name in enumerate(names, start)) for start in (0, 1))


def _first(axis: Axis) -> np.ndarray | None:
    return next((np.array(spelled(column[:]), object) for column in axis.columns), None)


def _quoted(names: Sequence[str]) -> str:
    return listed(names, show=repr)


def spelled(cells: Any) -> list[str]:
    """Return names of any type as text."""
    cells = cells.tolist() if hasattr(cells, "tolist") else cells
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def same_names(first: Any, second: Any) -> bool:
    """Tell whether two lists of names agree, place by place."""
    return [*map(loose, spelled(first))] == [*map(loose, spelled(second))]


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return `name`, with _2, _3 and so on added if it is `taken` in any letter case."""
    lower = {folded(other) for other in taken}
    names = (f"{name}_{count}" if count > 1 else name for count in range(1, len(taken) + 2))
    return next(name for name in names if folded(name) not in lower)


def folded(name: str) -> str:
    """Return a name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def suggest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return "; did you mean ...?" with the nearest of `known`, or nothing if none is near."""
    word, spelling = word.casefold(), {name.casefold(): name for name in known}
    nearest = [name for name in spelling if f" {word} " in f" {name} "]
    nearest = nearest or difflib.get_close_matches(word, spelling, 1, cutoff)
    return f"; did you mean {spelling[nearest[0]]}?" if nearest else ""


def listed(names: Sequence[object], most: int = 8, show: Any = str) -> str:
    """Join the first few `names` for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more
