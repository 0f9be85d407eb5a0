"""Choosing the coordinates that give the positions of an array's cells, with roles and units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.geometry import Geometry, Grid, Points, crs, map_order
from paroed.geometry.roles import roles_of
from paroed.names import listed
from paroed.readers import words
from paroed.readers.source import Source, quoted
from paroed.readers.stored import Stored, mapped
from paroed.readers.units import factor
from paroed.readers.variable import Variable

Coordinates = Mapping[str, Variable]

ANGLES = ("longitude", "latitude")

# Usual names of horizontal axes, by role.
_HORIZONTAL_NAMES = {
    "x": re.compile(r"[nr]?x[ctuvhq]?\d?|r?lon\w*|xi( \w+)?|west east.*|\w* x|x .*|col(umn)?s?"),
    "y": re.compile(r"[nr]?y[ctuvhq]?\d?|r?lat\w*|eta( \w+)?|south north.*|\w* y|y .*|rows?"),
}
# The beginnings of CF's standard names for horizontal axes, by role.
_STANDARD_NAMES = {"x": "projection_x|grid_longitude", "y": "projection_y|grid_latitude"}


def role_of(name: str, attributes: Mapping[str, Any]) -> str | None:
    """Return a coordinate's role, by CF's marks or else by its name."""
    named, standard = words.axis_of(name, attributes), str(attributes.get("standard_name"))
    for role, pattern in _STANDARD_NAMES.items():
        if re.match(pattern, standard):
            return role
    if named not in ANGLES and str(attributes.get("axis")) in ("X", "Y", "Z"):
        return str(attributes["axis"]).lower()
    shown = (
        role for role, pattern in _HORIZONTAL_NAMES.items() if pattern.fullmatch(words.plain(name))
    )
    return named or next(shown, None)


def in_degrees(name: str, item: Variable) -> Variable:
    """Return a coordinate, turned into degrees if it is a longitude or a latitude in radians."""
    radians = re.fullmatch(r"(?i)rad(ians?)?([_ ](east|north))?", _unit(item) or "")
    if not radians or item.kind not in "iuf" or words.axis_of(name, item.attributes) not in ANGLES:
        return item
    limit = 90.0 if words.axis_of(name, item.attributes) == "latitude" else 360.0

    def turned(box: np.ndarray) -> np.ndarray:
        degrees = np.degrees(box.astype(float))  # single precision would put a pole past 90
        return np.where(np.abs(np.abs(degrees) - limit) < 1e-4, np.sign(degrees) * limit, degrees)

    attributes = {**item.attributes, "units": "degrees", "stored_units": "radians"}
    return replace(item, values=mapped(item.values, turned), attributes=attributes)


def preferred(source: Source, variable: Variable) -> list[str]:
    """List the coordinates that the user or the array itself names as its own."""
    return list(source.coordinates or str(variable.attributes.get("coordinates", "")).split())


def placing(source: Source, found: Coordinates, names: Sequence[str], own: list[str]) -> list[str]:
    """Return the keys of the coordinates in `found` that give positions along the axes `names`.

    Where several have the same role, those in `own` are preferred.
    """
    numeric = {key: item for key, item in found.items() if item.kind in "iuf"}
    if source.coordinates and numeric.keys() >= {*source.coordinates}:
        return list(source.coordinates)
    axes = {key: words.axis_of(key, item.attributes) for key, item in numeric.items()}
    mesh = all(name in numeric for name in names)
    indices = mesh and all(is_index(numeric[name].values) for name in names)
    if mesh and len(names) > 1 and not indices:
        return list(names)
    for pair in (ANGLES, ("x", "y", "z")):
        rivals = [[key for key in numeric if axes[key] == axis] for axis in pair]
        rivals = [[key for key in keys if key in own] or keys for keys in rivals if keys]
        keys = [keys[0] for keys in rivals]
        covered = {name for key in keys for name in numeric[key].dimensions}
        keys += [name for name in names if name not in covered and name in numeric]
        if covered and len(keys) in (2, 3) and (covered | set(keys)) >= set(names):
            if others := [key for keys in rivals for key in keys[1:]]:
                hint = source.hint(f"coordinates = {quoted(keys)}")
                warning = f"{listed(keys)} were taken as the positions, and not {listed(others)}"
                source.guessed("positions", ", ".join(keys), f"{warning}; say which, as in {hint}")
            return list(names) if set(keys) == set(names) else keys
    line = len(names) == 1 and mesh and (axes[names[0]] or numeric[names[0]].kind == "f")
    placed = mesh and (len(names) > 1 or line) and not words.is_name_title(names[0])
    return list(names) if placed else []


def check_chosen(source: Source, variable: Variable) -> None:
    """Refuse the option `coordinates` unless it names 1 to 3 of the array's."""
    numeric = [key for key, item in variable.coordinates.items() if item.kind in "iuf"]
    chosen = source.coordinates
    if chosen is not None and not (0 < len(chosen) == len({*chosen} & {*numeric}) < 4):
        raise InputError(
            f"{source.name}: `coordinates` must list 1 to 3 arrays along the axes of its values, "
            f"not {quoted(chosen)}; it has {listed(numeric) or 'none'}"
        )


