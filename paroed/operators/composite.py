"""Operators made of other operators: sums, rescalings and Kronecker products."""

from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.operators.base import CovarianceOperator
from paroed.operators.indexing import gather


class Sum(CovarianceOperator):
    """The sum of operators of one shape. The sum must be semidefinite, but its terms need not."""

    def __init__(self, *terms: CovarianceOperator) -> None:
        super().__init__(terms[0].team, terms[0].count, terms[0].depth)
        self.terms = terms

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return self._add(lambda term: term.times(fields))

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self._add(lambda term: term.diagonal())

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return self._add(lambda term: term.columns(sites))

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return self._add(lambda term: term.block(sites))

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return sum(term.column_cost() for term in self.terms)

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return sum(term.block_cost(sites) for term in self.terms)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return sum(term.times_cost(fields) for term in self.terms)

    def _add(self, part: Callable[[CovarianceOperator], Floats]) -> Floats:
        total = part(self.terms[0])  # every operator returns a new array
        for term in self.terms[1:]:
            total += part(term)
        return total


class Scaled(CovarianceOperator):
    """`base` with each site's readings multiplied by its `scale`: one number, or (local sites,)."""

    def __init__(self, base: CovarianceOperator, scale: Floats | float) -> None:
        super().__init__(base.team, base.count, base.depth)
        self.base, self.scale = base, scale

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        scales = self.scale if isinstance(self.scale, float) else np.repeat(self.scale, self.depth)
        return self.base.times(fields * scales) * scales

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self.base.diagonal() * np.square(self.scale).reshape(-1, 1, 1)

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        columns = self.base.columns(sites)
        if isinstance(self.scale, float):
            columns *= self.scale**2
        else:
            columns *= self.scales(sites)[:, None]
            columns *= np.repeat(self.scale, self.depth)
        return columns

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        scales = self.scales(sites)
        return self.base.block(sites) * np.outer(scales, scales)

    def scales(self, sites: Ints) -> Floats:
        """Return to all ranks the scale of each reading of `sites`."""
        if isinstance(scale := self.scale, float):
            return np.full(len(sites) * self.depth, scale)
        return np.repeat(gather(self.team, self.share, sites, scale.__getitem__), self.depth)

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return self.base.column_cost()

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return self.base.block_cost(sites)

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`."""
        return self.base.times_cost(fields)


class Kronecker(CovarianceOperator):
    """`base` ⊗ I: each of a site's `depth` readings has the covariance `base`, independently."""

    def __init__(self, base: CovarianceOperator, depth: int) -> None:
        super().__init__(base.team, base.count, depth)
        self.base, self.unit = base, np.eye(depth)

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self.base.diagonal() * self.unit

    def columns(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.columns`."""
        return np.kron(self.base.columns(sites), self.unit)

    def block(self, sites: Ints) -> Floats:
        """See `CovarianceOperator.block`."""
        return np.kron(self.base.block(sites), self.unit)

    def column_cost(self) -> float:
        """See `CovarianceOperator.column_cost`."""
        return self.base.column_cost() * self.unit.size

    def block_cost(self, sites: int) -> float:
        """See `CovarianceOperator.block_cost`."""
        return self.base.block_cost(sites) * self.unit.size
