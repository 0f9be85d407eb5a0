"""The moves of criterion G, the largest posterior variance, on covariances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria.aggregate import Aggregate
from paroed.criteria.gains import TRACE
from paroed.formulation.moves.base import CALL, Moves, without
from paroed.formulation.moves.covariance_pool import diagonal_blocks
from paroed.formulation.moves.tables import inverse_root
from paroed.operators.indexing import readings_of

SQUARINGS = 6, 9
"""Swaps lower the p-norm of the variances for p = 2^6 until none helps, and then for p = 2^9."""

GREEDY_SQUARINGS = 2
"""Additions lower the p-norm for p = 2^2, since one sensor seldom lowers the largest variance."""


@dataclass(frozen=True)
class VariancePool:
    """One scenario's covariances in a pool, given the sensors that are held.

    Attributes:
        readings: K, (readings, readings).
        cross: The readings' covariance with the quantities, (readings, quantities).
        variances: The variances of the quantities, (quantities,).
    """

    readings: Floats
    cross: Floats
    variances: Floats

    def given(self, size: int) -> "VariancePool":
        """Return the other readings and the quantities, given the first `size` readings."""
        readings = self.readings + np.diag(TRACE.ridge(self.readings.diagonal()))
        root = inverse_root(readings[:size, :size])
        seen, explained = root @ readings[:size, size:], root @ self.cross[:size]
        return VariancePool(
            readings[size:, size:] - seen.T @ seen,
            self.cross[size:] - seen.T @ explained,
            self.variances - np.square(explained).sum(axis=0),
        )


class _Posterior:
    """A `pool` given a `layout` of sites with `depth` readings each."""

    def __init__(self, pool: VariancePool, layout: Ints, depth: int) -> None:
        own, self.depth = readings_of(layout, depth), depth
        rows = pool.readings[own]
        self.root = inverse_root(rows[:, own])
        self.seen, self.explained = self.root @ rows, self.root @ pool.cross[own]
        self.variances, self.pool = pool.variances - np.square(self.explained).sum(axis=0), pool

    def norms(self, swaps: bool, barred: Bools, squarings: int, screen: bool) -> Floats:
        """Return the decrease in the variances' p-norm from each move, (removals, sites)."""
        from paroed.formulation.moves.variance_kernels import norm_of, norms_after

        pool, depth, count = self.pool, self.depth, len(self.variances)
        sites = len(pool.readings) // depth
        seen = self.seen.reshape(len(self.seen), sites, depth)
        blocks = diagonal_blocks(pool.readings, depth) - np.einsum("kia,kib->iab", seen, seen)
        cross = (pool.cross - self.seen.T @ self.explained).reshape(sites, depth, count)
        # Removing a sensor loses the span of its columns of the inverse Cholesky factor.
        sensor_bases = np.zeros((1, 0, len(self.root)))
        if swaps:
            columns = self.root.T.reshape(-1, depth, len(self.root))
            sensor_bases = np.linalg.solve(np.linalg.cholesky(columns @ columns.mT), columns)
        freed = (
            (sensor_bases @ self.seen)
            .reshape(*sensor_bases.shape[:2], sites, depth)
            .transpose(0, 2, 3, 1)
        )
        explained, blocks, freed = sensor_bases @ self.explained, blocks.copy(), freed.copy()
        after = norms_after(
            self.variances, cross, blocks, explained, freed, barred, squarings, screen
        )
        return np.asarray(norm_of(self.variances.copy(), squarings) - after)


class VarianceMoves(Moves):
    """Moves in `pools`, one for each scenario, on one rank. The loss is the largest variance.

    The maximum has plateaus, on which no single move helps. So gains are those of a p-norm of the
    variances, and p rises when no swap helps. Moves that are shown early not to be the best are
    given a gain of −∞.
    """

    work_factor = 10.0

    def __init__(self, pools: Sequence[VariancePool], depth: int, aggregate: Aggregate) -> None:
        self.pools, self.depth, self.aggregate = pools, depth, aggregate
        self._entries = sum(pool.cross.size for pool in pools)
        self.reset(np.zeros(0, int))

    @property
    def loss(self) -> float:
        """See `Moves.loss`."""
        return float(self.aggregate(self._largest()))

    def reset(self, layout: Ints, partial: bool = False) -> None:
        """See `Moves.reset`."""
        self._level = 0
        self._move_to(layout)

    def refresh(self) -> None:
        """Do nothing, since nothing is updated."""

    def additions(self, barred: Bools) -> Floats:
        """See `Moves.additions`."""
        return self._gains(False, barred[None], GREEDY_SQUARINGS)[0]

    def swaps(self, barred: Bools) -> Floats:
        """See `Moves.swaps`."""
        gains = self._gains(True, barred, SQUARINGS[self._level])
        while self._level + 1 < len(SQUARINGS) and not gains.max() > 1e-7 * self._largest().min():
            self._level += 1
            gains = self._gains(True, barred, SQUARINGS[self._level])
        return gains

    def add(self, site: int) -> None:
        """See `Moves.add`."""
        self._move_to(np.append(self.layout, site))

    def remove(self, position: int) -> None:
        """See `Moves.remove`."""
        self._move_to(without(self.layout, position))

    def couplings(self) -> Floats:
        """Return the sizes of the covariances between the sensors' first readings."""
        first = self.layout * self.depth
        return np.abs(self.pools[0].readings[np.ix_(first, first)])

    def _move_to(self, layout: Ints) -> None:
        self.layout = layout
        self._known: list[_Posterior] | None = None

    def _posteriors(self) -> list[_Posterior]:
        if self._known is None:
            self._known = [_Posterior(pool, self.layout, self.depth) for pool in self.pools]
            self.work += 2 * CALL * len(self.pools)
        return self._known

    def _largest(self) -> Floats:
        return np.array([one.variances.max() for one in self._posteriors()])

    def _gains(self, swaps: bool, barred: Bools, squarings: int) -> Floats:
        screen = swaps and len(self.pools) == 1
        gains = [one.norms(swaps, barred, squarings, screen) for one in self._posteriors()]
        rows = float(np.isfinite(gains[0]).sum()) / gains[0].shape[1]
        readings = len(self.layout) * self.depth
        self.work += 6 * CALL * len(gains) + self._entries * (
            readings + 40 + 60 * self.depth * rows
        )
        changes = self.aggregate.change(self._largest(), (-gain for gain in gains))
        return np.where(np.isfinite(changes), -changes, -np.inf)
