"""The interface of a covariance operator, with a default for nearly every method.

A new covariance subclasses `CovarianceOperator` and defines `times` or `columns`. Everything else
follows from that one, and is overridden only where the matrix's structure makes it cheaper.

Conventions:
    - A site has `depth` readings. Each rank holds whole sites, in order.
    - Vectors are the rows of an array, and a rank has only its own entries of each.
    - `sites` are distinct numbers out of all sites, in any order, and the same on every rank.
    - Every method but the costs is collective, and returns a new array.
    - A cost is an estimate of the floating-point operations on all ranks together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.operators.decompositions import log_determinant, symmetric_root
from paroed.operators.indexing import gather, locate, readings_of
from paroed.operators.subspace import Basis, PriorSubspace, subspace_from_products
from paroed.parallel import Team

TOUCH = 30.0
"""The cost of passing one number through memory, in the operations of a matrix product."""

MAX_STORED = 3e7
"""The most numbers that a rank keeps in one array whose only purpose is to save time."""

MAX_FACTORED = 5000
"""The most unknowns whose covariance is formed and factored, which takes a few seconds."""

ESTIMATED = (
    "the prior's variances are estimated from random vectors, since finding them exactly would "
    "take one product for each unknown; objectives and maps of the variance are approximate, but "
    "the layout, its gain and its bound are not affected"
)
"""The warning for a figure that rests on a covariance's `estimated` variances."""

Reader = Callable[[slice], Floats]
"""A function from a slice of local unknowns to a new array of their columns. Not collective."""


