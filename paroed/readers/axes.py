"""Interpreting the axes of an array: which is the time, and where its cells lie."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Geometry
from paroed.names import folded, listed, suggest
from paroed.notes import note
from paroed.readers import coordinates, words
from paroed.readers.cells import is_date
from paroed.readers.frame_table import spelled
from paroed.readers.source import Source, as_list, quoted, reading
from paroed.readers.stored import Stored, mapped, spread, stacked
from paroed.readers.variable import Variable

# Usual names of spatial axes, in the form that `words.plain` gives.
_SPACE = re.compile(
    r"[nr]?([xyzijk]|lat|lon)[a-z]?\d?|(xi|eta|s) \w+|south north.*|west east.*|bottom top.*"
    r"|n? ?(row|col|column|cell|face|point|node|layer|level|station|site)s?|p?lev|depth.?|height"
    r"|altitude|pressure|range|distance|azimuth|radius|theta|phi|values|width"
)
# The names that xarray and h5netcdf give to axes that have none.
_UNNAMED = re.compile(r"(phony_)?dim_\d+")
# Names of axes that run over quantities, such as components or bands.
_NOT_SPACE = re.compile(r"(?i).*(comp|var|band|spec|channel|param|quantit|feature|wavel|freq).*")


@dataclass(frozen=True)
class Cells:
    """The `names`, `labels` and positions of the cells along some axes, in C order."""

    names: Any
    labels: dict[str, Any]
    sites: Geometry | None


def long_axes(variable: Variable) -> list[int]:
    """List the axes that are longer than 1."""
    return [at for at, length in enumerate(variable.values.shape) if length > 1]


def has_sites_last(variable: Variable) -> bool:
    """Tell whether a matrix's axes are named as (unknown, site)."""
    first, last = variable.dimensions or ("", "")
    unknowns = re.fullmatch(r"(?i)par(am(eter)?)?s?|unknowns?|modes?", first)
    return bool(unknowns) and words.is_name_title(last)


def time_axes(source: Source, variable: Variable) -> list[int]:
    """Return the axis along which snapshots follow each other, or those that the user named."""
    axes, names = _time_axes(source, variable), _dimensions(variable)
    if not any(finding.role == "time" for finding in source.record.findings):
        declared = source.time is not None or source.transpose is not None
        what = ", ".join(names[at] if variable.dimensions else f"axis {at}" for at in axes)
        source.found("time", what, "declared" if declared else "recognised")
    return axes


def _time_axes(source: Source, variable: Variable) -> list[int]:
    """Find the axes of time: from the options, from marks of time, or by excluding space."""
    names, long = _dimensions(variable), long_axes(variable)
    if source.time is not None:
        return [_axis_index(source, variable, axis) for axis in as_list(source.time)]
    if source.transpose is not None:
        return [len(names) - 1 if source.transpose else 0]
    signs = [_time_score(variable, name) for name in names]
    if any(signs):
        ranked = sorted(
            range(len(names)), key=lambda at: (not (signs[at] and at in long), -signs[at])
        )
        return ranked[:1]
    if not long or not is_space(variable, names[long[0]]):
        return [0]
    rest = [at for at in long if not is_space(variable, names[at])]
    if len(rest) != 1:
        raise InputError(
            f"{source.name} has the axes {listed(names)}, and none is evidently the time; "
            f"name it: {source.hint(f'time = {quoted(names[-1])}')}"
        )
    hint = source.hint("time = ...")
    name = names[rest[0]]
    source.guessed("time", name, f"its axis {name!r} was taken as the time; else use {hint}")
    return rest


def note_other_axes(source: Source, variable: Variable, times: list[int], space: list[int]) -> None:
    """Warn of an axis whose entries became sites though it does not look like space."""
    names = _dimensions(variable)
    evident = [at for at in space if is_space(variable, names[at])]
    for at in space if len(space) > 1 else ():
        name, coordinate = names[at], variable.coordinates.get(names[at])
        worded = coordinate is not None and coordinate.kind == "U"
        if at in evident or _UNNAMED.fullmatch(name):
            continue
        if _time_score(variable, name):
            option = f"time = {quoted([names[axis] for axis in (*times, at)])}"
            remedy = f"if they are further snapshots, use {source.hint(option)}"
        elif evident or worded or _NOT_SPACE.fullmatch(name):
            option = source.hint('variable = ["u", "v"]')
            remedy = f"if one sensor reads them all, make each a variable and list them: {option}"
        else:
            continue
        note(
            f"{source.name}: its axis {name!r} is not space, but its entries became sites; {remedy}"
        )


def time_names(source: Source, variable: Variable, times: list[int]) -> Any:
    """Return the times as text, (count,), if the array has them. They are decoded when read."""
    name = _dimensions(variable)[times[0]]
    along = {key: item for key, item in variable.coordinates.items() if item.dimensions == (name,)}
    if len(times) > 1 or not along:
        return None
    coordinate = along.get(name) or next(iter(along.values()))
    attributes = {k: v for k, v in coordinate.attributes.items() if k in ("units", "calendar")}

    def spell(box: np.ndarray) -> np.ndarray:
        if box.dtype.kind in "iuf" and " since " in str(attributes.get("units")):
            import xarray

            with reading(source), suppress(ValueError):  # such as months, whose length varies
                box = xarray.decode_cf(xarray.Dataset({"at": ("t", box, attributes)}))["at"].values
        return _as_text(box)

    return mapped(coordinate.values, spell, object)


