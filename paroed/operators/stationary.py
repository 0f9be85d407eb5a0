"""The covariance of a stationary field at scattered points, tile by tile."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows, square_distances
from paroed.operators.base import MAX_STORED, CovarianceOperator, CrossCovariance, Reader
from paroed.operators.correlation import Correlation, Magnitude
from paroed.operators.decompositions import semidefinite_root, whitener
from paroed.operators.indexing import gather
from paroed.parallel import Team

EVALUATION = 400.0
"""The cost of one value of a kernel, in the operations of a matrix product."""

NEIGHBOURS = 200
"""The number of nearest points of the field from which its value at a site is kriged."""

MAX_DRAWN = 2500
"""The most points sampled by factoring their covariance. More use the spectral method."""


class KernelCrossCovariance(CrossCovariance):
    """`variance` times a `correlation` between sites and the points of a field.

    This rank gives its own `sites` and `points`, (some, dimension), in units of the kernel's
    length. A matrix that is small enough is stored at the first product.
    """

    entry_cost: float | None = EVALUATION

    def __init__(
        self, team: Team, correlation: Correlation, variance: float, sites: Floats, points: Floats
    ) -> None:
        count, size = team.sum(np.array([len(sites), len(points)])).tolist()
        CrossCovariance.__init__(self, team, count, 1, size)
        self.correlation, self.scale, self.sites, self.points = correlation, variance, sites, points
        self.stores = count * size <= MAX_STORED * team.size
        self._stored: Floats | None = None

    def rows(self, sites: Ints) -> Floats:
        """See `CrossCovariance.rows`."""
        return self.reader(sites)(slice(0, len(self.unknowns)))

    def reader(self, sites: Ints) -> Reader:
        """See `CrossCovariance.reader`."""
        if self._stored is not None and self.team.size == 1:
            stored = self._stored
            return lambda part: stored[sites, part]
        places = gather(self.team, self.share, sites, self.sites.__getitem__)
        return lambda part: self._between(places, self.points[part])

    def columns_at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.columns_at`."""
        places = gather(self.team, self.unknowns, numbers, self.points.__getitem__)
        return self._between(places, self.sites)

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        result = np.zeros((len(fields), len(self.sites)))
        for part, values, tile in self._tiles(fields):
            result[:, part] += values @ tile.T
        return result

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        result = np.zeros(len(self.sites))
        for part, values, tile in self._tiles(weights[None]):
            result[part] += np.einsum("ij,ij,j->i", tile, tile, values[0])
        return result[:, None, None]

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return float(self.count) * self.size * (2.0 * fields + (12 if self.stores else EVALUATION))

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """See `CrossCovariance.read`. It uses ordinary kriging from the nearest points."""
        team, points = self.team, self.team.join(self.points)
        values = team.join(fields.T)
        places = gather(team, self.share, sites, self.sites.__getitem__)
        readings = np.empty((len(sites), len(fields)))
        for place, reading in zip(places[:, None], readings, strict=True):
            distances = square_distances(place, points)[0]
            near = np.argpartition(distances, min(NEIGHBOURS, len(points)) - 1)[:NEIGHBOURS]
            whiten = whitener(self.correlation.between(points[near], points[near]))[0]
            unit = whiten.sum(axis=1)
            weights = whiten @ self.correlation.between(place, points[near])[0]
            weights += unit * (1 - unit @ weights) / (unit @ unit)  # so that they add up to 1
            reading[:] = weights @ whiten @ values[near]
        return team.broadcast(readings.T)

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        """See `CrossCovariance.sample`."""
        team, own = self.team, slice(self.unknowns.start, self.unknowns.stop)
        places = gather(team, self.share, sites, self.sites.__getitem__)
        if self.size + len(sites) > MAX_DRAWN:
            drawn = self.correlation.waves(np.vstack([self.points, places]), count, seed).T
            drawn *= math.sqrt(self.scale)
            return drawn[:, : len(self.points)], drawn[:, len(self.points) :]
        points = np.vstack([team.join(self.points), places])
        root = team.on_root(lambda: semidefinite_root(self._between(points, points)))
        white = normal_rows(range(root.shape[1]), count, seed)
        return (root[own] @ white).T, (root[self.size :] @ white).T

    def _between(self, first: Floats, second: Floats) -> Floats:
        values = self.correlation.between(first, second)
        values *= self.scale
        return values

    def _tiles(self, fields: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some local sites, the `fields` at some points, and the covariance of the two."""
        team = self.team
        if self.stores:
            if self._stored is None:
                self._stored = self._between(self.sites, team.join(self.points))
            yield slice(None), team.join(fields.T).T, self._stored
            return
        used = fields.any(axis=0)
        for owner in range(team.size):
            points, values = team.broadcast((self.points[used], fields[:, used]), owner)
            for some in blocks(len(points), 64):
                for part in blocks(len(self.sites), 512):
                    yield part, values[:, some], self._between(self.sites[part], points[some])


class KernelCovariance(KernelCrossCovariance, CovarianceOperator):
    """A stationary kernel's covariance among the points of one field, which may lie anywhere."""

    def __init__(
        self, team: Team, correlation: Correlation, variance: float, points: Floats
    ) -> None:
        super().__init__(team, correlation, variance, points, points)
        self._layout: tuple[Any, ...] = ()  # the further arguments of a subclass's constructor

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self.rows(sites)

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return np.full((len(self.points), 1, 1), self.scale)

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        places = gather(self.team, self.share, sites, self.points.__getitem__)
        return self._between(places, places)

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """See `CrossCovariance.read`."""
        return CovarianceOperator.read(self, sites, fields)

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`. Each sample sums waves from the kernel's spectrum."""
        return math.sqrt(self.scale) * self.correlation.waves(self.points, count, seed).T

    def largest_row_sum(self) -> float:
        """Bound the eigenvalues by the largest sum of magnitudes in a row, from one product."""
        matrix = self
        if self.correlation.signed:
            magnitude = Magnitude(self.correlation)
            matrix = type(self)(self.team, magnitude, self.scale, self.points, *self._layout)
            matrix.stores = False
        sums = matrix.times(np.ones((1, len(self.points))))
        return float(self.team.max(sums.max(initial=0.0))) * (1 + 1e-12)
