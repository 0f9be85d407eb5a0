"""The interface of a covariance operator."""

from abc import ABC, abstractmethod

from paroed.arrays import Floats, Ints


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
