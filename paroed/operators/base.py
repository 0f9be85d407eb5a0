"""The interface of a covariance operator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.operators.decompositions import semidefinite_root, sound_cholesky
from paroed.operators.indexing import gather, locate, readings_of
from paroed.parallel import Team


class SiteMatrix(ABC):
    """A positive semidefinite matrix over all readings, of which a rank holds its sites' rows.

    Every method is collective. `sites` are distinct numbers out of all sites, in any order, and
    the same on every rank.
    """

    @abstractmethod
    def diagonal(self) -> Floats:
        """Return each local site's own block, (local sites, depth, depth)."""

    @abstractmethod
    def columns(self, sites: Ints) -> Floats:
        """Return the columns of `sites` as rows, (len(sites)·depth, local sites·depth)."""

    @abstractmethod
    def block(self, sites: Ints) -> Floats:
        """Return to every rank the square block of `sites`, (len(sites)·depth,) * 2."""

    @abstractmethod
    def column_cost(self) -> float:
        """Estimate the operations, on all ranks together, for the columns of one site."""

    @abstractmethod
    def block_cost(self, sites: int) -> float:
        """Estimate the same for the block of this many sites."""


TOUCH = 30.0
"""What passing one number through memory costs, in the operations of a matrix product."""


MAX_HELD = 3e7
"""The most numbers that a rank keeps in one array only to save time."""


MAX_FACTORED = 5000
"""The most unknowns whose covariance is formed and factored."""


Reader = Callable[[slice], Floats]
"""From a slice of this rank's unknowns to a new array of their columns. It never communicates."""


