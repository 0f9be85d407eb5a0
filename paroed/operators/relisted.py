"""Covariances over a list of sites, in which a site may appear several times."""

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.operators.base import CovarianceOperator, CrossCovariance, Reader
from paroed.operators.indexing import readings_of


class _Listing:
    """Moves values between the sites of `base` and the list `numbers` of them. Collective."""

    def __init__(self, base: CrossCovariance, numbers: Ints) -> None:
        self.base, self.numbers, share = base, numbers, base.team.share(len(numbers))
        self.local = numbers[share.start : share.stop]

    def by_site(self, values: Floats) -> Floats:
        """Pick the local entries of the list from `values`, (local sites of base, ...)."""
        return np.asarray(self.base.team.join(values)[self.local])

    def to_list(self, values: Floats) -> Floats:
        """Map vectors over the readings of `base`, (some, local readings), to those of the list."""
        whole = self.base.team.join(values.T)
        return np.ascontiguousarray(whole[readings_of(self.local, self.base.depth)].T)

    def to_base(self, values: Floats) -> Floats:
        """Apply the transpose of `to_list`: add up the entries for each site of `base`."""
        base, depth = self.base, self.base.depth
        whole = np.zeros((base.count * depth, len(values)))
        np.add.at(whole, readings_of(self.local, depth), values.T)
        own = base.team.sum(whole)[base.share.start * depth : base.share.stop * depth]
        return np.ascontiguousarray(own.T)

    def distinct(self, sites: Ints) -> tuple[Ints, Ints]:
        """Return the distinct sites of `base` that the list's entries `sites` refer to.

        Also returns the index of each entry's readings among the readings of those distinct sites.
        """
        distinct, which = np.unique(self.numbers[sites], return_inverse=True)
        return distinct, readings_of(which, self.base.depth)


class RelistedCovariance(CovarianceOperator):
    """The rows and columns `numbers` of `base`."""

    def __init__(self, base: CovarianceOperator, numbers: Ints) -> None:
        super().__init__(base.team, len(numbers), base.depth)
        self.base, self.listing = base, _Listing(base, numbers)

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self.listing.to_list(self.base.times(self.listing.to_base(fields)))

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        distinct, which = self.listing.distinct(sites)
        return self.listing.to_list(self.base.columns(distinct)[which])

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        distinct, which = self.listing.distinct(sites)
        return self.base.block(distinct)[np.ix_(which, which)]

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self.listing.by_site(self.base.diagonal())

    def round_off(self) -> float:
        """See `CovarianceOperator.round_off`."""
        return self.base.round_off()

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return self.base.times_cost(fields)

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return self.base.column_cost()

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return self.base.block_cost(sites)


class RelistedCross(CrossCovariance):
    """The rows `numbers` of `base`."""

    def __init__(self, base: CrossCovariance, numbers: Ints) -> None:
        super().__init__(base.team, len(numbers), base.depth, base.size)
        self.base, self.listing = base, _Listing(base, numbers)
        self.unknowns, self.entry_cost = base.unknowns, base.entry_cost

    def rows(self, sites: Ints) -> Floats:
        """See `CrossCovariance.rows`."""
        distinct, which = self.listing.distinct(sites)
        return self.base.rows(distinct)[which]

    def reader(self, sites: Ints) -> Reader:
        """See `CrossCovariance.reader`."""
        distinct, which = self.listing.distinct(sites)
        read = self.base.reader(distinct)
        return lambda part: read(part)[which]

    def columns_at(self, numbers: Ints) -> Floats:
        """See `CrossCovariance.columns_at`."""
        return self.listing.to_list(self.base.columns_at(numbers))

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self.listing.to_list(self.base.times(fields))

    def transposed_times(self, values: Floats) -> Floats:
        """See `CrossCovariance.transposed_times`."""
        return self.base.transposed_times(self.listing.to_base(values))

    def squared(self, weights: Floats) -> CovarianceOperator:
        """See `CrossCovariance.squared`."""
        return RelistedCovariance(self.base.squared(weights), self.listing.numbers)

    def squared_diagonal(self, weights: Floats) -> Floats:
        """See `CrossCovariance.squared_diagonal`."""
        return self.listing.by_site(self.base.squared_diagonal(weights))

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return self.base.times_cost(fields)

    def row_cost(self) -> float:
        """See `CrossCovariance.row_cost`."""
        return self.base.row_cost()

    def squared_diagonal_cost(self) -> float:
        """See `CrossCovariance.squared_diagonal_cost`."""
        return self.base.squared_diagonal_cost()