def describe(source: Source, variable: Variable, axes: Sequence[int]) -> Cells:
    """Gather the coordinates that lie along `axes`, with one value for each of their cells."""
    names = [_dimensions(variable)[at] for at in axes]
    shape = [variable.values.shape[at] for at in axes]
    along = {key: _coordinate_along(key, item, names) for key, item in variable.coordinates.items()}
    coordinates.check_chosen(source, variable)
    own_keys = coordinates.preferred(source, variable)
    found = {key: coordinates.in_degrees(key, item) for key, item in along.items() if item}
    if len([key for key, item in found.items() if words.axis_of(key, item.attributes)]) > 2:
        found = {key: found[key] for key in own_keys if key in found} | found
    labels = {
        key: spread(item.values, [names.index(name) for name in item.dimensions], shape)
        for key, item in found.items()
    }
    title = _name_title(source, found, names)
    own = None if title is None else mapped(labels[title], _as_text, object)
    if title is not None:
        source.found("names", title, "recognised" if source.site is None else "declared")
    if keys := coordinates.placing(source, found, names, own_keys):
        values = stacked([labels.pop(key) for key in keys])
        places = {key: found[key] for key in keys}
        return Cells(own, labels, coordinates.points_of(source, variable, places, values))
    if (indices := coordinates.indices_of(names, shape)) is not None:
        source.found("positions", f"the indices along {', '.join(names)}", "recognised")
    return Cells(own, labels, indices)


def _dimensions(variable: Variable) -> Sequence[str]:
    return variable.dimensions or [f"dim_{at}" for at in range(len(variable.values.shape))]


def _axis_index(source: Source, variable: Variable, axis: str | int) -> int:
    names = _dimensions(variable)
    if isinstance(axis, int) and 0 <= axis < len(names):
        return axis
    if axis in names:
        return names.index(axis)
    near = suggest(str(axis), names) or f"; it has {listed(names)}, or count them from 0"
    raise InputError(f"{source.name} has no axis {axis!r}{near}")


def _time_score(variable: Variable, name: str) -> int:
    """Return how strongly an axis looks like the time, from 0 to 4.

    It scores 4 if its own coordinate holds times, 3 if it is named like a time, 2 if another
    coordinate along it holds times and it is not spatial, and 1 if it is named like a counter.
    """
    marked = []
    for key, item in variable.coordinates.items():
        attributes = {word: str(value) for word, value in item.attributes.items()}
        if item.dimensions == (name,) and (
            attributes.get("axis") == "T"
            or attributes.get("standard_name") == "time"
            or " since " in attributes.get("units", "")
            or item.kind == "M"
            or (item.kind == "U" and is_date(spelled(item.values[:1][0])))
        ):
            marked.append(key)
    plain = words.plain(name)
    if name in marked:
        return 4
    if words.is_time_title(name) or re.fullmatch(r"n?t|.*time.*", plain):
        return 3
    if marked and not is_space(variable, name):
        return 2
    return int(plain.removesuffix("s") in words.COUNTERS - {"n", "row", "line"})


def is_space(variable: Variable, name: str) -> bool:
    """Tell whether an axis runs through space or over stations, by its name or coordinates."""
    if (
        words.axis_of(name)
        or _SPACE.fullmatch(words.plain(name))
        or words.plain(name) in words.PLACES - {"obs", "observation"}
    ):
        return True
    for key, item in variable.coordinates.items():
        marked = (
            str(item.attributes.get("axis")) in ("X", "Y", "Z") or "positive" in item.attributes
        )
        if item.dimensions == (name,) and (marked or "cf_role" in item.attributes):
            return True
        if name in item.dimensions[-2:] and words.axis_of(key, item.attributes):
            return True
    return False


def _coordinate_along(key: str, item: Variable, names: Sequence[str]) -> Variable | None:
    """Return a coordinate if it lies along the axes `names`, or else None.

    WRF repeats its positions for every time, so the first time of such a coordinate is taken.
    """
    repeated = len(item.dimensions) == 3 and item.dimensions[0] not in names
    if repeated and words.axis_of(key, item.attributes):
        whole = item.values
        first = Stored(whole.shape[1:], lambda at: whole[0:1, *at][0])
        item = replace(item, values=first, dimensions=item.dimensions[1:])
    return item if set(item.dimensions) <= set(names) else None


def _name_title(source: Source, found: Mapping[str, Variable], names: Sequence[str]) -> str | None:
    """Choose the coordinate that names the entries of a single axis."""
    if source.site is not None:
        if not isinstance(source.site, str) or source.site not in found:
            has = f"; it has {listed(list(found))}" if found else ""
            raise InputError(f"{source.name} has no coordinate {source.site!r} for `site`{has}")
        return source.site
    ranks = {}
    for key, item in found.items() if len(names) == 1 else ():
        titled = "cf_role" in item.attributes or (
            words.is_name_title(key) and folded(key) != "index"
        )
        first = np.asarray(item.values[:50])
        whole = item.kind in "iu" or (item.kind == "f" and titled and (first % 1 == 0).all())
        numbers = whole and (titled or (key == names[0] and not words.axis_of(key)))
        if (item.kind == "U" and (titled or key == names[0] or len(set(first)) == len(first))) or (
            numbers and not (first[0] == 0 and coordinates.is_index(first))
        ):
            ranks[key] = (item.kind != "U", "cf_role" not in item.attributes, key != names[0])
    return min(ranks, key=ranks.__getitem__, default=None)


def _as_text(box: np.ndarray) -> np.ndarray:
    return np.array(list(map(spelled, box)), object)
