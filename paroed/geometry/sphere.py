"""Longitude and latitude, in degrees, on a spherical Earth."""

import math
import re
from collections.abc import Sequence

import numpy as np

from paroed.arrays import Bools, Floats

EARTH_RADIUS = 6371.0088
"""The Earth's mean radius in km."""

DEGREE = math.radians(EARTH_RADIUS)
"""The length in km of one degree of a great circle."""

ROUND_OFF = 1e-10
"""Angles that differ by fewer degrees than this are the same. It is a hundredth of a millimetre."""

_LONGITUDE = re.compile(r"(?<![a-z])(x?(longitud(es?|ine)?|long?|lng|l(ä|ae)ngengrad))(?![a-z])")
_LATITUDE = re.compile(r"(?<![a-z])(x?(latitud(es?|ine)?|lat|breitengrad))(?![a-z])")


def named_axes(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the indices of the longitude and the latitude among `names`, or None without both."""
    words = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower() for name in names]
    east, north = (
        [at for at, word in enumerate(words) if pattern.search(word)]
        for pattern in (_LONGITUDE, _LATITUDE)
    )
    return (east[0], north[0]) if east and north and east[0] != north[0] else None


def cartesian(coordinates: Floats) -> Floats:
    """Turn longitude and latitude, (count, 2), into km from the Earth's centre, (count, 3).

    The distance between two such points is their chord.
    """
    degrees = np.asarray(coordinates, float)
    # Wrapping first gives bitwise equal results for longitudes from −180 and from 0.
    east, north = np.radians(wrapped(degrees[:, 0])), np.radians(degrees[:, 1])
    across = parallel_radius(degrees[:, 1])
    return EARTH_RADIUS * np.stack([across * np.cos(east), across * np.sin(east), np.sin(north)], 1)


def parallel_radius(latitudes: Floats) -> Floats:
    """Return the cosine of `latitudes`, which is exactly 0 at the poles."""
    return np.asarray(np.sin(np.radians(90 - np.abs(latitudes))))


def chord(arc: float) -> float:
    """Return the chord of a great-circle distance `arc`, both in km.

    Beyond half the circumference it continues linearly, so that it always increases with `arc`.
    """
    along = min(arc, math.pi * EARTH_RADIUS)
    return 2 * EARTH_RADIUS * math.sin(along / 2 / EARTH_RADIUS) + (arc - along)


def arc(chord: float) -> float:
    """Return the great-circle distance of a `chord`, both in km."""
    return 2 * EARTH_RADIUS * math.asin(min(chord / 2 / EARTH_RADIUS, 1.0))


def wrapped(longitudes: Floats, west: float = -180.0) -> Floats:
    """Shift `longitudes` by whole turns into the 360 degrees from `west`."""
    return np.asarray(longitudes - 360 * np.floor((longitudes - west) / 360))


def eastward(west: float, east: float) -> tuple[float, float]:
    """Return the ends of a range of longitudes in rising order, across the date line too."""
    if west <= east:
        return west, east
    east = float(wrapped(np.array(east), west))
    return (west, east) if east <= 360 else (west - 360, east - 360)


def in_box(coordinates: Floats, box: Sequence[Sequence[float]]) -> Bools:
    """Mark the `coordinates` in [[west, east], [south, north]]. A pole has every longitude."""
    (west, east), (south, north) = eastward(*box[0]), box[1]
    longitudes, latitudes = coordinates.T
    along = wrapped(longitudes, west - ROUND_OFF) <= east + ROUND_OFF
    along |= np.abs(latitudes) >= 90 - ROUND_OFF
    return np.asarray(along & (latitudes >= south - ROUND_OFF) & (latitudes <= north + ROUND_OFF))
