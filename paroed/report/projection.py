"""Maps a geometry's coordinates to a picture's: east to the right, and the seam away from sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from paroed.arrays import Floats, blocks, numbers_of
from paroed.geometry import Geometry, Grid, map_order, sphere
from paroed.parallel import Team


@dataclass(frozen=True)
class Projection:
    """How a geometry's coordinates are drawn. By default, as they are.

    Attributes:
        west: For longitude and latitude, the longitude at which the map is cut; else None.
        swapped: Whether latitude, or y, comes first in the coordinates.
    """

    west: float | None = None
    swapped: bool = False

    @classmethod
    def of(cls, team: Team, geometry: Geometry) -> Self:
        """Recognise longitude and latitude, declared or only named so. Collective."""
        if isinstance(geometry, Grid):
            return cls(float(np.mean(geometry.box[0])) - 180 if geometry.geographic else None)
        swapped, share = map_order(geometry.roles) == [1, 0], team.share(geometry.count)
        if {*geometry.roles} != {"longitude", "latitude"}:
            return cls(None, swapped)
        counts, reach = np.zeros(720), np.zeros(2)
        for part in blocks(len(share)):
            places = geometry.at(numbers_of(share[part]))[:, :: -1 if swapped else 1]
            reach = np.maximum(reach, np.abs(places).max(axis=0))
            counts += np.histogram(places[:, 0], 720, (-360, 360))[0]
        if (team.max(reach) > [360, 90]).any():
            return cls(None, swapped)
        return cls(_cut_longitude(np.flatnonzero(team.sum(counts)) - 360), swapped)

    def __call__(self, coordinates: Floats) -> Floats:
        """Return where `coordinates`, (count, dimension), are drawn."""
        if self.west is None:
            return coordinates[:, ::-1] if self.swapped else coordinates
        longitudes, latitudes = coordinates.T[:: -1 if self.swapped else 1]
        return np.column_stack([sphere.wrapped(longitudes, self.west), latitudes])

    def names(self, names: Sequence[str]) -> Sequence[str]:
        """Return the names of the map's axes."""
        return names[::-1] if self.swapped else names

    def outline(self, ring: Floats) -> Floats:
        """Return a ring of (east, north) corners, moved by whole turns to where the map is."""
        if self.west is None:
            return ring
        middle = (ring[:, 0].min() + ring[:, 0].max()) / 2
        return np.asarray(ring - [360 * math.floor((middle - self.west) / 360), 0])

    def narrowing(self, box: Floats) -> float:
        """Return the length of a horizontal unit over that of a vertical one, at the middle of
        `box`.
        """
        return 1.0 if self.west is None else max(math.cos(math.radians(box[1].mean())), 0.1)


def _cut_longitude(degrees: np.ndarray) -> float:
    """Return where to cut a map with sites in these whole `degrees` of longitude, ascending."""
    around = np.unique(degrees % 360)
    gaps = np.diff(around, append=around[0] + 360)
    own = degrees[0] + 360 - degrees[-1]
    if own >= min(gaps.max(), 90) or (own > 0 and gaps.max() < 30):  # keep the user's range
        return float(degrees[0] - (own - 1) / 2)
    widest = gaps.argmax()
    return float(around[widest] + (gaps[widest] + 1) / 2 - 360)
