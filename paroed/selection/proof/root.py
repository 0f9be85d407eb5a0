"""The bounds on all layouts, for more sites than a pool can hold whole."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from paroed.arrays import Floats, Ints, blocks
from paroed.formulation.covariances.base import ReadingCovariance
from paroed.parallel.select import largest
from paroed.selection.candidates import Candidates, readings_of
from paroed.selection.proof.bound import RankBound, Tangent, tighten
from paroed.selection.proof.determinant import DeterminantBound, Dual
from paroed.selection.proof.knapsack import Knapsack
from paroed.selection.proof.trace import MODES, TraceBound
from paroed.selection.search.conditioning import FLOOR
from paroed.selection.search.exchange import Search

HURRIED = 1
"""After a stop, A's bound makes do with this many modes for each reading."""

ROUND_OFF = 1e-10
"""The share of a bound on the gain that is added for round-off."""


def bound_all(
    candidates: Candidates, layout: Ints, sensors: int, target: float, stop: Callable[[], bool]
) -> float:
    """Return a loss that no layout of up to `sensors` is below. `layout` is a good one."""
    objective, team, free = candidates.objective, candidates.team, candidates.free
    slack = candidates.bounds - team.sum(candidates.columns @ candidates.required)
    knapsack = Knapsack(team, candidates.columns[:, free], slack, candidates.counted)
    bounds: list[RankBound] = []
    for one in objective.covariances:
        if objective.criterion == "A":
            modes = one.modes((HURRIED if stop() else MODES) * sensors * one.depth + 20)
            bounds.append(_OnFree(TraceBound(team, modes, one.white, sensors), candidates))
        else:
            bounds.append(_OnFree(_PooledBound(one, candidates, sensors), candidates))
    weights = 0.1 * candidates.marks(layout)[free] + sensors / candidates.total
    nothing = np.zeros(len(bounds))
    loss = tighten(objective, bounds, nothing, knapsack, weights, None, target, stop).loss
    return loss - ROUND_OFF * abs(loss)


def bound_last(candidates: Candidates) -> float:
    """Return a loss that no layout is below, where one site at most can join the required ones."""
    team, required = candidates.team, candidates.places(candidates.required)
    signal = max(team.max(one.diagonal().max(initial=0.0)) for one, _ in candidates.matrices)
    if signal * max(FLOOR.values()) > 0.5:  # the search would overstate the noise
        return -np.inf
    search = Search(candidates, required)
    loss = float(team.min(search.losses().min(initial=search.loss)))
    readings = (len(required) + 1) * candidates.objective.depth
    return loss - 1e-15 * readings * signal * max(abs(loss), candidates.objective.criterion == "D")


def bound_by_sample(sample: Candidates, sensors: int) -> float:
    """Return a loss of criterion A that no layout is below, even one outside the `sample`.

    No layout gains more than its rank's worth of the leading modes that the whole sample sees,
    plus all that the sample leaves. This needs no pass over the sites.
    """
    objective, gains = sample.objective, []
    for covariance, pair in zip(objective.covariances, sample.matrices, strict=True):
        readings, judged = (one.block(np.arange(len(sample.numbers))) for one in pair if one)
        # Noisier readings see less, so this floor under the pivots only loosens the bound.
        readings = readings + np.diag(1e-6 * np.diag(readings))
        seen = linalg.eigvalsh(judged, readings, check_finite=False)
        beyond = seen[: max(len(seen) - sensors * objective.depth, 0)].sum()
        gains.append(covariance.start - beyond + 1e-9 * len(seen) * seen[-1])
    return float(objective.loss(np.array(gains)))


@dataclass
class _OnFree:
    """A bound over all sites, as a function of the free ones' weights."""

    whole: RankBound
    candidates: Candidates

    def __post_init__(self) -> None:
        self.ceiling, self.power, self.cost = self.whole.ceiling, self.whole.power, self.whole.cost

    def tangent(self, weights: Floats) -> Tangent:
        free, required = self.candidates.free, self.candidates.required
        everywhere = required.astype(float)
        everywhere[free] = weights
        constant, scores, linear, slack = self.whole.tangent(everywhere)
        constant += self.candidates.team.sum((scores[required] + linear).sum())
        return Tangent(float(constant), scores[free], linear, slack)


class _PooledBound:
    """D's bound, with Θ from the sites of the largest weights, and scores from their columns."""

    ceiling, power = np.inf, DeterminantBound.power

    def __init__(self, covariance: ReadingCovariance, candidates: Candidates, sensors: int) -> None:
        self.covariance, self.candidates, self.sensors = covariance, candidates, sensors
        self.size = max(4 * sensors, 200 // covariance.depth)
        self.white = 1.0 if covariance.plain else covariance.white
        self.diagonal = np.einsum("iaa->ia", self._signal(lambda m: m.diagonal())).ravel()
        self.diagonal = self.diagonal - covariance.plain
        width = covariance.depth**2 * sensors * candidates.total
        self.cost = 1e8 + self.size * (covariance.readings.column_cost() + 2.0 * width)

    def tangent(self, weights: Floats) -> Tangent:
        candidates, depth, plain = self.candidates, self.covariance.depth, self.covariance.plain
        if not self.white:
            return Tangent(np.inf, np.zeros(len(weights)))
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
