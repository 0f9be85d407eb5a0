"""A prior given by a correlation function, applied without forming its matrix."""

import math

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints, blocks, numbers_of, square_distances
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid
from paroed.models.base import LowRank
from paroed.models.domain import Domain
from paroed.parallel import Team, memory
from paroed.priors.base import Prior, PriorSubspace
from paroed.problem import PriorKernel

SMOOTHNESS = {"matern12": 0.5, "exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
"""Matérn's ν. The Gaussian is its limit."""

MAX_FACTORED = 5000
"""The most unknowns for which the matrix is formed, which only its determinant needs."""

MAX_PAIRS = 2e10
"""The most pairs of scattered unknowns that one rank visits in a product."""

WAVES = 1024
"""The random waves in a sample. Its covariance is exact for any number; more make it Gaussian."""


class Stationary(Prior):
    """C(i, j) = variance·ρ(|y_i − y_j| / length): by FFT on a grid, else block by block."""

    def __init__(self, team: Team, kernel: PriorKernel, field: Geometry) -> None:
        self.team, self.kernel, self.field = team, kernel, Domain(team, field, "field")
        self.smoothness = SMOOTHNESS.get(kernel.name, math.inf)
        if not isinstance(field, Grid) and float(field.count) ** 2 > MAX_PAIRS * team.size:
            raise InputError(
                f"prior.kernel on {field.count:,} scattered unknowns is too slow on {team.size} "
                "rank(s); put the field on a grid, or use more ranks"
            )
        self._require(1)
        sums = self.times(np.ones((len(self.field.share), 1)))
        self.largest = float(team.max(sums.max(initial=0.0)))

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        share = self.field.share
        self._require(model.factor.rank)
        basis = model.basis(numbers_of(share))
        image = self.times(basis)
        seen = self.team.sum(basis.T @ image)
        values, vectors = self.team.on_root(lambda: np.linalg.eigh(seen))
        kept = values > 1e-15 * values[-1]
        deviations, vectors = np.sqrt(values[kept]), vectors[:, kept]
        readout = vectors / deviations
        return PriorSubspace(
            vectors * deviations,
            readout,
            lambda numbers: image[numbers - share.start] @ readout,
            len(values) == model.unknowns,
        )

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return np.full(len(numbers), self.kernel.variance)

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`. The ranks' parts are passed round in turn."""
        field, result = self.field, np.zeros(columns.shape)
        own = field.local(np.arange(len(field.share)))
        for owner in range(self.team.size):
            theirs = self.team.broadcast(columns, owner)
            if isinstance(grid := field.geometry, Grid):
                if len(theirs) and len(own):
                    self._convolve(grid, self.team.share(field.count, owner), theirs, result)
                continue
            points = self.team.broadcast(own, owner)
            for part in blocks(len(own), len(points), least=64):
                result[part] += self._covariance(square_distances(own[part], points)) @ theirs
        return result

    def log_determinant(self, model: LowRank) -> float | None:
        """See `Prior.log_determinant`."""
        if self.field.count > MAX_FACTORED:
            return None
        points = self.field.anywhere(np.arange(self.field.count))

        def factored() -> float | None:
            upper, failed = lapack.dpotrf(self._covariance(square_distances(points, points)))
            singular = failed or np.diag(upper).min() ** 2 < 1e-11 * self.kernel.variance
            return None if singular else 2 * float(np.log(np.diag(upper)).sum())

        return self.team.on_root(factored)

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`. Each sample sums waves drawn from the kernel's spectrum."""
        random, nu = np.random.default_rng(seed), self.smoothness
        points = self.field.local(np.arange(len(unknowns))) - self.field.box.mean(axis=1)
        samples = np.empty((len(points), count))
        for sample in samples.T:
            frequencies = random.standard_normal((points.shape[1], WAVES)) / self.kernel.length
            if nu < math.inf:
                frequencies /= np.sqrt(random.gamma(nu, 1 / nu, WAVES))
            phases = random.uniform(0, 2 * np.pi, WAVES)
            for part in blocks(len(points), WAVES):
                sample[part] = np.cos(points[part] @ frequencies + phases).sum(axis=1)
        return samples * math.sqrt(2 * self.kernel.variance / WAVES)

    def _require(self, width: int) -> None:
        needed = 8.0 * len(self.field.share) * (4 * width + 6 * 2**self.field.dimension)
        memory.require(self.team, needed, "prior.kernel")

    def _covariance(self, square_distance: Floats) -> Floats:
        square, nu = square_distance / self.kernel.length**2, self.smoothness
        if nu == math.inf:
            return self.kernel.variance * np.exp(-square / 2)
        r = np.sqrt(2 * nu * square)
        return self.kernel.variance * np.exp(-r) * (1 + (nu > 1) * r + (nu > 2) * r * r / 3)

    def _convolve(self, grid: Grid, source: range, columns: Floats, result: Floats) -> None:
        """Add what the unknowns `source` give this rank's, each padded to a slab of the grid."""
        from scipy import fft

        target, layer = self.field.share, math.prod(grid.shape[1:])
        into, out = (range(s.start // layer, -(-s.stop // layer)) for s in (source, target))
        offsets = [np.arange(out[0] - into[-1], out[-1] - into[0] + 1)]
        offsets += [np.arange(1 - size, size) for size in grid.shape[1:]]
        axes = np.ix_(*(cells * step for cells, step in zip(offsets, grid.steps, strict=True)))
        padded = [fft.next_fast_len(len(cells), real=True) for cells in offsets]
        spectrum = fft.rfftn(self._covariance(np.asarray(sum(a**2 for a in axes))), padded)
        slab = np.zeros((len(into), *grid.shape[1:]))
        valid = tuple(slice(n - 1, len(c)) for n, c in zip(slab.shape, offsets, strict=True))
        for column, total in zip(columns.T, result.T, strict=True):
            slab.ravel()[source.start % layer :][: len(source)] = column
            image = fft.irfftn(fft.rfftn(slab, padded) * spectrum, padded)[valid]
            total += image.ravel()[target.start % layer :][: len(target)]
