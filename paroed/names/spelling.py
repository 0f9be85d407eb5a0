"""Comparing names regardless of their spelling, and listing them in messages."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from paroed.notes import note

NUMBER = re.compile(r"([+-]?)0*(\d+)(?:\.0*|(\.\d*[1-9])0*)?(e[+-]?\d+)?", re.A)


def loose(name: str) -> str:
    """Return a form of a name that survives the changes that other programs make to it.

    Case is ignored, "_" and "." count as spaces, and 007, 7 and 7.0 are equal.
    """
    name = folded(name).removeprefix("'")
    if number := NUMBER.fullmatch(name):
        return "".join(part or "" for part in number.groups())
    return re.sub(r"[ _.]+", " ", name)


def is_count(names: list[str]) -> bool:
    """Tell whether `names` are just the row numbers 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(name == str(at) for at, name in enumerate(names, start)) for start in (0, 1))


def spelled(cells: Any) -> list[str]:
    """Return names of any type as text."""
    cells = cells.tolist() if hasattr(cells, "tolist") else cells
    if set(map(type, cells)) == {str}:
        return list(cells)
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def same_names(first: Any, second: Any) -> bool:
    """Tell whether two lists of names agree entry by entry, in their loose forms."""
    return [*map(loose, spelled(first))] == [*map(loose, spelled(second))]


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return `name`, with _2, _3 and so on added if it is `taken` in any letter case."""
    lower = {folded(other) for other in taken}
    names = (f"{name}_{count}" if count > 1 else name for count in range(1, len(taken) + 2))
    return next(name for name in names if folded(name) not in lower)


def folded(name: str) -> str:
    """Return a name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def as_typed(name: str) -> str:
    """Return a name without case, spacing or a final full stop, which vary when it is retyped."""
    return folded(name).rstrip(".")


def note_respelled(source: str, names: Iterable[str], kept: Iterable[str]) -> None:
    """Warn of the `names` that were merged into one of the `kept` spellings."""
    if odd := sorted(set(names).difference(kept)):
        note(f"{source}: {quoted(odd)} was taken as another spelling of a site's name")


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


def quoted(names: Sequence[str]) -> str:
    """List names in quotes, which show their spaces and commas."""
    return listed(names, show=repr)
