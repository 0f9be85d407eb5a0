"""The covariance of a stationary field: tile by tile at scattered points, by FFT on a grid."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of, square_distances
from paroed.covariances.base import SiteMatrix
from paroed.covariances.matrices import MAX_HELD, TOUCH, gathered, whitener
from paroed.covariances.operators import Cross, Reader, Symmetric, semidefinite_root
from paroed.covariances.separable import SeparableSquared, fast_length, separable_weights
from paroed.geometry import Grid
from paroed.models.domain import Domain
from paroed.parallel import Team
from paroed.priors.correlation import Metric, at_offsets, between, waves

EVALUATION = 400.0
"""What one value of a kernel costs, in the operations of a matrix product."""

NEIGHBOURS = 200
"""The points of a separate field from which `simulate` finds its value at a site."""

MAX_DRAWN = 2500
"""The most points that are sampled through a factor of their covariance, and not by waves."""


class Pairs(Cross):
    """variance·ρ between this rank's `sites` and the `points` of all ranks, both in lengths."""

    entry_cost = EVALUATION

    def __init__(
        self, team: Team, name: str, variance: float, sites: Floats, points: Floats
    ) -> None:
        count, size = team.sum(np.array([len(sites), len(points)])).tolist()
        Cross.__init__(self, team, count, 1, size)
        self.name, self.scale, self.sites, self.points = name, variance, sites, points
        self.keeps = count * size <= MAX_HELD * team.size
        self._kept: Floats | None = None

    def reader(self, sites: Ints) -> Reader:
        """See `Cross.reader`."""
        if self._kept is not None and self.team.size == 1:
            kept = self._kept
            return lambda part: kept[sites, part]
        places = gathered(self.team, self.share, sites, self.sites.__getitem__)
        return lambda part: self._between(places, self.points[part])

    def at(self, numbers: Ints) -> Floats:
        """See `Cross.at`."""
        places = gathered(self.team, self.unknowns, numbers, self.points.__getitem__)
        return self._between(places, self.sites)

    def times(self, fields: Floats) -> Floats:
        """See `Cross.times`."""
        result = np.zeros((len(fields), len(self.sites)))
        for part, values, tile in self._tiles(fields):
            result[:, part] += values @ tile.T
        return result

    def squares(self, weights: Floats) -> Floats:
        """See `Cross.squares`."""
        result = np.zeros(len(self.sites))
        for part, values, tile in self._tiles(weights[None]):
            result[part] += np.einsum("ij,ij,j->i", tile, tile, values[0])
        return result[:, None, None]

    def times_cost(self, fields: int) -> float:
        """See `Cross.times_cost`."""
        return float(self.count) * self.size * (2.0 * fields + (12 if self.keeps else EVALUATION))

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """See `Cross.read`. The field at a site is kriged from its values at the nearest points."""
        team, points = self.team, self.team.join(self.points)
        values = team.join(fields.T)
        places = gathered(team, self.share, sites, self.sites.__getitem__)
        readings = np.empty((len(sites), len(fields)))
        for place, reading in zip(places[:, None], readings, strict=True):
            distances = square_distances(place, points)[0]
            near = np.argpartition(distances, min(NEIGHBOURS, len(points)) - 1)[:NEIGHBOURS]
            whiten = whitener(between(self.name, points[near], points[near]))[0]
            unit = whiten.sum(axis=1)
            weights = whiten @ between(self.name, place, points[near])[0]
            weights += unit * (1 - unit @ weights) / (unit @ unit)  # so that they add up to 1
            reading[:] = weights @ whiten @ values[near]
        return team.broadcast(readings.T)

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        """See `Cross.sample`."""
        team, own = self.team, slice(self.unknowns.start, self.unknowns.stop)
        places = gathered(team, self.share, sites, self.sites.__getitem__)
        if self.size + len(sites) > MAX_DRAWN:
            drawn = waves(self.name, np.vstack([self.points, places]), count, seed).T
            drawn *= math.sqrt(self.scale)
            return drawn[:, : len(self.points)], drawn[:, len(self.points) :]
        points = np.vstack([team.join(self.points), places])
        root = team.on_root(lambda: semidefinite_root(self._between(points, points)))
        white = normal_rows(range(root.shape[1]), count, seed)
        return (root[own] @ white).T, (root[self.size :] @ white).T

    def _between(self, first: Floats, second: Floats) -> Floats:
        values = between(self.name, first, second)
        values *= self.scale
        return values

    def _tiles(self, fields: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some local sites, the `fields` at some points, and the covariance of the two."""
        team = self.team
        if self.keeps:
            if self._kept is None:
                self._kept = self._between(self.sites, team.join(self.points))
            yield slice(None), team.join(fields.T).T, self._kept
            return
        used = fields.any(axis=0)
        for owner in range(team.size):
            points, values = team.broadcast((self.points[used], fields[:, used]), owner)
            for some in blocks(len(points), 64):
                for part in blocks(len(self.sites), 512):
                    yield part, values[:, some], self._between(self.sites[part], points[some])


class Scattered(Pairs, Symmetric):
    """variance·ρ among scattered `points`, of which this rank gives its own, in lengths."""

    def __init__(self, team: Team, name: str, variance: float, points: Floats) -> None:
        super().__init__(team, name, variance, points, points)

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return np.full((len(self.points), 1, 1), self.scale)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        places = gathered(self.team, self.share, sites, self.points.__getitem__)
        return self._between(places, places)

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """See `Cross.read`."""
        return Symmetric.read(self, sites, fields)


class Lattice(Scattered):
    """The same on a `grid` whose cells are `steps` lengths wide. Products are convolutions."""

    entry_cost = TOUCH

    def __init__(
        self, team: Team, name: str, variance: float, points: Floats, grid: Grid, steps: Floats
    ) -> None:
        super().__init__(team, name, variance, points)
        self.shape = tuple(grid.shape)
        self.padded = tuple(fast_length(2 * size - 1) for size in self.shape)
        offsets = [np.arange(size) * step for size, step in zip(self.shape, steps, strict=True)]
        self.table = variance * at_offsets(name, offsets)
        self.mirrored = self.table[np.ix_(*(abs(np.arange(1 - n, n)) for n in self.shape))]

    def reader(self, sites: Ints) -> Reader:
        """See `Cross.reader`. A site's row is a window of the table of all offsets."""
        cells = np.transpose(np.unravel_index(sites, self.shape)).tolist()
        windows = [
            self.mirrored[
                tuple(slice(n - 1 - c, 2 * n - 1 - c) for n, c in zip(self.shape, at, strict=True))
            ]
            for at in cells
        ]
        layer = math.prod(self.shape[1:])

        def read(part: slice) -> Floats:
            first, stop = self.share.start + part.start, self.share.start + part.stop
            layers = slice(first // layer, -(-stop // layer))
            tile = np.empty((len(windows), layers.stop - layers.start, *self.shape[1:]))
            for row, window in zip(tile, windows, strict=True):
                row[...] = window[layers]
            tile = tile.reshape(len(windows), tile.shape[1] * layer)
            return tile[:, first % layer :][:, : stop - first]

        return read

    def at(self, numbers: Ints) -> Floats:
        """See `Cross.at`."""
        return self.rows(numbers)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        cells, block = np.unravel_index(sites, self.shape), np.empty((len(sites), len(sites)))
        for part in blocks(len(sites), len(sites)):
            block[part] = self.table[tuple(abs(axis[part, None] - axis) for axis in cells)]
        return block

    def times(self, fields: Floats) -> Floats:
        """See `Cross.times`."""
        return self._convolved(fields, self._spectrum)

    def squares(self, weights: Floats) -> Floats:
        """See `Cross.squares`."""
        spectrum = self._transformed(self.table**2)
        return np.maximum(self._convolved(weights[None], spectrum), 0).reshape(-1, 1, 1)

    def times_cost(self, fields: int) -> float:
        """See `Cross.times_cost`."""
        return 1e6 + fields * 25.0 * (cells := math.prod(self.padded)) * math.log2(cells + 1)

    def squared(self, weights: Floats) -> SiteMatrix:
        """See `Cross.squared`."""
        if len(self.shape) == 2 and min(self.shape) >= SeparableSquared.LEAST:
            axes = separable_weights(self.team.join(weights).reshape(self.shape))
            if axes is not None:
                return SeparableSquared(self, weights, self.table, axes)
        return super().squared(weights)

    @cached_property
    def _spectrum(self) -> Floats:
        return self._transformed(self.table)

    def _transformed(self, table: Floats) -> Floats:
        """Return the spectrum of the circulant matrix in which the `table` of offsets lies."""
        wrapped = [np.minimum(np.arange(p), p - np.arange(p)) for p in self.padded]
        inside = [np.minimum(w, n - 1) for w, n in zip(wrapped, self.shape, strict=True)]
        return np.fft.rfftn(table[np.ix_(*inside)]).real.copy()

    def _convolved(self, fields: Floats, spectrum: Floats) -> Floats:
        """Deal the fields out among the ranks, a few at a time, and transform each whole."""
        team, result = self.team, np.empty(fields.shape)
        inner = range(1, len(self.shape))
        for part in blocks(len(fields), self.count * 4, least=team.size):
            whole = team.join(fields[part].T).T
            cube = whole[numbers_of(team.share(len(whole)))].reshape(-1, *self.shape)
            # One axis at a time, so that the padding's zeros are never transformed.
            modes = np.fft.rfft(cube, self.padded[-1])
            for axis in inner:
                modes = np.fft.fft(modes, self.padded[axis - 1], axis)
            modes *= spectrum
            for axis in reversed(inner):
                modes = np.fft.ifft(modes, axis=axis, out=modes)
                modes = modes[(slice(None),) * axis + (slice(self.shape[axis - 1]),)]
            cube = np.fft.irfft(modes, self.padded[-1])[..., : self.shape[-1]]
            images = team.join(cube.reshape(-1, self.count))
            result[part] = images[:, self.share.start : self.share.stop]
        return result


def stationary(domain: Domain, name: str, variance: float, scale: Metric) -> Scattered:
    """Return a kernel's covariance on a `domain`, whose coordinates `scale` turns into lengths."""
    team, grid = domain.team, domain.geometry
    points = scale(domain.local(np.arange(len(domain.share))))
    if isinstance(grid, Grid) and not domain.geographic:
        return Lattice(team, name, variance, points, grid, grid.steps / scale.lengths)
    return Scattered(team, name, variance, points)
