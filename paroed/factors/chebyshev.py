"""A factor whose rows are polynomials in the site's position."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from paroed.arrays import Bools, Floats, Ints, image
from paroed.factors.base import Factor
from paroed.factors.polynomials.basis import (
    along_axes,
    analysis,
    nodes,
    square_norm,
    table,
    weighted_gram,
)
from paroed.factors.polynomials.lattice import SnappedMesh
from paroed.factors.polynomials.mesh import Mesh
from paroed.parallel import Team

SHARED = 4e7
"""Above this many operations, the ranks divide a Gram matrix, at the cost of one more message."""


class ChebyshevFactor(Factor):
    """Rows with Chebyshev coefficients `core`, (∏ sizes, depth, rank), at the points of `mesh`.

    A product of two rows is a polynomial of twice the degree. So the information depends on the
    weights only through their Chebyshev moments, and the ranks exchange nothing else. Likewise the
    scores of all sites are the values of one polynomial.
    """

    def __init__(self, team: Team, mesh: Mesh, sizes: Sequence[int], core: Floats) -> None:
        self.team, self.mesh, self.sizes = team, mesh, tuple(sizes)
        self.core = np.ascontiguousarray(core)
        self.count = mesh.count
        _, self.depth, self.rank = core.shape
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

    @property
    def nodes(self) -> tuple[int, ...]:
        """See `Factor.nodes`."""
        return self.sizes

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Floats, Callable[[Floats], Factor]]:
        """See `Factor.at_nodes`."""

        def interpolate(columns: Floats) -> Factor:
            core = along_axes([analysis(size) for size in sizes], columns)[:, None]
            return ChebyshevFactor(self.team, self.mesh, sizes, core)

        tables = [table(nodes(new), old).T for new, old in zip(sizes, self.sizes, strict=True)]
        return along_axes(tables, self.core), interpolate

    def snapped(self, sites: Ints, side: int) -> Factor:
        """See `Factor.snapped`."""
        mesh = SnappedMesh(self.team.join(self.mesh.points(sites)), side)
        return ChebyshevFactor(self.team.leader, mesh, self.sizes, self.core)

    def trimmed(self, roots: Sequence[Floats], error: float) -> Factor:
        """See `Factor.trimmed`."""
        sizes = [1] * len(self.sizes)
        for root in roots:
            energy = np.square(image(self.core, root)).sum(axis=(1, 2)).reshape(self.sizes)
            for axis, size in enumerate(self.sizes):
                tails = np.cumsum(np.moveaxis(energy, axis, 0).reshape(size, -1).sum(axis=1)[::-1])
                sizes[axis] = max(sizes[axis], int(np.count_nonzero(tails > error**2 * tails[-1])))
        sizes = self.team.broadcast(sizes)
        core = self.core.reshape(*self.sizes, -1)[tuple(slice(size) for size in sizes)]
        return ChebyshevFactor(self.team, self.mesh, sizes, core.reshape(-1, self.depth, self.rank))

    def rows(self, sites: Ints) -> Floats:
        """See `Factor.rows`."""
        rows = self.mesh.rows(sites, self.core.reshape(*self.sizes, -1))
        return rows.reshape(len(sites), self.depth, self.rank)

    def information(self, weights: Floats | Bools) -> Floats:
        """See `Factor.information`."""
        team = self.team
        moments = team.sum(self.mesh.moments(weights, self._doubled))
        if not moments.any():
            return np.zeros((self.rank,) * 2)
        gram = partial(weighted_gram, self.core, moments)
        return np.asarray(gram() if self.overhead < SHARED else team.divided(gram))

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
