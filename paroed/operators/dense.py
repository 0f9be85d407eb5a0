"""Covariances that are stored as dense matrices."""

import numpy as np

from paroed.arrays import Floats, Ints, blocks
from paroed.operators.base import CovarianceOperator, CrossCovariance, Reader
from paroed.operators.indexing import flat, gather
from paroed.parallel import Team


class DenseRows(CrossCovariance):
    """A matrix of which this rank holds its sites' rows, `own`, (local sites, depth, size)."""

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        CrossCovariance.__init__(self, team, count, *own.shape[1:])
        self.own = own

    def reader(self, sites: Ints) -> Reader:
        """See `CrossCovariance.reader`."""
        rows = flat(gather(self.team, self.share, sites, self.own.__getitem__))
        rows = rows[:, self.unknowns.start : self.unknowns.stop]
        return lambda part: rows[:, part].copy()

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self.team.join(fields.T).T @ flat(self.own).T

    def squares(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squares`."""
        weights, result = self.team.join(weights), np.empty((len(self.own), *[self.depth] * 2))
        for part in blocks(len(self.own), self.depth * self.size):
            result[part] = (self.own[part] * weights) @ self.own[part].mT
        return result

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return self.count * self.depth * self.size * (2.0 * fields + 8)

    def at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.at`."""
        return flat(self.own[:, :, numbers]).T.copy()


class DenseCovariance(DenseRows, CovarianceOperator):
    """A covariance of which this rank holds the rows `own`, (local unknowns, all)."""

    def __init__(self, team: Team, own: Floats) -> None:
        super().__init__(team, own.shape[1], own[:, None, :])

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self.rows(sites) if self.team.size == 1 else self.at(sites)

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return np.diagonal(self.own[:, 0], self.share.start).copy()[:, None, None]

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        own = self.own[:, 0]
        return gather(self.team, self.share, sites, lambda local: own[np.ix_(local, sites)])
