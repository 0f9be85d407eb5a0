"""G = C·W·C on a large two-dimensional grid, from Fourier transforms along single axes.

C is a stationary covariance and W a diagonal matrix of weights. To round-off, the kernel's table of
offsets is a sum of a few dozen products a(x)·b(y). If W is one such product too, a column of G is a
sum of a few hundred outer products of two one-dimensional convolutions. That is several times
cheaper than a two-dimensional transform, and a rank forms only its own rows.
"""

import numpy as np

from paroed.arrays import Floats, Ints, numbers_of
from paroed.operators.base import CrossCovariance, Squared
from paroed.operators.convolution import fast_length, wrapped

MIN_SEPARABLE = 150
"""With fewer cells than this on an axis, a two-dimensional transform is as fast."""

NEGLIGIBLE = 1e-14
"""Terms below this share of the largest are round-off, and are dropped."""


class SeparableSquared(Squared):
    """C·W·C for a kernel's `table` of offsets, and weights that are the outer product of `axes`."""

    def __init__(
        self, cross: CrossCovariance, weights: Floats, table: Floats, axes: tuple[Floats, Floats]
    ) -> None:
        super().__init__(cross, weights)
        left, sizes, right = cross.team.on_root(lambda: _truncated_svd(table))
        self.pairs = np.argwhere(np.outer(sizes, sizes) >= NEGLIGIBLE * sizes[0] ** 2)
        self.shape = table.shape
        self.axes = _Axis(left * sizes[:, None], axes[0]), _Axis(right, axes[1])

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        team, share, layer = self.cross.team, self.cross.share, self.shape[1]
        own = self.pairs[numbers_of(team.share(len(self.pairs)))]
        layers = slice(share.start // layer, -(-share.stop // layer))
        columns = np.empty((len(sites), layers.stop - layers.start, layer))
        for column, site in zip(columns, sites.tolist(), strict=True):
            down, across = (
                team.join(axis.convolve(own, cell))
                for axis, cell in zip(self.axes, divmod(site, layer), strict=True)
            )
            np.matmul(down[:, layers].T, across, out=column)
        rows = columns.reshape(len(sites), columns.shape[1] * layer)
        return rows[:, share.start % layer :][:, : len(share)]

    def block(self, sites: Ints) -> Floats:
        """Let each rank sum its own terms, on the lines of the grid that hold a site."""
        if self._tiles_cost(len(sites)) < self._lines_cost(len(sites)):
            return super().block(sites)
        team, (first, second) = self.cross.team, self.axes
        (rows, down), (columns, across) = (
            np.unique(cells, return_inverse=True) for cells in np.divmod(sites, self.shape[1])
        )
        own = self.pairs[numbers_of(team.share(len(self.pairs)))]
        block = np.zeros((len(sites), len(sites)))
        step = max(int(2e7 // max(len(columns) ** 2, 1)), 1)
        for start in range(0, len(own), step):
            pairs = own[start : start + step]
            lines = [second.convolve(pairs, cell).T[columns] for cell in columns.tolist()]
            for row, cell in enumerate(rows.tolist()):
                # The block is symmetric, so earlier rows of the grid are left to the transpose.
                later = np.flatnonzero(down >= row)
                left = first.convolve(pairs, cell).T[rows[down[later]]]
                left[down[later] == row] /= 2
                for site in np.flatnonzero(down == row):
                    block[site, later] += np.vecdot(left, lines[across[site]][across[later]])
        return np.asarray(team.sum(block + block.T))

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return len(self.pairs) * (2.0 * self.cross.size + 400.0 * sum(self.shape))

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return min(self._tiles_cost(sites), self._lines_cost(sites))

    def _lines_cost(self, sites: int) -> float:
        transforms = sum(400.0 * size * min(size, sites) for size in self.shape)
        return len(self.pairs) * (transforms + 20.0 * sites**2)


class _Axis:
    """The `terms`, (some, cells), at each offset along one axis, and that axis's `weights`."""

    def __init__(self, terms: Floats, weights: Floats) -> None:
        self.terms, self.weights, self.cells = terms, weights, np.arange(len(weights))
        self.padded = fast_length(2 * len(weights) - 1)
        self.spectra = np.fft.rfft(terms[:, wrapped(len(weights))]).real

    def convolve(self, pairs: Ints, cell: int) -> Floats:
        """Convolve each pair's first term with its second, weighted and centred on `cell`."""
        needed, which = np.unique(pairs[:, 1], return_inverse=True)
        centred = self.terms[np.ix_(needed, abs(self.cells - cell))] * self.weights
        modes = np.fft.rfft(centred, self.padded)[which]
        modes *= self.spectra[pairs[:, 0]]
        return np.fft.irfft(modes, self.padded)[:, : len(self.cells)]


def separable_weights(weights: Floats) -> tuple[Floats, Floats] | None:
    """Return two vectors whose outer product is `weights`, if there are any."""
    row, column = np.unravel_index(weights.argmax(), weights.shape)
    down, across = weights[:, column] / weights[row, column], weights[row]
    return (down, across) if np.allclose(np.outer(down, across), weights, 1e-14, 0) else None


def _truncated_svd(table: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the singular triplets of `table` above round-off, the vectors as rows."""
    random, width = np.random.default_rng(0), 64
    while True:
        basis = np.linalg.qr(table @ random.standard_normal((table.shape[1], width)))[0]
        left, sizes, right = np.linalg.svd(basis.T @ table, full_matrices=False)
        kept = sizes >= NEGLIGIBLE * sizes[0]
        # With 16 columns of oversampling, the random sketch captures every term that is kept.
        if kept.sum() <= width - 16 or width >= min(table.shape):
            return (basis @ left[:, kept]).T, sizes[kept], right[kept]
        width *= 2
