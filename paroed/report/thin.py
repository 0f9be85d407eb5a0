"""Reduces values at many places to as many as a picture can show, by averaging or sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.geometry import Geometry, Grid
from paroed.geometry.points import moved
from paroed.models.areas import is_refined
from paroed.parallel import Team
from paroed.report.projection import Projection

MAX_POINTS = {1: 1500, 2: 20_000, 3: 4000}
"""The most scattered points that are drawn one by one, by dimension."""

MAX_CELLS = {1: 1500, 2: 300, 3: 14}
"""The most cells along an axis, by dimension."""

MAX_SAMPLED = {1: 1500, 2: 150, 3: 14}
"""The most places along an axis at which an expensive quantity is computed, by dimension."""

PLAIN = Projection()


@dataclass(frozen=True, eq=False)
class PlotValues:
    """Values to draw, the same on every rank.

    Attributes:
        places: Their coordinates, (count, dimension).
        values: (count,). NaN stands for no value.
        names: The name of each axis.
        cells: The grid whose cells they fill, in C order, unless they are scattered.
        pooled: Whether each is the mean of several of the original values.
        projection: The map from the geometry's coordinates to `places`.
    """

    places: Floats
    values: Floats
    names: Sequence[str]
    cells: Grid | None
    pooled: bool
    projection: Projection = PLAIN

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
    """Return a geometry to draw, and the names of its axes.

    If there is none, or it has over three dimensions, the items are placed on a line by their
    numbers.
    """
    numbered = Grid([(-0.5, count - 0.5)], [count])
    return (
        (numbered, [name])
        if geometry is None or geometry.dimension > 3
        else (geometry, geometry.names)
    )


def thin(team: Team, geometry: Geometry, values: np.ndarray, names: Sequence[str]) -> PlotValues:
    """Gather this rank's share of `values`, or their means over coarse cells. Collective.

    Means keep a lone large weight visible, where a subsample would miss it.
    """
    share, dimension = team.share(geometry.count), geometry.dimension
    grid = geometry if isinstance(geometry, Grid) else None
    most, project = MAX_CELLS[dimension], Projection.of(team, geometry)
    names = project.names(names)
    if geometry.count <= (MAX_POINTS[dimension] if grid is None else most**dimension):
        places = team.join(project(geometry.at(numbers_of(share))))
        whole = grid if grid is not None and np.all(grid.steps > 0) else None
        data = PlotValues(places, team.join(values.astype(float)), names, whole, False, project)
        return _as_lattice(data) if grid is None and dimension == 2 else data

    if grid is None:
        low, high = np.full(dimension, np.inf), np.full(dimension, -np.inf)
        for part in blocks(len(share)):
            places = project(geometry.at(numbers_of(share[part])))
            low, high = np.minimum(low, places.min(axis=0)), np.maximum(high, places.max(axis=0))
        # Scattered points leave holes in cells that are too fine.
        side = min(most, math.ceil((geometry.count / 4) ** (1 / dimension)))
        cells = _grid_between(team.min(low), team.max(high), [side] * dimension)
    else:
        low, high = np.transpose(grid.box)
        cells = _grid_between(low, high, [min(side, most) for side in grid.shape])
    totals = np.zeros((2, cells.count))
    for part in blocks(len(share)):
        known = np.isfinite(values[part])
        cell_numbers = _cell_numbers(cells, project(geometry.at(numbers_of(share[part])))[known])
        totals[0] += np.bincount(cell_numbers, values[part][known], cells.count)
        totals[1] += np.bincount(cell_numbers, minlength=cells.count)
    sums, counts = team.sum(totals)
    means = np.divide(sums, counts, out=np.full(cells.count, np.nan), where=counts > 0)
    return PlotValues(cells.at(np.arange(cells.count)), means, names, cells, True, project)


def sample(geometry: Geometry) -> tuple[Ints | None, Geometry]:
    """Return the numbers of as many points as a picture needs (None: all), and where they lie."""
    most = MAX_SAMPLED[geometry.dimension]
    if geometry.count <= 2 * most**geometry.dimension:
        return None, geometry
    if isinstance(geometry, Grid):
        shape = [min(side, most) for side in geometry.shape]
        sides = zip(geometry.shape, shape, strict=True)
        along = [(2 * np.arange(kept) + 1) * side // (2 * kept) for side, kept in sides]
        numbers = np.ravel_multi_index(np.ix_(*along), tuple(geometry.shape)).ravel()
        return numbers, replace(geometry, shape=shape)
    count = min(MAX_POINTS[geometry.dimension], geometry.count)
    numbers = np.sort(np.random.default_rng(0).choice(geometry.count, count, replace=False))
    return numbers, moved(geometry, geometry.at(numbers))


def _as_lattice(data: PlotValues) -> PlotValues:
    """Return scattered points as grid cells if they lie on a lattice, and otherwise unchanged."""
    lines = [np.unique(along) for along in data.places.T]
    shape, steps = [len(line) for line in lines], [np.diff(line) for line in lines]
    if min(shape) < 4 or math.prod(shape) > 3 * len(data.values):
        return data
    if any(np.ptp(step) > 0.05 * step.mean() for step in steps):
        return data
    margin = np.array([step.mean() / 2 for step in steps])
    cells = _grid_between(data.box[:, 0] - margin, data.box[:, 1] + margin, shape)
    cell_numbers, values = _cell_numbers(cells, data.places), np.full(cells.count, np.nan)
    if len(np.unique(cell_numbers)) < len(cell_numbers):
        return data
    if len(cell_numbers) < cells.count and is_refined(
        np.stack(np.unravel_index(cell_numbers, shape), axis=1)
    ):
        return data  # the coarse part of a mesh would be a chequerboard
    values[cell_numbers] = data.values
    return replace(data, places=cells.at(np.arange(cells.count)), values=values, cells=cells)


def _grid_between(low: Floats, high: Floats, shape: list[int]) -> Grid:
    flat = low == high
    box = np.stack([low - flat / 2, high + flat / 2], axis=1)
    return Grid(box.tolist(), np.where(flat, 1, shape).tolist())


def _cell_numbers(cells: Grid, places: Floats) -> Ints:
    """Return the number of the cell that each place lies in."""
    along = ((places - np.array(cells.box)[:, 0]) / cells.steps).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(along.T), tuple(cells.shape), mode="clip"))
