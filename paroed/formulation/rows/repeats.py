"""A factor over the copies of its sites, for designs that may repeat a site."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints import Constraints
from paroed.factors import Factor


class RepeatedFactor(Factor):
    """The rows of `base`, once for each copy of a site. Passes visit each site only once."""

    def __init__(self, base: Factor, constraints: Constraints) -> None:
        self.base, self.constraints, self.copies = base, constraints, constraints.copies
        self.team, self.count = constraints.team, constraints.count
        self.depth, self.rank = base.depth, base.rank

    @property
    def cost(self) -> float:
        """See `Factor.cost`."""
        return self.base.cost

    @property
    def overhead(self) -> float:
        """See `Factor.overhead`."""
        return self.base.overhead

    @property
    def nodes(self) -> tuple[int, ...] | None:
        """See `Factor.nodes`."""
        return self.base.nodes

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Floats, Callable[[Floats], Factor]]:
        """See `Factor.at_nodes`."""
        rows, spread = self.base.at_nodes(sizes)
        return rows, lambda columns: RepeatedFactor(spread(columns), self.constraints)

    def snapped(self, sites: Ints, side: int) -> Factor:
        """See `Factor.snapped`."""
        return self.base.snapped(sites // self.copies, side)

    def trimmed(self, roots: Sequence[Floats], error: float) -> Factor:
        """See `Factor.trimmed`."""
        return RepeatedFactor(self.base.trimmed(roots, error), self.constraints)

    def rows(self, sites: Ints) -> Floats:
        """See `Factor.rows`."""
        return self.base.rows(sites // self.copies)

    def information(self, weights: Floats | Bools) -> Floats:
        """See `Factor.information`."""
        return self.base.information(self.constraints.per_site(np.asarray(weights, float)))

    def scores(self, root: Floats) -> Floats:
        """See `Factor.scores`."""
        return np.repeat(self.base.scores(root), self.copies)

    def times(self, vector: Floats) -> Floats:
        """See `Factor.times`."""
        return np.repeat(self.base.times(vector), self.copies)

    def transposed_times(self, values: Floats) -> Floats:
        """See `Factor.transposed_times`."""
        return self.base.transposed_times(self.constraints.per_site(values))

    def transformed(self, matrix: Floats) -> RepeatedFactor:
        """See `Factor.transformed`."""
        return RepeatedFactor(self.base.transformed(matrix), self.constraints)

    def remade(self, change: Callable[[Floats], Floats]) -> RepeatedFactor:
        """See `Factor.remade`."""
        return RepeatedFactor(self.base.remade(change), self.constraints)


def repeated_factor(factor: Factor, constraints: Constraints) -> Factor:
    """Return a `factor` of the model's sites as one of the sites that `constraints` count."""
    return factor if constraints.copies == 1 else RepeatedFactor(factor, constraints)
