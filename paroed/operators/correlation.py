"""Stationary correlation functions of distances in lengths, and their products on a grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of, square_distances
from paroed.errors import InputError
from paroed.models.domain import Domain
from paroed.parallel import Team

SMOOTHNESS = {"matern12": 0.5, "exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
"""Matérn's ν. The Gaussian is its limit."""

WAVES = 1024
"""The random waves in a sample. Its covariance is exact for any number; more make it Gaussian."""

FAINT = 300.0
"""A correlation stops falling at exp(−FAINT), since products that underflow are slow."""


def correlation(name: str, square: Floats) -> Floats:
    """Return the correlation at `square` distances, which are overwritten."""
    nu = SMOOTHNESS.get(name)
    square *= 0.5 if nu is None else 2 * nu
    r = np.minimum(square if nu is None else np.sqrt(square, out=square), FAINT, out=square)
    values = np.negative(r)
    np.exp(values, out=values)
    if nu == 2.5:
        r *= 1 + r / 3
    if nu in (1.5, 2.5):
        r += 1
        values *= r
    return values


def between(name: str, first: Floats, second: Floats) -> Floats:
    """Return the correlations, (a, b), of points (a, dimension) with points (b, dimension)."""
    values = np.empty((len(first), len(second)))
    for columns in blocks(len(second), 2):
        for rows in blocks(len(first), 2 * (columns.stop - columns.start)):
            values[rows, columns] = correlation(
                name, square_distances(first[rows], second[columns])
            )
    return values


class Metric:
    """The map from a `domain`'s coordinates to those in which a kernel has length 1.

    `length` is one number, or one for each axis. Error messages call it `key`.
    """

    def __init__(self, domain: Domain, length: Any, key: str) -> None:
        self.domain, self.lengths = domain, np.ravel(length).astype(float)
        if len(self.lengths) > 1 and domain.geographic:
            raise InputError(f"{key} must be one number, in km, where coordinates are geographic")
        if len(self.lengths) not in (1, domain.dimension):
            raise InputError(
                f"{key} has {len(self.lengths)} values, but the coordinates have "
                f"{domain.dimension} axes"
            )
        self.centre = 0.0 if domain.geographic else domain.box.mean(axis=1)

    def __call__(self, coordinates: Floats) -> Floats:
        """Return the points at `coordinates`, (some, dimension), in lengths."""
        return np.asarray((self.domain.cartesian(coordinates) - self.centre) / self.lengths)


def at_offsets(name: str, shape: Sequence[int], steps: Floats) -> Floats:
    """Return the correlation of a grid's first cell with each, if they are `steps` lengths wide."""
    offsets = (np.arange(size) * step for size, step in zip(shape, steps, strict=True))
    return correlation(name, np.asarray(sum(axis**2 for axis in np.ix_(*offsets))))


def waves(name: str, points: Floats, count: int, seed: int) -> Floats:
    """Draw `count` fields of variance 1 at `points`, (points, count), from the kernel's spectrum.

    One seed gives the same fields at any points.
    """
    random, nu = np.random.default_rng(seed), SMOOTHNESS.get(name)
    samples = np.empty((len(points), count))
    for sample in samples.T:
        frequencies = random.standard_normal((points.shape[1], WAVES))
        if nu is not None:
            frequencies /= np.sqrt(random.gamma(nu, 1 / nu, WAVES))
        phases = random.uniform(0, 2 * np.pi, WAVES)
        for part in blocks(len(points), WAVES):
            sample[part] = np.cos(points[part] @ frequencies + phases).sum(axis=1)
    return samples * math.sqrt(2 / WAVES)


class Convolution:
    """The matrix over a grid's cells whose entries are `table` at their distance in cells."""

    def __init__(self, team: Team, table: Floats) -> None:
        self.team, self.shape, self.count = team, table.shape, table.size
        self.share = team.share(self.count)
        circulant = table[np.ix_(*map(wrapped, self.shape))]
        self.padded, self.spectrum = circulant.shape, np.fft.rfftn(circulant).real.copy()

    def times(self, fields: Floats) -> Floats:
        """Return the products with `fields`, (some, local cells). Collective.

        The fields are dealt out among the ranks, a few at a time, and each is transformed whole.
        """
        team, result = self.team, np.empty(fields.shape)
        inner = range(1, len(self.shape))
        for part in blocks(len(fields), self.count * 4, least=team.size):
            whole = team.join(fields[part].T).T
            cube = whole[numbers_of(team.share(len(whole)))].reshape(-1, *self.shape)
            # One axis at a time, so that the padding's zeros are never transformed.
            modes = np.fft.rfft(cube, self.padded[-1])
            for axis in inner:
                modes = np.fft.fft(modes, self.padded[axis - 1], axis)
            modes *= self.spectrum
            for axis in reversed(inner):
                modes = np.fft.ifft(modes, axis=axis, out=modes)
                modes = modes[(slice(None),) * axis + (slice(self.shape[axis - 1]),)]
            cube = np.fft.irfft(modes, self.padded[-1])[..., : self.shape[-1]]
            images = team.join(cube.reshape(-1, self.count))
            result[part] = images[:, self.share.start : self.share.stop]
        return result


def fast_length(least: int) -> int:
    """Return the least length from `least` on that has no prime factor above 5."""
    bits = range(least.bit_length() + 1)
    odd = (3**threes * 5**fives for threes in bits for fives in bits)
    return min(part << (-(-least // part) - 1).bit_length() for part in odd if part <= 2 * least)


def wrapped(cells: int) -> Ints:
    """Return the offset at each place of the circle in which an axis of `cells` is embedded."""
    places = np.arange(fast_length(2 * cells - 1))
    return np.minimum(np.minimum(places, len(places) - places), cells - 1)
