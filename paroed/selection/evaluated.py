"""Moves for any criterion on rows: estimate every gain, and evaluate the most promising."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, image, site_products
from paroed.criteria import Derivatives
from paroed.formulation.moves.base import CALL, Moves, without
from paroed.formulation.moves.row_pool import PoolRows, RowPool
from paroed.parallel import Team
from paroed.relaxation.curvature import Curvature

MIN_TRIALS = 12
"""The fewest moves that are evaluated exactly at each step, however expensive that is."""

MAX_TRIALS_PER_SENSOR = 3
"""The most moves that are evaluated exactly at each step, for each sensor that may leave."""


class EvaluatedMoves(Moves):
    """Moves in a `pool` of rows, on one rank. Those that were not evaluated have a gain of −∞.

    `trials` is the operations for the evaluations of one step. A criterion with kinks is smoothed
    for the estimates, by `smoothing` in the units of the loss.
    """

    work_factor = 2.0

    def __init__(self, pool: RowPool, trials: float, smoothing: float) -> None:
        self.pool, self.trials, self.smoothing = pool, trials, smoothing
        self.reset(np.zeros(0, int))

    @property
    def loss(self) -> float:
        """See `Moves.loss`."""
        return float(self.pool.aggregate(self._tangents()[1]))

    def reset(self, layout: Ints, partial: bool = False) -> None:
        """See `Moves.reset`."""
        self.layout = layout
        self._cached: tuple[list[Derivatives], Floats] | None = None

    def refresh(self) -> None:
        """Do nothing, since nothing is updated."""

    def additions(self, barred: Bools) -> Floats:
        """See `Moves.additions`."""
        return self._gains(np.array([self.pool.dummy_site]), barred[None])[0]

    def swaps(self, barred: Bools) -> Floats:
        """See `Moves.swaps`."""
        return self._gains(self.layout, barred)

    def add(self, site: int) -> None:
        """See `Moves.add`."""
        self.reset(np.append(self.layout, site))

    def remove(self, position: int) -> None:
        """See `Moves.remove`."""
        self.reset(without(self.layout, position))

    def couplings(self) -> Floats:
        """Return the sizes of the posterior covariances between the sensors' first readings."""
        rows = image(self.pool.parts[0].rows[self.layout], self._tangents()[0][0].inverse_root)
        return np.abs(rows[:, 0] @ rows[:, 0].T)

    def _tangents(self) -> tuple[list[Derivatives], Floats]:
        if self._cached is None:
            self._cached = self.pool.tangents(
                self.layout, np.ones(len(self.layout)), self.smoothing
            )
            self.work += 6 * CALL * len(self.pool.parts) + 4 * self.pool.cost(len(self.layout), 2)
        return self._cached

    def _gains(self, leaving: Ints, barred: Bools) -> Floats:
        """Return the gain of replacing each of `leaving` by each site, (leaving, sites).

        For an addition, `leaving` is the pool's `dummy_site`.
        """
        pool, (derivatives, losses), loss = self.pool, self._tangents(), self.loss
        pairs = zip(pool.parts, derivatives, strict=True)
        with np.errstate(all="ignore"):
            changes = pool.aggregate.change(
                losses, (_estimate_changes(*pair, leaving) for pair in pairs)
            )
        each = pool.cost(len(self.layout), 2)
        count = int(max(min(self.trials / each, MAX_TRIALS_PER_SENSOR * len(leaving)), MIN_TRIALS))
        (allowed,) = np.broadcast_to(~barred, changes.shape).ravel().nonzero()
        # In single precision, so that round-off decides no tie.
        rounded = np.frexp(np.nan_to_num(changes.ravel()[allowed]).clip(-1e300, 1e300))
        ranking = np.ldexp(rounded[0].astype(np.float32).astype(float), rounded[1])
        if len(allowed) > count:
            near = ranking <= np.partition(ranking, count)[count]
            allowed = allowed[near][np.argsort(ranking[near], kind="stable")[:count]]
        out, into = np.divmod(allowed, pool.dummy_site)
        gains = np.full(changes.shape, -np.inf)
        if len(allowed):
            after = pool.losses(self.layout, leaving[out, None], into[:, None], loss)
            with np.errstate(invalid="ignore"):
                gains[out, into] = np.nan_to_num(loss - after, posinf=1e300, neginf=-1e300)
        self.work += 8 * CALL * len(pool.parts) + each * len(allowed)
        for size, depth, rank in (part.rows.shape for part in pool.parts):
            self.work += size * (len(leaving) * (4 * min(depth**2, rank) * rank + 500))
            self.work += 6.0 * size * depth * rank**2
        return gains


def _estimate_changes(part: PoolRows, derivatives: Derivatives, leaving: Ints) -> Floats:
    """Return the change in loss for each swap: the criterion's own estimate, or to second order."""
    right = image(part.rows, derivatives.root)
    if part.rows.shape[1] > 1:
        scores = site_products(right, right)
        out, into = (
            Curvature.of(Team(), part.rows[sites], derivatives, right[sites])
            for sites in (leaving, slice(-1))
        )
        bend = (out.diagonal[:, None] + into.diagonal) / 2 - out.block(into)
        if leaving[0] == len(right) - 1:
            # A whole sensor is too large a step for a parabola, which would turn upwards. This
            # hyperbola has the same two derivatives, and only falls.
            return np.asarray(-(scores[:-1] ** 2) / (scores[:-1] + np.abs(bend) + 1e-300))
        return np.asarray(scores[leaving, None] - scores[:-1] + bend)

    def kernel(rows: Floats) -> tuple[Floats, ...]:
        own = site_products(rows, rows)
        return own[leaving, None], own[:-1], rows[leaving, 0] @ rows[:-1, 0].T

    k1 = k2 = kernel(right)
    if derivatives.root is not derivatives.inverse_root:
        k1 = kernel(image(part.rows, derivatives.inverse_root))
    return part.criterion.pair_change(k1, k2)
