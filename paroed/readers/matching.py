"""Bringing points into the order of axes and the unit of length of the sites."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from paroed.arrays import Floats
from paroed.geometry import Geometry, Points
from paroed.geometry.points import Mapped
from paroed.geometry.systems import differ
from paroed.notes import note
from paroed.readers import units, words

Places = TypeVar("Places", bound=Geometry | None)


def in_unit_of(points: Places, sites: Geometry | None, name: str, of: str = "the sites") -> Places:
    """Return `points` in the unit of length of the `sites`, with a warning if that differs.

    Points that have no `unit` stay as they are, whatever their titles say. `name` and `of` are what
    the warning calls the two.
    """
    if not isinstance(points, Points) or not isinstance(sites, Points) or differ(points, sites):
        return points
    old, new = _length_unit(points), _length_unit(sites)
    if (factor := units.factor(old, new)) is None or factor == 1:
        return points
    if points.unit is None:
        note(
            f"{name} is titled in {old} and {of} in {new}, but `Points` are not converted; "
            f'pass the table itself, or `Points(..., unit="{old}")`'
        )
        return points
    note(f"{name} was converted from {old} to {new}, the unit of {of}")
    angles = [points.geographic or role in ("longitude", "latitude") for role in points.roles]
    change = partial(_reorder_and_scale, list(range(points.dimension)), np.where(angles, 1, factor))
    names = [units.retitled(title, new) for title in points.names]
    return replace(points, coordinates=Mapped(points.coordinates, change), names=names, unit=new)


def in_order_of(points: Places, sites: Geometry) -> Places:
    """Return `points` with their axes in the order of the sites', if the names of both show it."""
    if not isinstance(points, Points) or sorted(points.roles) != sorted(sites.roles):
        return points
    order = [points.roles.index(role) for role in sites.roles]
    if order == sorted(order) or not (_is_named(points) and _is_named(sites)):
        return points
    coordinates = Mapped(points.coordinates, partial(_reorder_and_scale, order, 1.0))
    names = [points.names[at] for at in order]
    return replace(points, coordinates=coordinates, names=names, roles=sites.roles)


def _length_unit(points: Points) -> str | None:
    """Return the points' `unit`, or else the one unit of length in their titles."""
    titled = {unit for unit in map(units.unit_of, points.names) if units.factor(unit, "m")}
    return points.unit or (titled.pop() if len(titled) == 1 else None)


def _is_named(points: Geometry) -> bool:
    """Tell whether at least two axes have names that show their roles, such as x or lat."""
    return sum(words.axis_of(name) is not None for name in points.names) > 1


def _reorder_and_scale(order: list[int], factor: float | Floats, coordinates: Floats) -> Floats:
    return coordinates[..., order] * factor
