"""A factor given by its rows, in memory, on disk or computed on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch

import numpy as np

from paroed.arrays import Bools, Floats, Ints, Sliceable, blocks, image, numbers_of
from paroed.factors.base import Factor
from paroed.parallel import Team, memory


class RowFactor(Factor):
    """The rows `values` (count, depth, width), times `matrix` (width, rank) if given.

    The matrix is applied to the small operands, so the values are never copied.
    """

    def __init__(self, team: Team, values: Sliceable, matrix: Floats | None = None) -> None:
        self.team, self.values, self.matrix = team, values, matrix
        self.count, self.depth, self.width = values.shape
        self.rank = self.width if matrix is None else matrix.shape[1]
        # The Gram matrix at unit weights, cached in a list so that transformed factors share it.
        self._unit_gram: list[Floats] = []

    @property
    def cost(self) -> float:
        """See `Factor.cost`."""
        return 2.0 * self.depth * self.width * (self.rank + 50)

    @property
    def overhead(self) -> float:
        """See `Factor.overhead`."""
        wide, rank = self.width, self.rank
        return 0.0 if self.matrix is None else 4.0 * wide * rank * (wide + rank)

    def rows(self, sites: Ints) -> Floats:
        """See `Factor.rows`."""
        rows: Floats = self.values[sites]
        return rows if self.matrix is None else image(rows, self.matrix)

    def information(self, weights: Floats | Bools) -> Floats:
        """See `Factor.information`."""
        first = float(weights[0]) if self.count else 0.0
        if first and all((weights[span] == first).all() for span in blocks(self.count)):
            self._unit_gram[:] = self._unit_gram or [self._gram(weights != 0)]
            total = self.team.sum(first * self._unit_gram[0])
        else:
            total = self.team.sum(self._gram(weights))
        return np.asarray(total if self.matrix is None else self.matrix.T @ total @ self.matrix)

    def scores(self, root: Floats) -> Floats:
        """See `Factor.scores`."""
        root, result = np.ascontiguousarray(self._apply_matrix(root).T), np.empty(self.count)
        for part in self._parts(self.count):
            # With the sites on the last axis, NumPy's inner loops are long even if rows are short.
            projected = root @ self.values[part].reshape(-1, self.width).T
            each = np.einsum("ij,ij->j", projected, projected)
            result[part] = each.reshape(-1, self.depth).sum(axis=1) if self.depth > 1 else each
        return result

    def times(self, vector: Floats) -> Floats:
        """See `Factor.times`."""
        return np.asarray(self.values[0 : self.count][:, 0] @ self._apply_matrix(vector))

    def transposed_times(self, values: Floats) -> Floats:
        """See `Factor.transposed_times`."""
        total = self.team.sum(values @ self.values[0 : self.count][:, 0])
        return np.asarray(total if self.matrix is None else total @ self.matrix)

    def transformed(self, matrix: Floats) -> Factor:
        """See `Factor.transformed`."""
        factor = RowFactor(self.team, self.values, self._apply_matrix(matrix))
        factor._unit_gram = self._unit_gram
        return factor

    def remade(self, change: Callable[[Floats], Floats]) -> RowFactor:
        """See `Factor.remade`.

        A site with more rows than the rank keeps only its triangular factor, which carries the
        same information.
        """
        depth, rank = min(self.depth, self.rank), self.rank
        needed = 8.0 * (self.count * depth * rank + 3 * self.depth * self.width)
        memory.require(self.team, needed, "holding the model's rows")
        values = np.empty((self.count, depth, rank))
        with self.team.together():
            for part in blocks(self.count, self.depth * rank, least=-(-256 // self.depth)):
                rows = change(self.rows(numbers_of(part)))
                values[part] = np.linalg.qr(rows, mode="r") if self.depth > rank else rows
        return RowFactor(self.team, values)

    def _gram(self, weights: Floats | Bools) -> Floats:
        """Return this rank's Σ w·valuesᵀ·values, reading only the sites that have weight."""
        total = np.zeros((self.width, self.width))
        for span in blocks(self.count):
            active = weights[span] != 0
            sites = None if active.all() else span.start + np.flatnonzero(active)
            for part in self._parts(len(active) if sites is None else len(sites)):
                dense = slice(span.start + part.start, span.start + part.stop)
                at = dense if sites is None else sites[part]
                rows = self.values[at]
                if weights.dtype != bool and (weights[at] != 1).any():
                    rows = rows * np.sqrt(weights[at])[:, None, None]
                rows = rows.reshape(-1, self.width)
                total += rows.T @ rows
        return total

    def _apply_matrix(self, operand: Floats) -> Floats:
        """Return `matrix`·operand, so that the stored values can multiply it directly."""
        return operand if self.matrix is None else self.matrix @ operand

    def _parts(self, count: int) -> Iterator[slice]:
        return blocks(count, self.depth * self.width, least=-(-4 * self.width // self.depth))


class WrittenOut(RowFactor):
    """A factor that stores the rows of `source` to make passes over the sites faster.

    Operations that need Chebyshev nodes are passed on to `source`.
    """

    def __init__(self, source: Factor) -> None:
        super().__init__(source.team, source.rows(np.arange(source.count)))
        self.source = source

    @property
    def nodes(self) -> tuple[int, ...] | None:
        """See `Factor.nodes`."""
        return self.source.nodes

    def at_nodes(self, sizes: Sequence[int]) -> tuple[Floats, Callable[[Floats], Factor]]:
        """See `Factor.at_nodes`."""
        return self.source.at_nodes(sizes)

    def snapped(self, sites: Ints, side: int) -> Factor:
        """See `Factor.snapped`."""
        return self.source.snapped(sites, side)

    def transformed(self, matrix: Floats) -> Factor:
        """See `Factor.transformed`."""
        return self.source.transformed(matrix)


@singledispatch
def subset(factor: Factor, sites: Ints, copies: Floats | None = None) -> Factor:
    """Return a factor that stores the rows of local `sites`, each standing for `copies` sites."""
    needed = 8.0 * len(sites) * (5 * factor.depth * factor.rank + 1000)
    memory.require(factor.team, needed, "the solver's working set")
    rows = factor.rows(sites)
    return RowFactor(factor.team, rows if copies is None else rows * np.sqrt(copies)[:, None, None])
