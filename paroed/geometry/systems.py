"""Transforming points into the coordinate reference system of other points."""

from dataclasses import replace

import numpy as np

from paroed.errors import InputError
from paroed.geometry import crs
from paroed.geometry.points import Geometry, Points
from paroed.geometry.roles import map_order


def system_of(points: Geometry) -> str | None:
    """Return the coordinate system of some points. Longitude and latitude default to WGS 84."""
    return points.crs or (crs.WGS84 if "longitude" in points.roles else None)


def differ(first: Geometry, second: Geometry) -> bool:
    """Tell whether two sets of points are known to be in different systems."""
    ours, theirs = system_of(first), system_of(second)
    if ours is None or theirs is None or crs.are_alike(ours, theirs):
        return False
    declared = first.crs and second.crs
    return bool(declared) or crs.is_geographic(ours) != crs.is_geographic(theirs)


def in_system_of(points: Geometry, sites: Geometry, name: str) -> Geometry:
    """Return `points` in the system and the axes of the `sites`, where both have a system."""
    if not isinstance(points, Points) or points.dimension != sites.dimension:
        return points
    if points.dimension == 1 or not (system_of(points) and system_of(sites)):
        return points
    apart = differ(points, sites)
    if not apart and (points.geographic or map_order(points.roles) == map_order(sites.roles)):
        return points
    places = points.at(np.arange(points.count))[:, map_order(points.roles)]
    source, target = str(system_of(points)), str(system_of(sites))
    if apart:
        places[:, :2] = crs.transformed(places[:, :2], source, target, name)
    if not np.isfinite(places).all():
        raise InputError(f"{name} has points beyond the range of {crs.title(target)}")
    return replace(
        points,
        coordinates=places[:, np.argsort(map_order(sites.roles))],
        names=sites.names,
        geographic=sites.geographic if apart else points.geographic,
        roles=sites.roles,
        crs=sites.crs,
        unit=None if apart else points.unit,
    )
