"""Low-rank forms of a matrix that is known only by its blocks or its products."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.errors import InputError, RankTooHigh
from paroed.factors import RowFactor
from paroed.models.base import MAX_RANK, Accuracy, LowRank
from paroed.models.tail import TailForecast
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr

TILE = 2048

TOLERABLE = 1e-3
"""The signal, against the noise, that may be left out once the rank can grow no further."""


class Products(ABC):
    """A matrix F of `sites` × `depth` rows, split by site, and `unknowns` columns."""

    narrow = 64
    """With no more columns than this, the rows themselves are the factor."""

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


class Operator(Products):
    """F from a SciPy `LinearOperator`.

    An operator takes whole vectors, so the ranks deal the vectors out among them, and each keeps
    only its own rows of the results.
    """

    def __init__(self, team: Team, name: str, operator: Any, depth: int) -> None:
        rows, unknowns = operator.shape
        super().__init__(team, name, (rows // depth, depth, unknowns))
        self.operator = operator

    def forward(self, columns: Floats) -> Floats:
        """See `Products.forward`."""
        return self._apply("matvec", columns, self.rows)

    def backward(self, columns: Floats) -> Floats:
        """See `Products.backward`."""
        return self._apply("rmatvec", columns, self.team.share(self.unknowns))

    def _apply(self, method: str, columns: Floats, kept: range) -> Floats:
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


def compress(products: Products, accuracy: Accuracy, tolerance: float) -> LowRank:
    """Return F's own rows if they are short, else a randomized range finder's projection."""
    team, unknowns, depth = products.team, products.unknowns, products.depth
    if unknowns <= (MAX_RANK if accuracy.strength == np.inf else products.narrow):
        return LowRank(products.explicit(), unit_rows(unknowns), unknowns, depth)
    basis, error = _range(products, accuracy, tolerance)
    rows = products.forward(basis).reshape(len(products.share), depth, basis.shape[1])
    first = team.share(unknowns).start
    return LowRank(RowFactor(team, rows), lambda at: basis[at - first], unknowns, depth, error)


def _range(products: Products, accuracy: Accuracy, tolerance: float) -> tuple[Floats, float]:
    """Grow an orthonormal basis of F's row space until fresh random probes find little outside."""
    team, rows = products.team, products.rows
    basis: Floats = np.zeros((len(team.share(products.unknowns)), 0))
    full = min(products.sites * products.depth, products.unknowns)
    forecast, least = TailForecast(), 48
    while True:
        rank = basis.shape[1]
        # The last, small batch only measures what is left.
        count = max(min(max(rank // 2, least), min(full, MAX_RANK) - rank + 8), 16)
        needed = 8.0 * (rank + 3 * count) * (2 * len(basis) + len(rows))
        memory.require(team, needed, f"compressing {products.name}")
        probes = products.backward(normal_rows(rows, count, seed=rank))
        square_norm = float(team.sum(np.vdot(probes, probes))) / count
        if square_norm == 0:
            return unit_rows(1)(numbers_of(team.share(products.unknowns))), 0.0
        probes -= basis @ team.sum(basis.T @ probes)
        error = float(np.sqrt(team.sum(np.vdot(probes, probes)) / count / square_norm))
        signal = accuracy.strength * square_norm
        lost = error**2 * max(signal, 1.0) if error else 0.0
        if error <= accuracy.tightened(tolerance, square_norm) or rank >= full:
            return basis, error
        if rank >= MAX_RANK and lost <= TOLERABLE:
            return basis, error
        if full > MAX_RANK:
            left = forecast.share_left(rank, team.sum(probes.T @ probes), MAX_RANK)
            if team.broadcast(rank >= MAX_RANK or lost * left > 10 * TOLERABLE):
                raise RankTooHigh(
                    f"{products.name} is not of low rank: its singular values fall too slowly for "
                    f"{MAX_RANK} directions to hold it; use a coarser field or fewer sites"
                )
            least = 256 if rank and error > 0.01 else 48  # large batches forecast sooner
        for floor in (1e-14 * np.sqrt(square_norm * count), 0.5):  # twice is enough
            probes = _orthonormal(team, probes, floor)
            probes -= basis @ team.sum(basis.T @ probes)
        if probes.shape[1] == 0:
            return basis, error
        basis = np.hstack([basis, probes[:, : MAX_RANK - rank]])


def _orthonormal(team: Team, columns: Floats, floor: float) -> Floats:
    if columns.shape[1] == 0:
        return columns
    triangle = tall_qr(team, [columns], columns.shape[1])
    _, sizes, axes = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    return np.asarray(columns @ (axes[sizes > floor].T / sizes[sizes > floor]))