def points_of(source: Source, variable: Variable, places: Coordinates, values: Any) -> Points:
    """Return the positions whose `values`, (cells, axes), came from the coordinates `places`."""
    titles = []
    for key, item in places.items():
        axis = words.axis_of(key, item.attributes)
        titles.append(key if words.axis_of(key) == axis else str(axis))
    roles = _roles([role_of(key, item.attributes) for key, item in places.items()], titles)
    units = [_unit(item) for item in places.values()]
    east, north = [*map_order(roles), 0][:2]
    items = list(places.values())
    if roles[north] == "y" and (ratio := length_ratio(items[north], items[east])) != 1:
        factors, whole = np.where(np.arange(len(roles)) == north, ratio, 1.0), values
        values = Stored(whole.shape, lambda at: np.asarray(whole[at]) * factors[at[1]])
        units[north] = units[east]
    system = _crs_of_positions(source, variable, roles[east], _metres(items[east]))
    shown = ["degrees" if role in ANGLES else unit for role, unit in zip(roles, units, strict=True)]
    unit = ", ".join(dict.fromkeys(filter(None, shown)))
    if any("stored_units" in item.attributes for item in places.values()):
        unit += " (from radians)"
    what = ", ".join(places) + (f" ({crs.title(system)})" if system else "")
    marked = source.coordinates or all(item.attributes for item in places.values())
    if not any(
        one.role == "positions" and one.basis == "guessed" for one in source.record.findings
    ):
        source.found("positions", what, "declared" if marked else "recognised", unit or None)
    length = units[east] if factor(units[east], "m") else None
    return Points(values, titles, roles=roles, crs=system, unit=length)


def length_ratio(item: Variable, other: Variable) -> float:
    """Return the factor from a coordinate's unit to that of `other`; 1 unless both are lengths."""
    own, wanted = _metres(item), _metres(other)
    return own / wanted if own and wanted else 1.0


def indices_of(names: Sequence[str], shape: Sequence[int]) -> Geometry | None:
    """Return the indices of the cells along axes that have no coordinates."""
    if not 1 < len(shape) < 4:
        return None
    grid = Grid([(-0.5, size - 0.5) for size in shape], shape)
    roles = _roles([role_of(name, {}) for name in names], grid.names)
    if map_order(roles) == map_order(grid.roles):
        return grid
    roles = tuple({"longitude": "x", "latitude": "y"}.get(role, role) for role in roles)

    def fetch(spans: tuple[slice, ...]) -> np.ndarray:
        return grid.at(np.arange(spans[0].start, spans[0].stop))[:, spans[1]]

    return Points(Stored((grid.count, grid.dimension), fetch), roles)


def is_index(values: Any) -> bool:
    """Tell whether a coordinate is just an index that starts at 0 or 1."""
    first = np.asarray(values[:50])
    return bool(first[0] in (0, 1) and (np.diff(first) == 1).all())


def _roles(marked: list[str | None], titles: Sequence[str]) -> tuple[str, ...]:
    """Return the roles as marked if they show one east and one north, or else by the `titles`."""
    east, north = (
        [role for role in marked if role in pair] for pair in (("x", ANGLES[0]), ("y", ANGLES[1]))
    )
    if len(east) == len(north) == 1:
        return tuple(role or "z" for role in marked)
    return roles_of(titles)


def _unit(item: Variable) -> str | None:
    return str(item.attributes.get("units", "")).strip() or None


def _metres(item: Variable) -> float | None:
    return factor((_unit(item) or "").lower(), "m")


def _crs_of_positions(
    source: Source, variable: Variable, role: str, metres: float | None
) -> str | None:
    """Return the coordinate system of positions whose east axis has this `role`.

    `metres` is the size of their unit of length, if it is known.
    """
    if source.crs:
        return crs.spelled(source.crs)
    system = variable.crs
    if system is None or (role == ANGLES[0]) != crs.is_geographic(system):
        return None  # such as the longitudes that stand beside a projected grid
    return system if metres is None else crs.with_unit(system, metres)
