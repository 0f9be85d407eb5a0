"""Products with a matrix over a grid's cells that depends only on their offsets, by FFT."""

import math

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.parallel import Team


class Convolution:
    """A symmetric matrix over a grid's cells, applied by embedding it in a circulant matrix.

    `offsets` tabulates the entry for each offset between two cells, from 1 − n to n − 1 along an
    axis of n cells.
    """

    def __init__(self, team: Team, offsets: Floats) -> None:
        self.team, self.shape = team, tuple((size + 1) // 2 for size in offsets.shape)
        self.count = math.prod(self.shape)
        self.share = team.share(self.count)
        circulant = np.zeros([fast_length(size) for size in offsets.shape])
        circulant[np.ix_(*(np.arange(1 - n, n) for n in self.shape))] = offsets
        self.padded, self.spectrum = circulant.shape, np.fft.rfftn(circulant).real.copy()

    def times(self, fields: Floats) -> Floats:
        """Return the products with `fields`, (some, local cells). Collective.

        The fields are shared out among the ranks, a few at a time, and each is transformed whole.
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
    """Return the cell offset at each position of the circulant embedding of an axis of `cells`."""
    places = np.arange(fast_length(2 * cells - 1))
    return np.minimum(np.minimum(places, len(places) - places), cells - 1)
