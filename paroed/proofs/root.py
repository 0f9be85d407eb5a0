"""Lower bounds on the loss of all layouts, where the sites are too many for a dense matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from paroed.arrays import Floats, Ints
from paroed.constraints.candidates import Candidates
from paroed.constraints.mask import Mask
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.closed_form import CovarianceMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.proofs.bound import RankBound, TangentBound, tighten
from paroed.proofs.families import FAMILIES
from paroed.proofs.knapsack import Knapsack

ROUND_OFF = 1e-10
"""The share of a bound on the gain that is added for round-off."""


def bound_all(
    candidates: CovarianceCandidates,
    layout: Ints,
    sensors: int,
    target: float,
    stop: Callable[[], bool],
) -> float:
    """Return a lower bound on the loss of all layouts of up to `sensors` sites. Collective.

    The weights start near `layout`, which should be a good one. `tighten` explains `target` and
    `stop`.
    """
    objective, team, free = candidates.objective, candidates.team, candidates.free
    slack = candidates.bounds - team.sum(candidates.columns @ candidates.required)
    knapsack = Knapsack(team, candidates.columns[:, free], slack, candidates.counted)
    everywhere = FAMILIES[objective.algebra].everywhere
    bounds: list[RankBound] = [
        _FreeSiteBound(everywhere(one, candidates, sensors, stop()), candidates)
        for one in objective.covariances
    ]
    weights = 0.1 * candidates.marks(layout)[free] + sensors / candidates.total
    no_gains = np.zeros(len(bounds))
    loss = tighten(objective, bounds, no_gains, knapsack, weights, None, target, stop).loss
    return loss - ROUND_OFF * abs(loss) - _conditioning_error(objective, sensors)


def bound_last(candidates: CovarianceCandidates) -> float:
    """Return a lower bound on the loss, where at most one site can join the required ones.

    Every site is tried, so the bound is exact but for a margin for round-off. Collective.
    """
    team, required = candidates.team, candidates.places(candidates.required)
    signal = max(team.max(one.diagonal().max(initial=0.0)) for one, _ in candidates.matrices)
    # At so strong a signal the moves overstate the noise, and their gains give no valid bound.
    if signal * candidates.objective.algebra.noise_floor > 0.5:
        return -np.inf
    moves, mask = CovarianceMoves(candidates), Mask(candidates)
    moves.reset(required)
    mask.reset(required)
    barred = mask.additions()
    gain = 0.0 if barred is None else team.max(moves.additions(barred).max(initial=0.0))
    loss = team.broadcast(moves.loss) - float(gain) - _conditioning_error(candidates.objective, 1)
    readings = (len(required) + 1) * candidates.objective.depth
    return loss - 1e-15 * readings * signal * max(abs(loss), candidates.objective.kind.logarithmic)


def bound_by_sample(sample: CovarianceCandidates, sensors: int) -> float:
    """Return a lower bound on criterion A for all layouts, even those outside the `sample`.

    A layout of k readings gains at most the k largest eigenvalues of the covariance that the whole
    sample explains, plus all the variance that the sample leaves unexplained. This needs no pass
    over all sites.
    """
    objective, gains = sample.objective, []
    for covariance, pair in zip(objective.covariances, sample.matrices, strict=True):
        readings, judged = (one.block(np.arange(len(sample.numbers))) for one in pair if one)
        # Noisier readings see less, so this floor under the pivots only loosens the bound.
        readings = readings + np.diag(1e-6 * np.diag(readings))
        explained = linalg.eigvalsh(judged, readings, check_finite=False)
        beyond = explained[: max(len(explained) - sensors * objective.depth, 0)].sum()
        gains.append(covariance.start - beyond + 1e-9 * len(explained) * explained[-1])
    return float(objective.loss(np.array(gains))) - _conditioning_error(
        objective, len(sample.numbers)
    )


def _conditioning_error(objective: Objective, sensors: int) -> float:
    """Return how far conditioning on the required sites may have moved the loss of `sensors`."""
    return 4 * sensors * objective.depth * objective.round_off


@dataclass
class _FreeSiteBound:
    """A bound over all sites, as a function of the free ones' weights."""

    whole: RankBound
    candidates: Candidates

    def __post_init__(self) -> None:
        self.ceiling, self.power, self.cost = self.whole.ceiling, self.whole.power, self.whole.cost

    def tangent(self, weights: Floats) -> TangentBound:
        free, required = self.candidates.free, self.candidates.required
        everywhere = required.astype(float)
        everywhere[free] = weights
        constant, scores, linear, slack = self.whole.tangent(everywhere)
        constant += self.candidates.team.sum((scores[required] + linear).sum())
        return TangentBound(float(constant), scores[free], linear, slack)
