"""A matrix that is known only by its blocks, or by its products with vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.factors import RowFactor
from paroed.models.simulator import Direction
from paroed.models.solves import BLOCK, Solves
from paroed.parallel import Team, memory

TILE = 2048
"""The least number of columns in a block of the matrix."""


class Products(ABC):
    """A matrix F of `sites` × `depth` rows, split by site, and `unknowns` columns."""

    narrow = 64
    """With at most this many columns, F is used as it is and is not compressed."""

    nonzeros: int | None = None
    """The number of entries that are stored on all ranks together, if F is sparse."""

    evaluated = False
    """Whether each product evaluates a function at every entry, so that storing F saves time."""

    warnings: Sequence[str] = ()
    """What was assumed in making F."""

    def __init__(self, team: Team, name: str, shape: tuple[int, int, int]) -> None:
        self.team, self.name = team, name
        self.sites, self.depth, self.unknowns = shape
        self.share = team.share(self.sites)
        self.rows = range(self.share.start * self.depth, self.share.stop * self.depth)

    @abstractmethod
    def forward(self, columns: Floats) -> Floats:
        """Return this rank's rows of F·X, given its rows of X."""

    @abstractmethod
    def backward(self, columns: Floats) -> Floats:
        """Return this rank's rows of Fᵀ·Y, given its rows of Y."""

    def keep(self) -> None:  # noqa: B027
        """Store F if it is `evaluated` and fits in memory, and clear that flag. Collective."""

    def explicit(self) -> RowFactor:
        """Return F itself as a factor."""
        rows = self.forward(unit_rows(self.unknowns)(numbers_of(self.team.share(self.unknowns))))
        return RowFactor(self.team, rows.reshape(len(self.share), self.depth, self.unknowns))


class Tiled(Products):
    """F from `tile(local sites, columns)`, which returns a dense or sparse block of it."""

    def __init__(
        self, team: Team, name: str, shape: tuple[int, int, int], tile: Callable[..., Any]
    ) -> None:
        super().__init__(team, name, shape)
        self.tile = tile
        self.narrow = min(max(self.sites * self.depth, 512), 3000)

    def forward(self, columns: Floats) -> Floats:
        """See `Products.forward`."""
        result = np.zeros((len(self.rows), columns.shape[1]))
        for owner, local, span in self._column_blocks():
            block = self.team.broadcast(columns[local], owner)
            with self.team.together():
                for rows, tile in self._tiles(span):
                    result[rows] += tile @ block
        return result

    def backward(self, columns: Floats) -> Floats:
        """See `Products.backward`."""
        result = np.empty((len(self.team.share(self.unknowns)), columns.shape[1]))
        for owner, local, span in self._column_blocks():
            block = np.zeros((span.stop - span.start, columns.shape[1]))
            with self.team.together():
                for rows, tile in self._tiles(span):
                    block += tile.T @ columns[rows]
            block = self.team.sum(block)
            if owner == self.team.rank:
                result[local] = block
        return result

    def explicit(self) -> RowFactor:
        """See `Products.explicit`."""
        count = len(self.share)
        memory.require(self.team, 8.0 * count * self.depth * self.unknowns, f"holding {self.name}")
        values = np.empty((count, self.depth, self.unknowns))
        with self.team.together():
            for part in blocks(count, self.depth * self.unknowns, least=64):
                tile = self.tile(part, slice(0, self.unknowns))
                tile = tile.toarray() if hasattr(tile, "toarray") else tile
                values[part] = tile.reshape(-1, self.depth, self.unknowns)
        return RowFactor(self.team, values)

    def _column_blocks(self) -> Iterator[tuple[int, slice, slice]]:
        for owner in range(self.team.size):
            share = self.team.share(self.unknowns, owner)
            for local in blocks(len(share), 1 << 16, least=TILE):
                yield owner, local, slice(share.start + local.start, share.start + local.stop)

    def _tiles(self, columns: slice) -> Iterator[tuple[slice, Any]]:
        for sites in blocks(len(self.share), 1 << 16, least=max(512 // self.depth, 1)):
            rows = slice(sites.start * self.depth, sites.stop * self.depth)
            yield rows, self.tile(sites, columns)


class OperatorProducts(Products):
    """F applied by calling a `LinearOperator`, for problems that are not reduced first.

    An operator takes whole vectors, so the vectors are divided among the ranks, and each rank keeps
    only its own rows of the results. These products are not cached.
    """

    def __init__(self, name: str, solves: Solves) -> None:
        (rows, unknowns), depth = solves.simulator.shape, solves.simulator.depth
        super().__init__(solves.team, name, (rows // depth, depth, unknowns))
        self.simulator, self._test = solves.simulator, cache(solves.test)

    def forward(self, columns: Floats) -> Floats:
        """See `Products.forward`."""
        return self._apply("forward", columns, self.rows)

    def backward(self, columns: Floats) -> Floats:
        """See `Products.backward`."""
        return self._apply("adjoint", columns, self.team.share(self.unknowns))

    def _apply(self, direction: Direction, columns: Floats, kept: range) -> Floats:
        self._test(direction == "adjoint")
        team, count, action = self.team, columns.shape[1], self.simulator.action(direction)
        result, width = np.empty((len(kept), count)), 1 if action.many is None else BLOCK
        parts = [slice(first, first + width) for first in range(0, count, width)]
        for first in range(0, len(parts), team.size):
            vectors, turn = None, parts[first : first + team.size]
            for owner, part in enumerate(turn):
                whole = team.join(columns[:, part])
                vectors = whole.T if owner == team.rank else vectors
            with team.together():
                images = None if vectors is None else action(vectors).T
            for owner, part in enumerate(turn):
                result[:, part] = np.asarray(team.broadcast(images, owner))[kept.start : kept.stop]
        self.simulator.made += count
        return result


def unit_rows(size: int) -> Callable[[Ints], Floats]:
    """Return a function that maps indices to those rows of the identity matrix of this `size`."""
    return lambda numbers: (numbers[:, None] == np.arange(size)).astype(float)
