"""From some sites, by name or by number, to their numbers."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Ints
from paroed.errors import InputError
from paroed.names.join import Axis, site_axis, site_names
from paroed.names.spelling import (
    listed,
    loose,
    quoted,
    same_names,
    spelled,
    suggest,
)
from paroed.notes import note

_ABSENT, _REPEATED = -1, -2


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
    if len(values) and (values.min() < 0 or values.max() >= sites.count):
        if ((found := _lookup(sites, names)[0]) >= 0).all():
            return found
    else:
        note_lookalikes(sites, values, name, 'call the column "name"')
    return checks.site_numbers(name, values, sites.count)


def note_lookalikes(sites: Axis, numbers: Ints, name: str, remedy: str) -> None:
    """Speak up where site `numbers` are all the names of sites too, but of other ones."""
    found = _lookup(sites, spelled(numbers))[0]
    if (found >= 0).all() and (found != numbers).any():
        note(
            f"{name}: {listed(numbers.tolist(), 3)} was taken as counting the sites from 0, "
            f"though sites have such names too; for names, {remedy}"
        )


def _agree(column: Any, numbers: np.ndarray, names: list[str]) -> bool:
    """Tell whether the sites of these `numbers` have these `names`."""
    known = dict(enumerate(spelled(column[:])))
    return same_names([known.get(number, "") for number in numbers], names)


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
            f"{name} names {quoted(absent)}, but the sites have no names; number them from 0, "
            "or give a table of sites with a column `name`"
        )
    if absent:
        near = suggest(absent[0], known) or f"; the sites are {quoted(known[: sites.count])}"
        raise InputError(f"{name} names {quoted(absent)}, but there is no such site{near}")
    if twice := [names[at] for at in np.flatnonzero(found == _REPEATED)]:
        raise InputError(
            f"{name} names {quoted(twice)}, but several sites have that name; give their numbers"
        )
    return found
