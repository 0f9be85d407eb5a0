"""Finding the numbers of sites that the user lists by name or by number."""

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

_ABSENT = -1  # in place of an index, for a name that no site has
_REPEATED = -2  # in place of an index, for a name that several sites have


def site_numbers(model: Any, given: Any, name: str = "the layout") -> Ints:
    """Return the numbers of the sites that are listed by number or by name, in that order.

    Text is a name, and a whole number counts from 0. The list may also be a file of sites that has
    been read, which can have both. Repeats are kept. `name` is what messages call the list.
    """
    if hasattr(given, "row_names"):
        return _sites_from_file(site_axis(model), given)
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
            cells[text] = _numbers_of_names(site_axis(model), spelled(cells[text]), name)
    try:
        return checks.site_numbers(name, cells, count)
    except InputError as error:
        names = site_names(model) if np.ndim(given) == 1 else None
        if names is None or not set(spelled(given)) <= set(names):
            raise
        if any(cell.isdecimal() and int(cell) < count for cell in names):
            raise InputError(f"{error}; to give names, put them in quotes") from None
        return _numbers_of_names(site_axis(model), spelled(given), name)


def _sites_from_file(sites: Axis, listing: Any) -> Ints:
    """Return the numbers of the sites that a file lists.

    If the file has both names and numbers and they disagree, the names are used, because the
    numbers go out of date when the sites are reordered.
    """
    values, name = np.asarray(listing.values[:]), listing.name
    if values.dtype.kind in "OSU":
        return _numbers_of_names(sites, spelled(values), name)
    names = spelled(values if listing.row_names is None else listing.row_names[:])
    if names != spelled(values):
        agreed = any(_numbers_match_names(column, values, names) for column in sites.columns)
        if agreed or (_lookup(sites, names)[0] == _ABSENT).all():
            return checks.site_numbers(name, values, sites.count)
        note(f"{name} numbers its sites otherwise than {sites.source}; its names were used")
        return _numbers_of_names(sites, names, name)
    if len(values) and (values.min() < 0 or values.max() >= sites.count):
        if ((found := _lookup(sites, names)[0]) >= 0).all():
            return found
    else:
        note_lookalikes(sites, values, name, 'call the column "name"')
    return checks.site_numbers(name, values, sites.count)


def note_lookalikes(sites: Axis, numbers: Ints, name: str, remedy: str) -> None:
    """Warn if site `numbers` could also be read as the names of other sites."""
    found = _lookup(sites, spelled(numbers))[0]
    if (found >= 0).all() and (found != numbers).any():
        note(
            f"{name}: {listed(numbers.tolist(), 3)} was taken as counting the sites from 0, "
            f"though sites have such names too; for names, {remedy}"
        )


def _numbers_match_names(column: Any, numbers: np.ndarray, names: list[str]) -> bool:
    """Tell whether the sites of these `numbers` have these `names`."""
    known = dict(enumerate(spelled(column[:])))
    return same_names([known.get(number, "") for number in numbers], names)


def _lookup(sites: Axis, names: list[str]) -> tuple[Ints, list[str]]:
    """Return the index of each name in the first column that has it, and all known names.

    Exact spellings are tried before loose ones. The index may be `_ABSENT` or `_REPEATED`.
    """
    found, known = np.full(len(names), _ABSENT), []
    for column in sites.columns:
        known += (cells := spelled(column[:]))
        for key in (str, loose):
            if len(pending := np.flatnonzero(found == _ABSENT)):
                places: dict[str, int] = {}
                for at, cell in enumerate(map(key, cells)):
                    places[cell] = _REPEATED if cell in places else at
                found[pending] = [places.get(key(names[at]), _ABSENT) for at in pending]
    return found, known


def _numbers_of_names(sites: Axis, names: list[str], name: str) -> Ints:
    """Return the site number of each name. Unknown and ambiguous names are errors."""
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