class CrossCovariance(ABC):
    """The covariance X of the readings of `count` sites, without their noise, with the field.

    Every method but the costs is collective, and returns a new array. Costs are operations on
    all ranks together.

    Attributes:
        share: This rank's sites.
        unknowns: This rank's unknowns, out of `size`.
        entry_cost: What a reader pays for one entry.
    """

    entry_cost = TOUCH

    def __init__(self, team: Team, count: int, depth: int, size: int) -> None:
        self.team, self.count, self.depth, self.size = team, count, depth, size
        self.share, self.unknowns = team.share(count), team.share(size)

    @abstractmethod
    def reader(self, sites: Ints) -> Reader:
        """Return a reader of the rows of `sites`, (len(sites)·depth, some local unknowns)."""

    @abstractmethod
    def times(self, fields: Floats) -> Floats:
        """Return X·f for `fields`, (some, local unknowns), as (some, local sites·depth)."""

    @abstractmethod
    def squares(self, weights: Floats) -> Floats:
        """Return each local site's block of X·diag(`weights`)·Xᵀ, (local sites, depth, depth)."""

    @abstractmethod
    def times_cost(self, fields: int) -> float:
        """Estimate the cost of `times` for this many fields."""

    def squares_cost(self) -> float:
        """Estimate the cost of `squares`."""
        return self.times_cost(1)

    def rows(self, sites: Ints) -> Floats:
        """Return the rows of `sites`, (len(sites)·depth, local unknowns)."""
        return self.reader(sites)(slice(0, len(self.unknowns)))

    def at(self, numbers: Ints) -> Floats:
        """Return the columns of the numbered unknowns, (len(numbers), local sites·depth)."""
        units = np.zeros((len(numbers), len(self.unknowns)))
        units[locate(self.unknowns, numbers)] = 1
        return self.times(units)

    def transposed_times(self, values: Floats) -> Floats:
        """Return Xᵀ·v for `values`, (some, local sites·depth), as (some, local unknowns)."""
        values, total = self.team.join(values.T).T, np.zeros((len(values), len(self.unknowns)))
        for part in blocks(self.count, self.size * self.depth // 16, least=16):
            sites = numbers_of(part)
            total += values[:, readings_of(sites, self.depth)] @ self.rows(sites)
        return total

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """Return what `sites` read of `fields`, (some, local unknowns), as (some, readings)."""
        raise NotImplementedError("a goal does not determine the readings")

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        """Draw `count` fields of mean 0, and the readings of `sites` that go with them."""
        raise NotImplementedError("a goal is never sampled")

    def squared(self, weights: Floats) -> SiteMatrix:
        """Return X·diag(`weights`)·Xᵀ, given the weights of the local unknowns."""
        return Squared(self, weights)


class CovarianceOperator(CrossCovariance, SiteMatrix):
    """The covariance C of a field whose unknowns are the readings, `depth` to a site.

    Attributes:
        largest: No eigenvalue is above this.
    """

    largest = math.inf

    def __init__(self, team: Team, count: int, depth: int = 1) -> None:
        super().__init__(team, count, depth, count * depth)
        self.unknowns = range(self.share.start * depth, self.share.stop * depth)

    def round_off(self) -> float:
        """Return a bound on the error of a product with a unit vector, as a share of the trace."""
        return 1e-13

    def variance(self) -> Floats:
        """Return the diagonal at the local unknowns."""
        return np.diagonal(self.diagonal(), axis1=1, axis2=2).flatten()

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self.rows(sites)

    def at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.at`."""
        return self.rows(numbers) if self.depth == 1 else super().at(numbers)

    def transposed_times(self, values: Floats) -> Floats:
        """See `CrossCovariance.transposed_times`."""
        return self.times(values)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        numbers = readings_of(sites, self.depth)
        block = np.empty((len(numbers), len(numbers)))
        for part in blocks(len(sites), self.size * self.depth // 16, least=8):
            rows = self.rows(sites[part]).T
            own = slice(part.start * self.depth, part.stop * self.depth)
            block[:, own] = gather(self.team, self.unknowns, numbers, rows.__getitem__)
        return block

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return self.depth * self.size * self.entry_cost

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return (sites * self.depth) ** 2 * self.entry_cost

    def log_determinant(self, trend: Floats) -> float | None:
        """Return log det C + log det TᵀC⁻¹T, or None where C is too large or singular.

        `trend` is this rank's rows of T, (local unknowns, any). Without one, a C whose rank is
        beyond doubt counts where it is not 0.
        """
        if self.size > MAX_FACTORED:
            return None
        whole, terms = self.block(np.arange(self.count)), self.team.join(trend)

        def factored() -> float | None:
            if (lower := sound_cholesky(whole, 1e-11)) is None:
                return None if terms.size else _pseudo_determinant(whole)
            white = solve_triangular(lower, terms, lower=True) if terms.size else terms
            return 2 * float(np.log(np.diag(lower)).sum()) + np.linalg.slogdet(white.T @ white)[1]

        return self.team.on_root(factored)

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """See `CrossCovariance.read`."""
        numbers = readings_of(sites, self.depth)
        return gather(self.team, self.unknowns, numbers, fields.T.__getitem__).T

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        """See `CrossCovariance.sample`."""
        fields = self.draw(count, seed)
        return fields, self.read(sites, fields)

    def draw(self, count: int, seed: int) -> Floats:
        """Return `count` samples of mean 0, (count, local unknowns)."""
        whole = self.block(np.arange(self.count))
        root = self.team.on_root(lambda: semidefinite_root(whole))
        white = normal_rows(range(root.shape[1]), count, seed)
        return np.asarray(root[self.unknowns.start : self.unknowns.stop] @ white).T


class Squared(SiteMatrix):
    """G = X·W·Xᵀ: a column is one product with X, and a block a sum over tiles of the field."""

    def __init__(self, cross: CrossCovariance, weights: Floats) -> None:
        self.cross, self.weights = cross, weights
        self.judged = float(cross.team.sum(np.count_nonzero(weights)))

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self.cross.squares(self.weights)

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        rows = self.cross.rows(sites)
        rows *= self.weights
        return self.cross.times(rows)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        cross, width = self.cross, len(sites) * self.cross.depth
        block = np.zeros((width, width))
        if self._by_tiles(len(sites)) > len(sites) * self.column_cost():
            numbers = readings_of(sites, cross.depth)
            own = range(cross.share.start * cross.depth, cross.share.stop * cross.depth)
            places, local = locate(own, numbers)
            for part in blocks(len(sites), cross.size // 32, least=cross.team.size):
                rows = slice(part.start * cross.depth, part.stop * cross.depth)
                block[rows, places] = self.columns(sites[part])[:, local]
            block = cross.team.sum(block)
            return (block + block.T) / 2
        read = cross.reader(sites)
        for part in blocks(len(self.weights), width, least=min(4 * width, 2048)):
            weights = self.weights[part]
            if weights.any():
                tile = read(part) if weights.all() else read(part)[:, weights > 0]
                tile *= np.sqrt(weights[weights > 0])
                block += tile @ tile.T
        return np.asarray(cross.team.sum(block))

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        cross = self.cross
        return cross.depth * cross.size * cross.entry_cost + cross.times_cost(cross.depth)

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return min(self._by_tiles(sites), sites * self.column_cost())

    def _by_tiles(self, sites: int) -> float:
        width = sites * self.cross.depth
        return width * (self.cross.size * self.cross.entry_cost + self.judged * width)


def _pseudo_determinant(covariance: Floats) -> float | None:
    root, sizes = semidefinite_root(covariance), np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    if np.linalg.norm(root / sizes[:, None], axis=0).min() < 3e-3:
        return None
    return 2 * float(np.log(np.linalg.svd(root, compute_uv=False)).sum())
