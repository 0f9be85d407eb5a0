"""Values at many places, cut down to as many as a picture can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.geometry import Geometry, Grid
from paroed.parallel import Team

MAX_POINTS = {1: 1500, 2: 20_000, 3: 4000}
"""The most scattered points that are drawn one by one, by dimension."""

MAX_CELLS = {1: 1500, 2: 300, 3: 14}
"""The most cells along an axis, by dimension."""


@dataclass(frozen=True, eq=False)
class Thinned:
    """Values to draw, the same on every rank.

    Attributes:
        places: Their coordinates, (count, dimension).
        values: (count,). NaN stands for no value.
        names: The name of each axis.
        cells: The grid whose cells they fill, in C order, unless they are scattered.
        pooled: Whether each is the mean of several of the original values.
    """

    places: Floats
    values: Floats
    names: Sequence[str]
    cells: Grid | None
    pooled: bool

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.places.shape[1]

    @property
    def box(self) -> Floats:
        """The least and the greatest coordinate along each axis, (dimension, 2)."""
        if self.cells is not None:
            return np.array(self.cells.box)
        return np.stack([self.places.min(axis=0), self.places.max(axis=0)], axis=1)


def located(geometry: Geometry | None, count: int, name: str) -> tuple[Geometry, Sequence[str]]:
    """Return a geometry and its axes' names. Without one, items lie at their numbers."""
    numbered = Grid([(-0.5, count - 0.5)], [count])
    return (numbered, [name]) if geometry is None else (geometry, geometry.names)


def thin(team: Team, geometry: Geometry, values: np.ndarray, names: Sequence[str]) -> Thinned:
    """Gather this rank's share of `values`, or their means over coarse cells. Collective.

    Means keep a lone large weight visible, where a subsample would miss it.
    """
    share, dimension = team.share(geometry.count), geometry.dimension
    grid = geometry if isinstance(geometry, Grid) else None
    most = MAX_CELLS[dimension]
    if geometry.count <= (MAX_POINTS[dimension] if grid is None else most**dimension):
        places = team.join(geometry.at(numbers_of(share)))
        whole = grid if grid is not None and np.all(grid.steps > 0) else None
        return Thinned(places, team.join(values.astype(float)), names, whole, pooled=False)

    if grid is None:
        low, high = np.full(dimension, np.inf), np.full(dimension, -np.inf)
        for part in blocks(len(share)):
            places = geometry.at(numbers_of(share[part]))
            low, high = np.minimum(low, places.min(axis=0)), np.maximum(high, places.max(axis=0))
        # Scattered points leave holes in cells that are too fine.
        side = min(most, math.ceil((geometry.count / 4) ** (1 / dimension)))
        cells = _cells(team.min(low), team.max(high), [side] * dimension)
    else:
        low, high = np.transpose(grid.box)
        cells = _cells(low, high, [min(side, most) for side in grid.shape])
    totals = np.zeros((2, cells.count))
    for part in blocks(len(share)):
        known = np.isfinite(values[part])
        homes = _homes(cells, geometry.at(numbers_of(share[part]))[known])
        totals[0] += np.bincount(homes, values[part][known], cells.count)
        totals[1] += np.bincount(homes, minlength=cells.count)
    sums, counts = team.sum(totals)
    means = np.divide(sums, counts, out=np.full(cells.count, np.nan), where=counts > 0)
    return Thinned(cells.at(np.arange(cells.count)), means, names, cells, pooled=True)


def _cells(low: Floats, high: Floats, shape: list[int]) -> Grid:
    flat = low == high
    box = np.stack([low - flat / 2, high + flat / 2], axis=1)
    return Grid(box.tolist(), np.where(flat, 1, shape).tolist())


def _homes(cells: Grid, places: Floats) -> Ints:
    """Return the number of the cell that each place lies in."""
    along = ((places - np.array(cells.box)[:, 0]) / cells.steps).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(along.T), tuple(cells.shape), mode="clip"))
