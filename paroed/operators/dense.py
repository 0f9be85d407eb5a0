"""Covariances that are stored as dense matrices, split across ranks by rows."""

import math
from typing import Self

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of, upper_factor
from paroed.operators.base import TOUCH, CovarianceOperator, CrossCovariance
from paroed.operators.decompositions import spectral_root
from paroed.operators.indexing import flat, gather
from paroed.operators.subspace import Basis, PriorSubspace, split_root
from paroed.parallel import Team


class DenseRows(CrossCovariance):
    """A matrix of which this rank holds its sites' rows, `own`, (local sites, depth, size)."""

    entry_cost = TOUCH

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        CrossCovariance.__init__(self, team, count, *own.shape[1:])
        self.own = own

    def rows(self, sites: Ints) -> Floats:
        """See `CrossCovariance.rows`."""
        rows = flat(gather(self.team, self.share, sites, self.own.__getitem__))
        return np.ascontiguousarray(rows[:, self.unknowns.start : self.unknowns.stop])

    def columns_at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.columns_at`."""
        return flat(self.own[:, :, numbers]).T.copy()

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self.team.join(fields.T).T @ flat(self.own).T

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        weights, result = self.team.join(weights), np.empty((len(self.own), *[self.depth] * 2))
        for part in blocks(len(self.own), self.depth * self.size):
            result[part] = (self.own[part] * weights) @ self.own[part].mT
        return result


class DenseCovariance(DenseRows, CovarianceOperator):
    """A covariance C of which this rank holds the rows `own`, (local unknowns, all unknowns).

    `root` holds the same rows of a matrix R with C = R·Rᵀ, which is triangular if it is square. If
    it is None, it is computed on first use.
    """

    max_factored = math.inf  # the matrix is formed already

    def __init__(self, team: Team, own: Floats, root: Floats | None = None) -> None:
        super().__init__(team, own.shape[1], own[:, None, :])
        self.root = root

    @classmethod
    def split(cls, team: Team, whole: Floats, root: Floats | None = None) -> Self:
        """Keep this rank's rows of a `whole` matrix and of its `root`."""
        if team.size == 1:
            return cls(team, whole, root)
        own = numbers_of(team.share(len(whole)))
        return cls(team, whole[own], None if root is None else root[own])

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self.rows(sites) if self.team.size == 1 else self.columns_at(sites)

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        own = self.own[:, 0]
        return gather(self.team, self.share, sites, lambda local: own[np.ix_(local, sites)])

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return np.diagonal(self.own[:, 0], self.share.start).copy()[:, None, None]

    def draw(self, count: int, seed: int) -> Floats:
        """See `CovarianceOperator.draw`."""
        root = self._own_root()
        return (root @ normal_rows(range(root.shape[1]), count, seed)).T

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """See `CovarianceOperator.subspace`."""
        team, root, rows = self.team, self._own_root(), basis(numbers_of(self.share))
        rank, image = root.shape[1], team.sum(root.T @ rows)
        norms = None if rank == self.size else np.sqrt(team.sum(self.variance() @ rows**2))

        def split() -> tuple[Floats, Floats, Floats]:
            if rank < self.size and rank <= width:  # few enough directions to keep them all
                return np.eye(rank), image.T, np.zeros(image.T.shape)
            return split_root(image, norms)

        axes, whiten, readout = team.on_root(split)

        def log_determinant() -> float:
            whole = team.join(root)
            triangle = whole if rank == self.size else upper_factor(whole)
            return team.broadcast(2 * float(np.log(np.abs(np.diag(triangle))).sum()))

        first = self.share.start
        return PriorSubspace(
            whiten,
            readout,
            lambda numbers: root[numbers - first] @ axes,
            axes.shape[1] == rank,
            log_determinant=log_determinant,
        )

    def _own_root(self) -> Floats:
        if self.root is None:
            whole = self.team.join(self.own[:, 0])
            self.root = self.team.on_root(lambda: spectral_root(whole)[0])[numbers_of(self.share)]
        return self.root
