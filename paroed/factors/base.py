"""The interface of a factor: the rows that each candidate site adds to the information."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.parallel import Team
from paroed.parallel.qr import tall_qr


class Factor(ABC):
    """The rows A_k, (depth, rank), of each of the `count` sites on this MPI rank.

    A sensor at site k adds A_kᵀA_k to the information matrix. Vectors over sites are local,
    (count,). Matrices of size `rank` are the same on all MPI ranks.

    Attributes:
        team: The MPI ranks that share the sites.
        count: The number of local sites.
        depth: The number of rows for each site.
        rank: The number of columns, which is the dimension of the reduced unknowns.
    """

    team: Team
    count: int
    depth: int
    rank: int

    @property
    @abstractmethod
    def cost(self) -> float:
        """The approximate number of floating-point operations for each site in `scores`."""

    @property
    def overhead(self) -> float:
        """The approximate operations in `scores` that do not depend on the number of sites."""
        return 0.0

    @property
    def nodes(self) -> tuple[int, ...] | None:
        """The number of Chebyshev nodes on each axis, if the rows are polynomials in position."""
        return None

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Floats, Callable[[Floats], Factor]]:
        """Return the rows at `sizes` Chebyshev nodes on each axis, and an interpolating function.

        The function takes columns of values at those nodes, which must be quadratic in the rows,
        and returns their values at the sites as a factor of depth 1. Only a factor with `nodes` has
        this method.
        """
        raise NotImplementedError

    def snapped(self, sites: Ints, side: int) -> Factor:
        """Gather each rank's local `sites`, and move each site to the middle of its cell.

        The box of the `nodes` is cut into `side` cells on each axis, so only a factor with nodes
        has this method. Every rank gets the result, whose team is this team's `leader`.
        """
        raise NotImplementedError

    def trimmed(self, roots: Sequence[Floats], error: float) -> Factor:
        """Return a factor of lower polynomial degree if one is accurate enough, or else this one.

        Its rows times each of the `roots` have at most the relative `error`.
        """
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
        """Return a factor that stores the result of a linear `change` to each site's rows.

        Unlike `transformed`, this always applies the change now, and not again in each product.
        """

    def row_blocks(self, sites: Ints) -> Iterator[Floats]:
        """Yield the rows of local `sites` in tall blocks, each (some, rank)."""
        least = -(-4 * self.rank // self.depth)
        for part in blocks(len(sites), self.depth * self.rank, least):
            yield self.rows(sites[part]).reshape(-1, self.rank)

    def triangle(self, sites: Ints) -> Floats:
        """Return R with RᵀR = Σ A_kᵀA_k over all ranks' `sites`, by QR, never forming the sum."""
        return tall_qr(self.team, self.row_blocks(sites), self.rank)
