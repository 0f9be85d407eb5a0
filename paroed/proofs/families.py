"""Chooses the rank-aware bound for a criterion: one for traces, and one for determinants."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, blocks
from paroed.constraints.candidates import Candidates
from paroed.criteria.gains import DETERMINANT, TRACE
from paroed.formulation.covariances.base import ReadingCovariance
from paroed.operators.indexing import readings_of
from paroed.parallel.select import largest
from paroed.proofs.bound import RankBound, TangentBound
from paroed.proofs.determinant import DeterminantBound, Dual
from paroed.proofs.trace import MANY_READINGS, MAX_MODES, MODES, TraceBound

MODES_AFTER_STOP = 1
"""Modes for each reading in the bound on criterion A, after a stop or with very many readings."""


@dataclass(frozen=True)
class Family:
    """The ways to construct the bound for one kind of criterion.

    Attributes:
        in_pool: Builds it from a pool's two dense matrices, the readings for each site, and the
            number of sensors.
        everywhere: Builds it for all sites, split across ranks, from the covariance, the
            candidates, the number of sensors, and whether time has run out.
        sharp: Whether the bound prunes nearly all of a tree. If not, enumeration is often quicker.
    """

    in_pool: Callable[..., RankBound]
    everywhere: Callable[[ReadingCovariance, Candidates, int, bool], RankBound]
    sharp: bool


def _trace_bound_on_all_sites(
    covariance: ReadingCovariance, candidates: Candidates, sensors: int, hurry: bool
) -> RankBound:
    readings = sensors * covariance.depth
    brief = hurry or readings > MANY_READINGS
    modes = covariance.modes(
        MODES_AFTER_STOP * readings + 20 if brief else min(MODES * readings + 20, MAX_MODES)
    )
    return TraceBound(candidates.team, modes, covariance.white, sensors)


class PooledDeterminantBound:
    """The factorization bound on criterion D, for more sites than a dense matrix can hold.

    The dual matrix Θ is built from the sites with the largest weights. Every site's score then
    follows from its covariances with those sites. Collective.
    """

    ceiling, power = np.inf, DeterminantBound.power

    def __init__(
        self, covariance: ReadingCovariance, candidates: Candidates, sensors: int, hurry: bool
    ) -> None:
        self.covariance, self.candidates, self.sensors = covariance, candidates, sensors
        self.size = max(4 * sensors, 200 // covariance.depth)
        self.white = 1.0 if covariance.plain else covariance.white
        self.diagonal = np.einsum("iaa->ia", self._signal(lambda m: m.diagonal())).ravel()
        self.diagonal = self.diagonal - covariance.plain
        width = covariance.depth**2 * sensors * candidates.total
        self.cost = 1e8 + self.size * (covariance.readings.column_cost() + 2.0 * width)

    def tangent(self, weights: Floats) -> TangentBound:
        """See `RankBound.tangent`."""
        candidates, depth, plain = self.candidates, self.covariance.depth, self.covariance.plain
        if not self.white:
            return TangentBound(np.inf, np.zeros(len(weights)))
        team, picked = candidates.team, np.zeros(len(weights), bool)
        picked[largest(team, weights.astype(np.float32), self.size)] = True
        sites, shares = candidates.places(picked), team.join(weights[picked])
        signal = self._signal(lambda m: m.block(sites)) - plain * np.eye(len(sites) * depth)
        outside = team.sum(self.diagonal @ np.repeat(weights * ~picked, depth))
        bound = DeterminantBound(signal, depth, self.sensors, 0.0)
        dual: Dual = team.on_root(lambda: bound.dual(shares, outside))
        mixing = np.zeros((len(signal), len(dual.leading)))
        mixing[dual.support] = dual.mixing
        projections = np.zeros((len(dual.leading), len(self.diagonal)))
        for part in blocks(len(sites) * bool(len(dual.leading)), candidates.total // 64):
            rows = mixing[part.start * depth : part.stop * depth]
            projections += rows.T @ self._signal(lambda m, part=part: m.columns(sites[part]))
        if plain:
            mine = readings_of(np.arange(np.count_nonzero(picked)), depth)
            mine += team.sum_before(len(mine))
            projections[:, np.repeat(picked, depth)] -= mixing[mine].T
        return dual.tangent(self.diagonal, projections, depth)

    def _signal(self, part: Callable[..., Floats]) -> Floats:
        """Return a part of (K − R) / white, or of K where R = I."""
        covariance = self.covariance
        if covariance.plain:
            return part(covariance.readings)
        return (part(covariance.readings) - part(covariance.judged)) / (self.white or 1.0)


FAMILIES = {
    TRACE: Family(TraceBound.of, _trace_bound_on_all_sites, sharp=False),
    DETERMINANT: Family(DeterminantBound.of, PooledDeterminantBound, sharp=True),
}
