"""A factor whose rows are polynomials in the site's position."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints, image
from paroed.chebyshev.mesh import Mesh
from paroed.chebyshev.polynomials import square_norm, weighted_gram
from paroed.factors.base import Factor
from paroed.parallel import Team


class ChebyshevFactor(Factor):
    """Rows with Chebyshev coefficients `core`, (∏ sizes, depth, rank), at the points of `mesh`.

    A product of two rows is a polynomial of twice the degree. So the information depends on the
    weights only through their moments, which are all that crosses ranks, and the scores are one
    polynomial.
    """

    def __init__(self, team: Team, mesh: Mesh, sizes: Sequence[int], core: Floats) -> None:
        self.team, self.mesh, self.sizes = team, mesh, tuple(sizes)
        self.core = np.ascontiguousarray(core)
        self.count, (_, self.depth, self.rank) = mesh.count, core.shape
        self._doubled = tuple(2 * size - 1 for size in sizes)

    @property
    def cost(self) -> float:
        """See `Factor.cost`."""
        return self.mesh.cost(self._doubled)

    @property
    def overhead(self) -> float:
        """See `Factor.overhead`."""
        return (
            2.0
            * self.core.size
            * (self.rank + 6 * (self.sizes[0] + len(self.core) / self.sizes[0]))
        )

    def rows(self, sites: Ints) -> Floats:
        """See `Factor.rows`."""
        rows = self.mesh.rows(sites, self.core.reshape(*self.sizes, -1))
        return rows.reshape(len(sites), self.depth, self.rank)

    def information(self, weights: Floats | Bools) -> Floats:
        """See `Factor.information`."""
        return weighted_gram(self.core, self.team.sum(self.mesh.moments(weights, self._doubled)))

    def scores(self, root: Floats) -> Floats:
        """See `Factor.scores`."""
        return self.mesh.values(square_norm(image(self.core, root), self.sizes))

    def times(self, vector: Floats) -> Floats:
        """See `Factor.times`."""
        return self.mesh.values((self.core[:, 0] @ vector).reshape(self.sizes))

    def transposed_times(self, values: Floats) -> Floats:
        """See `Factor.transposed_times`."""
        moments = self.team.sum(self.mesh.moments(values, self.sizes))
        return np.asarray(moments.ravel() @ self.core[:, 0])

    def transformed(self, matrix: Floats) -> ChebyshevFactor:
        """See `Factor.transformed`."""
        return self.remade(lambda core: image(core, matrix))

    def remade(self, change: Callable[[Floats], Floats]) -> ChebyshevFactor:
        """See `Factor.remade`."""
        return ChebyshevFactor(self.team, self.mesh, self.sizes, change(self.core))
