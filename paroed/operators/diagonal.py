"""Diagonal and block-diagonal covariances."""

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.operators.base import TOUCH, SiteMatrix
from paroed.operators.indexing import locate
from paroed.parallel import Team


class BlockDiagonal(SiteMatrix):
    """The same `own` block, (depth, depth), at each of `count` sites, and 0 between sites."""

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        self.share, self.own = team.share(count), own

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return np.tile(self.own, (len(self.share), 1, 1))

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        depth, (places, local) = len(self.own), locate(self.share, sites)
        columns = np.zeros((len(sites), depth, len(self.share), depth))
        columns[places, :, local, :] = self.own
        return columns.reshape(len(sites) * depth, len(self.share) * depth)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`. A site that comes twice is two independent ones."""
        return np.kron(np.eye(len(sites)), self.own)

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return 0.0

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return TOUCH * (sites * len(self.own)) ** 2
