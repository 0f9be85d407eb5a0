"""A matrix that is known only by its blocks, or by its products with vectors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.parallel import Team, memory

TILE = 2048
"""The least number of columns in a block of the matrix."""


class Products(ABC):
    """A matrix F of `sites` × `depth` rows, split by site, and `unknowns` columns."""

    narrow = 64
    """With no more columns than this, the rows themselves are the factor."""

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
        """Store F if it is `evaluated` and fits in memory, so that it is no longer. Collective."""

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
    """F from a SciPy `LinearOperator`.

    An operator takes whole vectors, so the ranks deal the vectors out among them, and each keeps
    only its own rows of the results. `test` is told before the first product in each direction.
    """

    def __init__(
        self, team: Team, name: str, operator: Any, depth: int, test: Callable[[bool], None]
    ) -> None:
        rows, unknowns = operator.shape
        super().__init__(team, name, (rows // depth, depth, unknowns))
        self.operator, self.test = operator, cache(test)

    def forward(self, columns: Floats) -> Floats:
        """See `Products.forward`."""
        return self._apply("matvec", columns, self.rows)

    def backward(self, columns: Floats) -> Floats:
        """See `Products.backward`."""
        return self._apply("rmatvec", columns, self.team.share(self.unknowns))

    def _apply(self, method: str, columns: Floats, kept: range) -> Floats:
        self.test(method == "rmatvec")
        team, count = self.team, columns.shape[1]
        result = np.empty((len(kept), count))
        for first in range(0, count, team.size):
            vector = None
            owners = range(min(team.size, count - first))
            for owner in owners:
                whole = team.join(columns[:, first + owner])
                vector = whole if owner == team.rank else vector
            with team.together():
                image = None if vector is None else self._call(method, vector)
            for owner in owners:
                result[:, first + owner] = np.asarray(team.broadcast(image, owner))[kept]
        return result

    def _call(self, method: str, vector: Floats) -> Floats:
        try:
            image = getattr(self.operator, method)(vector.copy())
        except NotImplementedError:
            raise InputError(f"{self.name} needs `{method}`: it and its adjoint are used") from None
        except Exception as error:
            raise InputError(f"`{method}` of {self.name} raised {error!r}") from error
        return checks.finite(f"the result of `{method}` of {self.name}", image)


def unit_rows(size: int) -> Callable[[Ints], Floats]:
    """Return the rows of the identity as a basis."""
    return lambda numbers: (numbers[:, None] == np.arange(size)).astype(float)
