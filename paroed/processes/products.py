"""The Gaussian process of a matrix or kernel F of any rank, computed by products with F."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.errors import InputError
from paroed.models.base import MAX_RANK, Model
from paroed.models.kernel import MAX_ENTRIES
from paroed.models.products import Products, Tiled
from paroed.operators.base import TOUCH, CovarianceOperator, CrossCovariance
from paroed.operators.diagonal import Diagonal
from paroed.operators.indexing import flat, gather, locate, readings_of
from paroed.operators.stationary import EVALUATION
from paroed.parallel import Team, memory
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise
from paroed.processes.prior import match_size, prior_covariance
from paroed.processes.process import Process


def products_process(problem: Problem, model: Model, team: Team) -> Process:
    """Return the process of a model that gives the `products` of F."""
    prior, products = prior_covariance(problem, team), model.products(team)
    if prior.largest == math.inf:
        raise InputError(
            f"{products.name} has more than {MAX_RANK:,} directions, so every unknown needs a "
            "prior; give each a finite variance, or use a coarser field"
        )
    field = match_size(problem, prior, products.unknowns)
    forward = _Forward(products)
    return Process(
        _Readings(forward, field),
        _ReadingsWithField(forward, field),
        field,
        ReadingNoise(problem, team, products.depth),
        closed=True,
        site_trend=np.zeros((len(products.share), products.depth, 0)),
        field_trend=np.zeros((len(field.unknowns), 0)),
        warnings=products.warnings,
    )


class _Forward:
    """The matrix F, with its rows kept in memory if they are expensive and fit.

    Attributes:
        cost: The operations for each vector in a product.
        sweep: The fixed operations for one pass over F, whatever the number of vectors.
    """

    def __init__(self, products: Products) -> None:
        team, depth = products.team, products.depth
        entries = float(products.sites) * depth * products.unknowns
        self.cost = 2 * entries if products.nonzeros is None else TOUCH * products.nonzeros
        self.sweep = 4 * self.cost
        if products.evaluated:
            if entries > MAX_ENTRIES * team.size:
                raise InputError(
                    f"{products.name} is not of low rank, and its {entries:.1e} entries are too "
                    f"many for {team.size} rank(s); use fewer sites, a coarser field or more ranks"
                )
            products.keep()
            if products.evaluated:
                self.sweep = EVALUATION * entries
        self.products, self.team, self.depth = products, team, depth
        self.share, self.unknowns = products.share, team.share(products.unknowns)

    def times(self, fields: Floats) -> Floats:
        """Return F·f for `fields`, (some, local unknowns), as (some, local sites·depth)."""
        return np.ascontiguousarray(self.products.forward(fields.T).T)

    def rows(self, sites: Ints) -> Floats:
        """Return the rows of `sites`, (len(sites)·depth, local unknowns)."""
        products, depth = self.products, self.depth
        if not isinstance(products, Tiled):
            units = np.zeros((len(self.share) * depth, len(sites) * depth))
            own = range(self.share.start * depth, self.share.stop * depth)
            units[locate(own, readings_of(sites, depth))[::-1]] = 1
            return products.backward(units).T

        def fetch(local: Ints) -> Floats:
            rows = np.empty((len(local), depth, products.unknowns))
            with self.team.together():
                for row, site in zip(rows, local.tolist(), strict=True):
                    tile = products.tile(slice(site, site + 1), slice(0, products.unknowns))
                    row[:] = tile.toarray() if hasattr(tile, "toarray") else tile
            return rows

        rows = flat(gather(self.team, self.share, sites, fetch))
        return rows[:, self.unknowns.start : self.unknowns.stop]

    def blocks(self, weigh: Callable[[Floats], Floats] | Floats) -> Floats:
        """Return each local site's diagonal block of F·M·Fᵀ, (sites, depth, depth).

        `weigh` is the diagonal of M, or a function that multiplies rows by M.
        """
        products, depth = self.products, self.depth
        result = np.zeros((len(self.share), depth, depth))
        if isinstance(products, Tiled) and not callable(weigh):
            weights, every = self.team.join(weigh), slice(0, products.unknowns)
            with self.team.together():
                for part in blocks(len(result), depth * products.unknowns // 16):
                    result[part] = _own_blocks(products.tile(part, every), weights, depth)
            return result
        for part in blocks(products.sites, depth * products.unknowns // 64):
            rows = self.rows(sites := numbers_of(part))
            images = weigh(rows) if callable(weigh) else rows * weigh
            shape = len(sites), depth, rows.shape[1]
            places, local = locate(self.share, sites)
            result[local] = self.team.sum(rows.reshape(shape) @ images.reshape(shape).mT)[places]
        return result


def _own_blocks(tile: Any, weights: Floats, depth: int) -> Floats:
    """Return each site's block of tile·diag(`weights`)·tileᵀ, for a dense or sparse tile."""
    if not hasattr(tile, "multiply"):
        rows = tile.reshape(-1, depth, len(weights))
        return np.asarray((rows * weights) @ rows.mT)
    layers = [tile[row::depth] for row in range(depth)]
    return np.array([[a.multiply(b) @ weights for a in layers] for b in layers]).T


