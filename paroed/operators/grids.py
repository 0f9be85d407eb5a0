"""The covariance of a stationary field on a grid, where a product is a convolution."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.operators.base import TOUCH, CovarianceOperator, Reader
from paroed.operators.convolution import Convolution, fast_length, wrapped
from paroed.operators.correlation import Correlation
from paroed.operators.separable import MIN_SEPARABLE, SeparableSquared, separable_weights
from paroed.operators.stationary import KernelCovariance
from paroed.parallel import Team, memory


class GridCovariance(KernelCovariance):
    """A stationary kernel's covariance on a regular Cartesian grid of this `shape`.

    Each row of `steps` is the offset of the next cell along one axis, in kernel lengths.

    Attributes:
        offsets: The covariance at every offset, from 1 − n to n − 1 cells along each axis.
        table: The part of `offsets` where no offset is negative.
        even: Whether the covariance is an even function of each offset, so that `table` determines
            it. That is so if the kernel's axes are those of the grid.
    """

    entry_cost = TOUCH

    def __init__(
        self,
        team: Team,
        correlation: Correlation,
        variance: float,
        points: Floats,
        shape: Sequence[int],
        steps: Floats,
    ) -> None:
        super().__init__(team, correlation, variance, points)
        self.shape, self._layout = tuple(shape), (shape, steps)
        self.even = bool((np.count_nonzero(steps, axis=0) <= 1).all())
        cells = np.ix_(*(np.arange(0 if self.even else 1 - n, n) for n in self.shape))
        along = (sum(a * b for a, b in zip(cells, axis, strict=True) if b) for axis in steps.T)
        square = sum((np.square(part) for part in along), np.zeros([c.size for c in cells]))
        self.offsets = variance * correlation(square)
        if self.even:
            self.offsets = self.offsets[np.ix_(*(abs(np.arange(1 - n, n)) for n in self.shape))]
        self.table = self.offsets[tuple(slice(n - 1, None) for n in self.shape)]

    def reader(self, sites: Ints) -> Reader:
        """See `CrossCovariance.reader`. A site's row is a window of the table of all offsets."""
        cells = np.transpose(np.unravel_index(sites, self.shape)).tolist()
        windows = [
            self.offsets[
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

    def columns_at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.columns_at`."""
        return self.rows(numbers)

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        cells, block = np.unravel_index(sites, self.shape), np.empty((len(sites), len(sites)))
        for part in blocks(len(sites), len(sites)):
            pairs = zip(cells, self.shape, strict=True)
            block[part] = self.offsets[tuple(axis[part, None] + n - 1 - axis for axis, n in pairs)]
        return block

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self._convolution.times(fields)

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        sums = Convolution(self.team, self.offsets**2).times(weights[None])
        return np.maximum(sums, 0).reshape(-1, 1, 1)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        cells = self.count * 2 ** len(self.shape)
        cached = 25.0 if cells < 3e5 else 50.0
        return 1e6 + fields * cached * cells * math.log2(cells + 1)

    def squared(self, weights: Floats) -> CovarianceOperator:
        """See `CrossCovariance.squared`."""
        if self.even and len(self.shape) == 2 and min(self.shape) >= MIN_SEPARABLE:
            axes = separable_weights(self.team.join(weights).reshape(self.shape))
            if axes is not None:
                return SeparableSquared(self, weights, self.table, axes)
        return super().squared(weights)

    @cached_property
    def _convolution(self) -> Convolution:
        return Convolution(self.team, self.offsets)


class ZonalCovariance(KernelCovariance):
    """A stationary kernel's covariance on a grid of longitudes by latitudes, of this `shape`.

    Between two latitudes it is a convolution along the longitude. After a Fourier transform in
    longitude, each wavenumber has one matrix over the latitudes. The wavenumbers are divided among
    the ranks.
    """

    def __init__(
        self,
        team: Team,
        correlation: Correlation,
        variance: float,
        points: Floats,
        shape: Sequence[int],
    ) -> None:
        super().__init__(team, correlation, variance, points)
        self.shape, self.padded = tuple(shape), fast_length(2 * shape[0] - 1)
        self._layout = (shape,)
        self.waves = numbers_of(team.share(self.padded // 2 + 1))

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self._convolve(fields, self._spectrum)

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        return np.maximum(self._convolve(weights[None], self._transform(2)), 0).reshape(-1, 1, 1)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return 1e6 + self.count * (self.shape[1] * (TOUCH + 4.0 * fields) + 1000.0 * fields)

    @cached_property
    def _spectrum(self) -> Floats:
        return self._transform(1)

    def _transform(self, power: int) -> Floats:
        """Return the matrix of each of this rank's waves, for a `power` of the covariance."""
        meridians, parallels = self.shape
        memory.require(self.team, 8.0 * len(self.waves) * parallels**2, "prior.kernel")
        points = self.team.join(self.points)
        spectrum = np.empty((len(self.waves), parallels, parallels))
        for parallel in range(parallels):
            table = self._between(points[parallel : parallel + 1], points) ** power
            table = table.reshape(meridians, parallels)[wrapped(meridians)]
            spectrum[:, parallel] = np.fft.rfft(table, axis=0).real[self.waves]
        return spectrum

    def _convolve(self, fields: Floats, spectrum: Floats) -> Floats:
        team, result = self.team, np.empty(fields.shape)
        for part in blocks(len(fields), self.count // 32):
            whole = team.join(fields[part].T).reshape(*self.shape, -1)
            modes = np.ascontiguousarray(np.fft.rfft(whole, self.padded, axis=0)[self.waves])
            modes = team.join(spectrum @ modes.view(float)).view(complex)
            images = np.fft.irfft(modes, self.padded, axis=0)[: len(whole)].reshape(self.count, -1)
            result[part] = images[self.share.start : self.share.stop].T
        return result
