"""Covariances of low rank, with or without a diagonal."""

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.factors import Factor, RowFactor
from paroed.operators.base import MAX_STORED, TOUCH, CovarianceOperator, Reader
from paroed.operators.indexing import flat, gather, locate, readings_of
from paroed.parallel import Team


class Gram(CovarianceOperator):
    """The matrix A·`middle`·Aᵀ, for the rows A of a factor over `count` sites.

    `middle` is a number or a (rank, rank) matrix.

    Attributes:
        stored: This rank's rows of A, if they are few enough to keep.
    """

    def __init__(self, factor: Factor, count: int, middle: Floats | float = 1.0) -> None:
        super().__init__(factor.team, count, factor.depth)
        self.factor, self.middle = factor, middle
        small = count * factor.depth * factor.rank <= MAX_STORED * self.team.size
        self.stored = factor.rows(np.arange(factor.count)) if small and factor.count else None

    @classmethod
    def of(cls, team: Team, count: int, rows: Floats, middle: Floats | float = 1.0) -> "Gram":
        """Return the matrix for this rank's `rows`, (local sites, depth, rank)."""
        gram = cls(RowFactor(team, rows[:0]), count, middle)
        gram.factor, gram.stored = RowFactor(team, rows), rows
        return gram

    def _local_rows(self, local: Ints) -> Floats:
        """Return the rows of `local` sites, (some, depth, rank)."""
        if len(local) == 0:
            return np.zeros((0, self.factor.depth, self.factor.rank))
        return self.factor.rows(local) if self.stored is None else self.stored[local]

    def picked(self, sites: Ints) -> Floats:
        """Return to all ranks A's rows at `sites`, (len(sites)·depth, rank)."""
        return flat(gather(self.team, self.share, sites, self._local_rows))

    def images(self, vectors: Floats) -> Floats:
        """Return A·v for each of `vectors`, (some, rank), as (some, local sites·depth)."""
        factor, depth = self.factor, self.factor.depth
        if self.stored is not None:
            return vectors @ flat(self.stored).T
        images = np.empty((len(vectors), factor.count * depth))
        if depth == 1 and not isinstance(factor, RowFactor) and factor.count:
            for vector, image in zip(vectors, images, strict=True):
                image[:] = factor.times(vector)
            return images
        turned = factor.transformed(np.ascontiguousarray(vectors.T))
        for part in blocks(factor.count if len(vectors) else 0, depth * factor.rank, least=256):
            rows = flat(turned.rows(numbers_of(part)))
            images[:, part.start * depth : part.stop * depth] = rows.T
        return images

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        factor = self.factor
        streamed = self.stored is None and factor.depth == 1 and factor.count
        if streamed and isinstance(self.middle, float):
            return self.middle * factor.scores(np.eye(factor.rank))[:, None, None]
        diagonal = np.empty((factor.count, factor.depth, factor.depth))
        for part in blocks(factor.count, factor.depth * factor.rank, least=256):
            rows = self._local_rows(numbers_of(part))
            diagonal[part] = self._times_middle(flat(rows)).reshape(rows.shape) @ rows.mT
        return diagonal

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self.images(self._times_middle(self.picked(sites)))

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        rows = self.picked(sites)
        return self._times_middle(rows) @ rows.T

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        depth = self.factor.depth
        return self.count * depth * ((6.0 + 2 * depth) * self.factor.rank + TOUCH * depth)

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return (sites * self.factor.depth) ** 2 * (self.factor.rank + TOUCH)

    def _times_middle(self, rows: Floats) -> Floats:
        if isinstance(self.middle, float):
            return rows if self.middle == 1 else rows * self.middle
        return rows @ self.middle


class LowRankPlusDiagonal(CovarianceOperator):
    """H·Hᵀ + diag(`own`), from local `rows` of H, (sites, depth, any), and `own`, (readings,)."""

    def __init__(self, team: Team, count: int, rows: Floats, own: Floats) -> None:
        super().__init__(team, count, rows.shape[1])
        self.gram, self.root, self.own = Gram.of(team, count, rows), flat(rows), own
        self.shaped, self.entry_cost = rows, TOUCH + 2.0 * rows.shape[2]

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self.gram.diagonal() + self._diagonal_blocks(self.own)

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self.reader(sites)(slice(0, len(self.unknowns)))

    def reader(self, sites: Ints) -> Reader:
        """See `CrossCovariance.reader`."""
        picked = self.gram.picked(sites)
        places, local = locate(self.unknowns, readings_of(sites, self.depth))

        def read(part: slice) -> Floats:
            tile = picked @ self.root[part].T
            inside, at = locate(range(part.start, part.stop), local)
            tile[places[inside], at] += self.own[local[inside]]
            return tile

        return read

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        numbers = readings_of(sites, self.depth)
        own = gather(self.team, self.unknowns, numbers, self.own.__getitem__)
        return self.gram.block(sites) + own * np.equal.outer(numbers, numbers)

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return np.asarray(self.team.sum(fields @ self.root) @ self.root.T + fields * self.own)

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        middle = self.team.sum((self.root.T * weights) @ self.root)
        mixed = self.gram.diagonal() * (self.own * weights).reshape(-1, 1, self.depth)
        low_rank = Gram.of(self.team, self.count, self.shaped, middle).diagonal()
        return low_rank + mixed + mixed.mT + self._diagonal_blocks(self.own**2 * weights)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return self.root.shape[1] * self.size * (4.0 * fields + 16)

    def squared_diagonal_cost(self) -> float:
        """See `CrossCovariance.squared_diagonal_cost`."""
        return self.times_cost(self.root.shape[1])

    def log_determinant(self, trend: Floats | None = None) -> float | None:
        """See `CovarianceOperator.log_determinant`."""
        if trend is not None and trend.shape[1]:
            return super().log_determinant(trend)
        varied = self.own > 0
        if self.team.any(self.root[~varied].any()):
            sizes = np.linalg.eigvalsh(self.team.sum(self.root.T @ self.root))
            return self.team.broadcast(float(np.log(sizes[sizes > 1e-14 * sizes[-1]]).sum()))
        rows = self.root[varied] / np.sqrt(self.own[varied, None])
        inner = np.eye(rows.shape[1]) + self.team.sum(rows.T @ rows)
        return float(self.team.sum(np.log(self.own[varied]).sum()) + np.linalg.slogdet(inner)[1])

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`."""
        shared = self.root @ normal_rows(range(self.root.shape[1]), count, 2 * seed)
        own = np.sqrt(self.own)[:, None] * normal_rows(self.unknowns, count, 2 * seed + 1)
        return np.asarray(shared + own).T

    def _diagonal_blocks(self, values: Floats) -> Floats:
        return values.reshape(-1, 1, self.depth) * np.eye(self.depth)