class _ReadingsWithField(CrossCovariance):
    """F·C, the covariance of the noise-free readings with a field whose covariance is C."""

    def __init__(self, forward: _Forward, field: CovarianceOperator) -> None:
        super().__init__(forward.team, forward.products.sites, forward.depth, field.size)
        self.forward, self.field = forward, field

    def rows(self, sites: Ints) -> Floats:
        needed = 8.0 * len(sites) * self.depth * (self.size + 2 * len(self.unknowns))
        memory.require(self.team, needed, "the sensors' rows")
        return self.field.times(self.forward.rows(sites))

    def times(self, fields: Floats) -> Floats:
        return self.forward.times(self.field.times(fields))

    def transposed_times(self, values: Floats) -> Floats:
        return self.field.times(self.forward.products.backward(values.T).T)

    def squared_diagonal(self, weights: Floats) -> Floats:
        field = self.field
        if isinstance(field, Diagonal):
            return self.forward.blocks(field.variance() ** 2 * weights)
        return self.forward.blocks(lambda rows: field.times(field.times(rows) * weights))

    def times_cost(self, fields: int) -> float:
        return self.forward.sweep + fields * self.forward.cost + self.field.times_cost(fields)

    def row_cost(self) -> float:
        return self.depth * (TOUCH * self.size + self.field.times_cost(1))

    def sample(self, sites: Ints, count: int, seed: int) -> tuple[Floats, Floats]:
        fields = self.field.draw(count, seed)
        return fields, self.read(sites, fields)

    def read(self, sites: Ints, fields: Floats) -> Floats:
        return np.asarray(self.team.sum(fields @ self.forward.rows(sites).T))


class _Readings(CovarianceOperator):
    """F·C·Fᵀ, the covariance of the noise-free readings."""

    def __init__(self, forward: _Forward, field: CovarianceOperator) -> None:
        super().__init__(forward.team, forward.products.sites, forward.depth)
        self.forward, self.field, self.cross = forward, field, _ReadingsWithField(forward, field)

    def diagonal(self) -> Floats:
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Floats:
        field = self.field
        return self.forward.blocks(field.variance() if isinstance(field, Diagonal) else field.times)

    def columns(self, sites: Ints) -> Floats:
        return self.forward.times(self.cross.rows(sites))

    def block(self, sites: Ints) -> Floats:
        block = self.cross.read(sites, self.cross.rows(sites))
        return (block + block.T) / 2

    def times(self, fields: Floats) -> Floats:
        return self.forward.times(self.cross.transposed_times(fields))

    def times_cost(self, fields: int) -> float:
        return 2 * self.cross.times_cost(fields)

    def column_cost(self) -> float:
        return self.cross.times_cost(self.depth)

    def block_cost(self, sites: int) -> float:
        return sites * self.cross.row_cost() + 2.0 * self.field.size * (sites * self.depth) ** 2
