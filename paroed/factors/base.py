"""The interface of a factor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr


class Factor(ABC):
    """Rows A_k, (depth, rank), for each of the `count` sites that this rank holds.

    Vectors over sites are local, (count,). Small matrices are the same on all ranks.
    """

    team: Team
    count: int
    depth: int
    rank: int

    @property
    @abstractmethod
    def cost(self) -> float:
        """A rough count of the floating-point operations a site in `scores`."""

    @property
    def overhead(self) -> float:
        """The same for what `scores` does once, however few the sites."""
        return 0.0

    @property
    def nodes(self) -> tuple[int, ...] | None:
        """The Chebyshev nodes on each axis, if the rows are polynomials in the site's position."""
        return None

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Floats, Callable[[Floats], Factor]]:
        """Return the rows at any `sizes` nodes an axis, given `nodes`, and an interpolation.

        That maps columns of values at those nodes, quadratic in the rows, to a factor of depth 1.
        """
        raise NotImplementedError

    def snapped(self, sites: Ints, side: int) -> Factor:
        """Give every rank all ranks' local `sites`, each moved to the middle of its cell.

        This needs `nodes`. Their box is cut into `side` cells an axis. The result belongs to the
        team's `leader`.
        """
        raise NotImplementedError

    def trimmed(self, roots: Sequence[Floats], error: float) -> Factor:
        """Return a cheaper factor, if any, whose rows times each root have this relative error."""
        return self

    @abstractmethod
    def rows(self, sites: Ints) -> Floats:
        """Return the rows of local `sites`, (len(sites), depth, rank)."""

    @abstractmethod
    def information(self, weights: Floats | Bools) -> Floats:
        """Return Σ w_k A_kᵀA_k over all ranks, (rank, rank), for weights of 0 or more."""

    @abstractmethod
    def scores(self, root: Floats) -> Floats:
        """Return ‖A_k·root‖² for each local site, given `root`, (rank, any)."""

    @abstractmethod
    def times(self, vector: Floats) -> Floats:
        """Return A·vector, (count,), for a factor of depth 1."""

    @abstractmethod
    def transposed_times(self, values: Floats) -> Floats:
        """Return Aᵀ·values over all ranks, (rank,), for a factor of depth 1."""

    @abstractmethod
    def transformed(self, matrix: Floats) -> Factor:
        """Return the factor with rows A_k·matrix, given `matrix`, (rank, new rank)."""

    @abstractmethod
    def remade(self, change: Callable[[Floats], Floats]) -> Factor:
        """Return the factor after a linear `change` of each site's rows, computed once for all."""

    def row_blocks(self, sites: Ints) -> Iterator[Floats]:
        """Yield the rows of local `sites` in tall blocks, each (some, rank)."""
        least = -(-4 * self.rank // self.depth)
        for part in blocks(len(sites), self.depth * self.rank, least):
            yield self.rows(sites[part]).reshape(-1, self.rank)

    def triangle(self, sites: Ints) -> Floats:
        """Return R with RᵀR = Σ A_kᵀA_k over all ranks' `sites`, never squaring the rows."""
        return tall_qr(self.team, self.row_blocks(sites), self.rank)
