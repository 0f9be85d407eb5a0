"""The largest variance on covariances: its pools, and the weighted means that bound it."""

from dataclasses import replace

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints.candidates import Candidates
from paroed.criteria.aggregate import Aggregate
from paroed.formulation.covariances.base import Variances
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.variances import VarianceMoves, VariancePool
from paroed.selection.covariance_pools import CovariancePools
from paroed.selection.pools import Pool, PoolSource, marks_of, sites_of

MAX_POOL_ENTRIES = 1e6
"""The most covariances between a pool's readings and its quantities, so that a move stays cheap."""

MIN_QUANTITIES = 600
"""A pool tracks the variances of at least this many quantities, if the problem has that many."""


class VariancePools(PoolSource):
    """Pools for the largest variance, with the sites that `mean` picks for the mean variance.

    If the quantities are many, a pool tracks a sample that favours the most uncertain ones.
    """

    def __init__(self, objective: Objective, mean: CovariancePools) -> None:
        self.objective, self.mean, self.constraints = objective, mean, mean.constraints

    def around(self, chosen: Bools, turn: int) -> Pool | None:
        """See `PoolSource.around`. Collective."""
        objective, constraints, held = self.objective, self.constraints, self.constraints.required
        if (sites := self.mean.around(chosen, turn)) is None:
            return None
        marks = marks_of(constraints, sites.candidates.numbers) & ~held
        required, layout = sites_of(constraints, held), sites_of(constraints, chosen)
        order = np.append(required, sites_of(constraints, marks))
        most = max(int(MAX_POOL_ENTRIES / max(len(order) * objective.depth, 1)), MIN_QUANTITIES)
        pools, complete = [], sites.complete
        for covariance, variances in zip(
            objective.covariances, variances_of(objective), strict=True
        ):
            quantities = _sample_quantities(variances, layout, most, turn)
            complete &= len(quantities) == len(variances.prior)
            cross, prior = variances.cross(order, quantities), variances.prior[quantities]
            pool = VariancePool(covariance.readings.block(order), cross, prior)
            pools.append(pool.given(len(required) * objective.depth))
        aggregate = Aggregate(objective.weights, objective.offsets, objective.worst)
        moves = VarianceMoves(pools, objective.depth, aggregate)
        candidates = Candidates.pool(constraints, marks, held)
        return Pool(constraints, candidates, moves, held, complete, sites.cost)


def variances_of(objective: Objective) -> list[Variances]:
    """Return each scenario's single variances."""
    return [one.variances for one in objective.covariances if one.variances is not None]


def mean_of(objective: Objective, layout: Ints | None = None, power: float = 0.0) -> Objective:
    """Return a weighted mean of the variances, which never exceeds their maximum. Collective.

    The weights are equal by default. With `layout`, they are its posterior variances to `power`.
    """
    means = []
    for variances in variances_of(objective):
        left = variances.given(layout) if layout is not None and power else np.ones(1)
        if len(left) == 1 or not 0 < left.max() < np.inf:
            means.append(variances.mean)
        else:
            # Rounded, so that the order of the ranks' sums does not change the bound.
            weights: Floats = ((left / left.max()) ** power).round(4)
            means.append(variances.weighted(weights / weights.sum()))
    return replace(objective, covariances=means)


def _sample_quantities(variances: Variances, layout: Ints, most: int, turn: int) -> Ints:
    """Draw at `most` so many quantities, and favour those that `layout` leaves uncertain."""
    if len(variances.prior) <= most:
        return np.arange(len(variances.prior))
    left = np.nan_to_num(variances.given(layout), posinf=1.0).astype(np.float32)
    noise = np.random.default_rng(turn).exponential(size=len(left))
    keys = ((left / (left.max() or 1.0)) ** 6 + 1e-3) / noise
    return np.union1d(np.argsort(-keys)[:most], np.argsort(-left, kind="stable")[: most // 10])
