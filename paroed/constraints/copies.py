"""Several sensors at one site, modelled as copies of the site that each take at most one.

With K copies, copy c of site i has the number i·K + c. Everything that chooses among sites then
chooses among copies, and the answer is summed over each site's copies at the end.
"""

import numpy as np

from paroed.arrays import Floats, Generated, Ints
from paroed.geometry import Geometry
from paroed.geometry.points import moved
from paroed.parallel import Team


class CopyTeam(Team):
    """A `Team` that keeps all the copies of a site on the rank that owns the site."""

    def __init__(self, team: Team, sites: int, copies: int) -> None:
        vars(self).update(vars(team))
        self.sites, self.copies = sites, copies

    def share(self, count: int, rank: int | None = None) -> range:
        """See `Team.share`."""
        if count != self.sites * self.copies:
            return super().share(count, rank)
        own = super().share(self.sites, rank)
        return range(own.start * self.copies, own.stop * self.copies)


def copied(values: np.ndarray, copies: int) -> np.ndarray:
    """Repeat each site's entry of `values`, (sites, ...). A broadcast array stays broadcast."""
    if copies == 1:
        return values
    if len(values) and values.strides[0] == 0:
        return np.broadcast_to(values[0], (len(values) * copies, *values.shape[1:]))
    return np.repeat(values, copies, axis=0)


def copied_points(points: Geometry, copies: int) -> Geometry:
    """Return the position of every copy."""
    if copies == 1:
        return points

    def at(numbers: Ints) -> Floats:
        return points.at(numbers // copies)

    shape = (points.count * copies, points.dimension)
    return moved(points, Generated(at, shape))