class CrossCovariance(ABC):
    """The covariance X of the readings of `count` sites with a field of `size` unknowns.

    A subclass defines `rows`.

    Attributes:
        share: This rank's sites.
        unknowns: This rank's unknowns.
        entry_cost: The cost of one entry, or None if entries come only from whole products.
    """

    entry_cost: float | None = None

    def __init__(self, team: Team, count: int, depth: int, size: int) -> None:
        self.team, self.count, self.depth, self.size = team, count, depth, size
        self.share, self.unknowns = team.share(count), team.share(size)

    @abstractmethod
    def rows(self, sites: Ints) -> Floats:
        """Return the rows of `sites`, (len(sites)·depth, local unknowns)."""

    def reader(self, sites: Ints) -> Reader:
        """Return a function that gives those rows a few columns at a time."""
        rows = self.rows(sites)
        return lambda part: rows[:, part].copy()

    def columns_at(self, numbers: Ints) -> Floats:
        """Return the columns of the numbered unknowns, (len(numbers), local sites·depth)."""
        units = np.zeros((len(numbers), len(self.unknowns)))
        units[locate(self.unknowns, numbers)] = 1
        return self.times(units)

    def times(self, fields: Floats) -> Floats:
        """Return X·f for `fields`, (some, local unknowns), as (some, local sites·depth)."""
        shape = len(fields), self.depth

        def products(sites: Ints) -> Floats:
            images = self.team.sum(self.rows(sites) @ fields.T)
            return np.asarray(images.reshape(len(sites), *shape[::-1]).mT)

        images = self._per_site(products, shape).swapaxes(0, 1)
        return images.reshape(len(fields), len(self.share) * self.depth)

    def transposed_times(self, values: Floats) -> Floats:
        """Return Xᵀ·v for `values`, (some, local sites·depth), as (some, local unknowns)."""
        values, total = self.team.join(values.T).T, np.zeros((len(values), len(self.unknowns)))
        for sites in self._batches():
            total += values[:, readings_of(sites, self.depth)] @ self.rows(sites)
        return total

    def squared(self, weights: Floats) -> "CovarianceOperator":
        """Return X·diag(`weights`)·Xᵀ, given the weights of the local unknowns."""
        return Squared(self, weights)

    def squared_diagonal(self, weights: Floats) -> Floats:
        """Return each local site's block of X·diag(`weights`)·Xᵀ, (local sites, depth, depth)."""

        def own_blocks(sites: Ints) -> Floats:
            rows = self.rows(sites).reshape(len(sites), self.depth, len(weights))
            return np.asarray(self.team.sum((rows * weights) @ rows.mT))

        return self._per_site(own_blocks, (self.depth, self.depth))

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """Return what `sites` read of `fields`, (some, local unknowns), as (some, readings)."""
        raise NotImplementedError("a cross-covariance alone does not determine the readings")

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        """Draw `count` fields of mean 0, and the noise-free readings of `sites` in each."""
        raise NotImplementedError("a cross-covariance alone does not determine the field")

    def times_cost(self, fields: int) -> float:
        """Estimate the cost of `times` for this many fields. By default the matrix is dense."""
        return self.count * self.depth * self.size * (2.0 * fields + 8)

    def row_cost(self) -> float:
        """Estimate the cost of the rows of one site."""
        if self.entry_cost is None:
            return self.times_cost(self.depth)
        return self.depth * self.size * self.entry_cost

    def squared_diagonal_cost(self) -> float:
        """Estimate the cost of `squared_diagonal`."""
        return self.count * self.row_cost() if self.entry_cost is None else self.times_cost(1)

    def _batches(self) -> Iterator[Ints]:
        """Yield all sites, in batches whose rows take about a million numbers."""
        return map(numbers_of, blocks(self.count, self.size * self.depth // 16, least=16))

    def _per_site(self, compute: Callable[[Ints], Floats], shape: tuple[int, int]) -> Floats:
        """Compute an array of `shape` for every site, on all ranks, and keep the local ones."""
        result = np.empty((len(self.share), *shape))
        for sites in self._batches():
            places, local = locate(self.share, sites)
            result[local] = compute(sites)[places]
        return result


class CovarianceOperator(CrossCovariance):
    """A symmetric positive semidefinite matrix C over `count` sites with `depth` unknowns each.

    A subclass defines `times` or `columns`.

    Attributes:
        flat: This rank's unknowns that have an infinite variance, where others have a finite one.
            The matrix has zeros for them, and they enter through `subspace`.
        max_factored: The largest size for which the default `log_determinant` forms the matrix.
        estimated: Whether `variance` is only an estimate. No bound may then rest on it.
    """

    flat: Ints = np.zeros(0, int)
    max_factored: float = MAX_FACTORED
    estimated = False

    def __init__(self, team: Team, count: int, depth: int = 1) -> None:
        kind = type(self)
        if kind.times is CovarianceOperator.times and kind.columns is CovarianceOperator.columns:
            raise TypeError(f"{kind.__name__} must define `times` or `columns`")
        super().__init__(team, count, depth, count * depth)
        self.unknowns = range(self.share.start * depth, self.share.stop * depth)

    def columns(self, sites: Ints) -> Floats:
        """Return the columns of `sites` as rows, (len(sites)·depth, local sites·depth)."""
        return super().columns_at(readings_of(sites, self.depth))

    def block(self, sites: Ints) -> Floats:
        """Return to every rank the square block of `sites`, (len(sites)·depth,) * 2."""
        depth, numbers = self.depth, readings_of(sites, self.depth)
        places, local = locate(self.unknowns, numbers)
        block = np.zeros((len(numbers), len(numbers)))
        for part in blocks(len(sites), self.size * depth // 32, least=self.team.size):
            rows = slice(part.start * depth, part.stop * depth)
            block[rows, places] = self.columns(sites[part])[:, local]
        block = self.team.sum(block)
        return (block + block.T) / 2

    def diagonal(self) -> Floats:
        """Return each local site's own block, (local sites, depth, depth)."""

        def own_blocks(sites: Ints) -> Floats:
            return np.einsum("iaib->iab", self.block(sites).reshape((len(sites), self.depth) * 2))

        return self._per_site(own_blocks, (self.depth, self.depth))

    def variance(self, numbers: Ints | None = None) -> Floats:
        """Return the variances of all local unknowns, or of those with these global `numbers`.

        Only the first call is collective.
        """
        if numbers is None:
            return self._variances.copy()
        return self._variances[numbers - self.unknowns.start]

    @cached_property
    def largest(self) -> float:
        """An upper bound on the eigenvalues; by default the trace. The first use is collective."""
        return float(self.team.sum(self._variances.sum()))

    def trace_with(self, matrix: Any) -> float | None:
        """Return tr(M·C) for a symmetric CSR `matrix` M, if that is exact and cheap; else None."""
        if self.entry_cost is None or self.depth > 1:
            return None
        total = 0.0
        for part in blocks(self.size, 1 << 30, least=64):
            entries = matrix[part].tocoo()
            near = np.union1d(entries.col, numbers_of(part))
            places = np.searchsorted(near, [entries.row + part.start, entries.col])
            total += float(self.block(near)[*places] @ entries.data)
        return total

    def round_off(self) -> float:
        """Return a bound on the error of a product with a unit vector, as a share of the trace."""
        return 1e-13

    def log_determinant(self, trend: Floats | None = None) -> float | None:
        """Return log det C + log det TᵀC⁻¹T, or None where C is too large or nearly singular.

        `trend` is this rank's rows of T, (local unknowns, any). Without a trend, a singular C whose
        numerical rank is unambiguous gives the sum of the logarithms of its positive eigenvalues.
        """
        if self.size > self.max_factored:
            return None
        whole, terms = self.block(np.arange(self.count)), self._whole_trend(trend)
        return self.team.on_root(lambda: log_determinant(whole, terms))

    def draw(self, count: int, seed: int) -> Floats:
        """Return `count` samples of mean 0, (count, local unknowns), the same on any team."""
        whole = self.block(np.arange(self.count))
        root = self.team.on_root(lambda: symmetric_root(whole))
        white = normal_rows(range(root.shape[1]), count, seed)
        return np.asarray(root[self.unknowns.start : self.unknowns.stop] @ white).T

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """Split the field into what `width` orthonormal directions observe, and the rest."""
        rows = basis(numbers_of(self.unknowns))
        images = self.times(rows.T).T
        return subspace_from_products(self.team, self.unknowns, rows, images, self.log_determinant)

    def column_cost(self) -> float:
        """Estimate the cost of the columns of one site."""
        return self.row_cost()

    def block_cost(self, sites: int) -> float:
        """Estimate the cost of the block of this many sites."""
        if self.entry_cost is None:
            return sites * self.column_cost()
        return (sites * self.depth) ** 2 * self.entry_cost

    # C is the cross-covariance of the field with itself, and its own transpose.

    def rows(self, sites: Ints) -> Floats:
        """See `CrossCovariance.rows`."""
        return self.columns(sites)

    def columns_at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.columns_at`."""
        return self.columns(numbers) if self.depth == 1 else super().columns_at(numbers)

    def transposed_times(self, values: Floats) -> Floats:
        """See `CrossCovariance.transposed_times`."""
        return self.times(values)

    def read(self, sites: Ints, fields: Floats) -> Floats:
        """See `CrossCovariance.read`."""
        numbers = readings_of(sites, self.depth)
        return gather(self.team, self.unknowns, numbers, fields.T.__getitem__).T

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        """See `CrossCovariance.sample`."""
        fields = self.draw(count, seed)
        return fields, self.read(sites, fields)

    @cached_property
    def _variances(self) -> Floats:
        return np.diagonal(self.diagonal(), axis1=1, axis2=2).flatten()

    def _whole_trend(self, trend: Floats | None) -> Floats:
        return np.zeros((self.size, 0)) if trend is None else self.team.join(trend)


class Squared(CovarianceOperator):
    """The matrix X·diag(`weights`)·Xᵀ for a cross-covariance X.

    A column takes one product with X, and a block takes a sum over the field's unknowns.
    """

    def __init__(self, cross: CrossCovariance, weights: Floats) -> None:
        super().__init__(cross.team, cross.count, cross.depth)
        self.cross, self.weights = cross, weights
        self.nonzero_weights = float(self.team.sum(np.count_nonzero(weights)))

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`. It is cached, since it costs a pass over all of X."""
        return self._diagonal.copy()

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        rows = self.cross.rows(sites)
        rows *= self.weights
        return self.cross.times(rows)

    def block(self, sites: Ints) -> Floats:
        """Sum over tiles of the field, unless the sites' whole columns are cheaper."""
        if self._tiles_cost(len(sites)) > len(sites) * self.column_cost():
            return super().block(sites)
        read, width = self.cross.reader(sites), len(sites) * self.depth
        block = np.zeros((width, width))
        for part in blocks(len(self.weights), width, least=min(4 * width, 2048)):
            weights = self.weights[part]
            if weights.any():
                tile = read(part) if weights.all() else read(part)[:, weights > 0]
                tile *= np.sqrt(weights[weights > 0])
                block += tile @ tile.T
        return np.asarray(self.team.sum(block))

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return self.cross.row_cost() + self.cross.times_cost(self.depth)

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return min(self._tiles_cost(sites), sites * self.column_cost())

    @cached_property
    def _diagonal(self) -> Floats:
        return self.cross.squared_diagonal(self.weights)

    def _tiles_cost(self, sites: int) -> float:
        return sites * self.cross.row_cost() + self.nonzero_weights * (sites * self.depth) ** 2
