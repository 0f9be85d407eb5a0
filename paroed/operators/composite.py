"""Operators made of other operators: sums, rescalings and Kronecker products."""

from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.operators.base import SiteMatrix
from paroed.operators.indexing import gather
from paroed.parallel import Team


class Sum(SiteMatrix):
    """The sum of some matrices. Only the whole need be semidefinite."""

    def __init__(self, *terms: SiteMatrix) -> None:
        self.terms = terms

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self._added(lambda term: term.diagonal())

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self._added(lambda term: term.columns(sites))

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        return self._added(lambda term: term.block(sites))

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return sum(term.column_cost() for term in self.terms)

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return sum(term.block_cost(sites) for term in self.terms)

    def _added(self, part: Callable[[SiteMatrix], Floats]) -> Floats:
        total = part(self.terms[0])  # every matrix returns a new array
        for term in self.terms[1:]:
            total += part(term)
        return total


class Scaled(SiteMatrix):
    """`base` with each site's readings multiplied by its `scale`: one number, or (local sites,)."""

    def __init__(
        self, team: Team, count: int, depth: int, base: SiteMatrix, scale: Floats | float
    ) -> None:
        self.team, self.share, self.depth = team, team.share(count), depth
        self.base, self.scale = base, scale

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self.base.diagonal() * np.square(self.scale).reshape(-1, 1, 1)

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        columns = self.base.columns(sites)
        if isinstance(self.scale, float):
            columns *= self.scale**2
        else:
            columns *= self.at(sites)[:, None]
            columns *= np.repeat(self.scale, self.depth)
        return columns

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        scales = self.at(sites)
        return self.base.block(sites) * np.outer(scales, scales)

    def at(self, sites: Ints) -> Floats:
        """Return to all ranks the scale of each reading of `sites`."""
        if isinstance(scale := self.scale, float):
            return np.full(len(sites) * self.depth, scale)
        return np.repeat(gather(self.team, self.share, sites, scale.__getitem__), self.depth)

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return self.base.column_cost()

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return self.base.block_cost(sites)


class Kronecker(SiteMatrix):
    """`base` ⊗ I: a matrix of depth 1 for each of a site's `depth` readings apart."""

    def __init__(self, base: SiteMatrix, depth: int) -> None:
        self.base, self.unit = base, np.eye(depth)

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self.base.diagonal() * self.unit

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return np.kron(self.base.columns(sites), self.unit)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        return np.kron(self.base.block(sites), self.unit)

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return self.base.column_cost() * self.unit.size

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return self.base.block_cost(sites) * self.unit.size
