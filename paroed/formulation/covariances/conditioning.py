"""Conditioning of an objective on its required sites, which then become part of the prior.

This costs one factorisation. The search and the bounds then see only the other sensors, so their
cost does not grow with the number of required sites.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from paroed.arrays import Floats, Ints
from paroed.formulation.covariances.base import Modes, ReadingCovariance
from paroed.formulation.covariances.modes import MAX_VERIFIED
from paroed.formulation.covariances.objective import Assessment, Objective
from paroed.operators.conditional import Conditional, Elimination
from paroed.operators.indexing import flat, gather, locate
from paroed.solution import Evaluation
from paroed.stopping import stop_requested

EPSILON = float(np.finfo(float).eps)

MAX_UNCONDITIONED = 300
"""Up to this many required readings stay in the search if conditioning would be inaccurate."""

MODES_PER_READING = 4
"""For each required reading, this many more of the prior's modes are computed."""

MAX_EXTRA_MODES = 200
"""If more extra modes than this are needed, the other sites' dense covariance is used instead."""

LOW_RANK = 1000
"""Up to this rank, all of the prior's modes are cheap to compute."""

MAX_DENSE = 3000
"""The most readings whose dense covariance is decomposed, which takes a few seconds."""

CHEAP_DENSE = 1500
"""Up to this many readings, the dense decomposition takes at most about half a second."""

FEW_MODES = 0.11
"""Up to this many modes for each reading, subspace iteration is several times faster than dense.

One more mode for each required reading then gives nearly the same bound.
"""

WHITE_SHARE = 0.9
"""The share of the white noise that a trace's bound takes as noise. The rest keeps K definite."""


@dataclass(frozen=True, kw_only=True)
class ConditionalObjective(Objective):
    """The `whole` objective given the sites `held`. A loss includes the gain of those sites.

    Attributes:
        gained: The gain of the held sites in each scenario, (scenarios,).
    """

    whole: Objective
    gained: Floats

    @cached_property
    def constant(self) -> float:
        """See `Objective.constant`."""
        return self.whole.constant

    def terms(self, gains: Floats) -> Floats:
        """See `Objective.terms`."""
        return self.whole.terms((gains.T + self.gained).T)

    def loss(self, gains: Floats) -> Floats:
        """See `Objective.loss`."""
        return self.whole.loss((gains.T + self.gained).T)

    def assess(self, sites: Ints) -> Assessment:
        """See `Objective.assess`."""
        return replace(self.whole.assess(np.union1d(self.held, sites)), sites=np.sort(sites))


def condition_objective(
    objective: Objective, total: int, held: Ints, allowed: Ints | None
) -> Objective:
    """Condition an objective on the sites `held`, out of `total`, unless that is inaccurate.

    `allowed` lists the other sites that may be chosen, where those are few. Collective.
    """
    if not len(held):
        return objective
    algebra, few = objective.algebra, len(held) * objective.depth <= MAX_UNCONDITIONED
    covariances, gained, errors, cost = [], [], [], 0.0
    for one in objective.covariances:
        terms = algebra.terms(one.readings, None if one.plain else one.judged)
        try:
            parts = [
                Elimination(one.team, total, matrices, held, algebra.noise_floor)
                for _, matrices in terms
            ]
        except np.linalg.LinAlgError:
            return objective
        errors.append(_round_off(one, parts))
        if errors[-1] == math.inf and few:
            return objective
        gained.append(sum(sign * part.gain for (sign, _), part in zip(terms, parts, strict=True)))
        covariances.append(_conditional(one, parts, gained[-1], allowed, errors[-1]))
        cost += sum(part.cost for part in parts)
    return ConditionalObjective(
        covariances,
        objective.weights,
        objective.offsets,
        objective.worst,
        held,
        round_off=float(objective.weights @ errors),
        setup_cost=cost,
        whole=objective,
        gained=np.array(gained),
    )


def _round_off(covariance: ReadingCovariance, parts: list[Elimination]) -> float:
    """Estimate how far conditioning moves one reading's gain; infinite if it raised the noise."""
    largest = parts[0].largest
    if largest[0] * covariance.algebra.noise_floor > 0.5 or not covariance.white:
        return math.inf
    size = max(largest[1], parts[0].gain) if len(largest) == 2 else 2 * largest[0]
    return EPSILON * (parts[0].size + 1) * size / covariance.white


def _conditional(
    base: ReadingCovariance,
    parts: list[Elimination],
    gained: float,
    allowed: Ints | None,
    error: float,
) -> ReadingCovariance:
    """Return the covariance `base` given the eliminated sites, whose gain is `gained`."""
    first = parts[0]
    matrices = [Conditional(part, layer) for part in parts for layer in range(len(part.matrices))]

    def evaluate(sites: Ints) -> Evaluation:
        found = base.evaluate(np.union1d(first.sites, sites))
        return Evaluation(found.objective, None if found.gain is None else found.gain - gained)

    conditioned = replace(
        base,
        readings=matrices[0],
        judged=base.judged if base.plain else matrices[1],
        white=base.white * (WHITE_SHARE if len(first.matrices) == 2 else 1),
        start=base.start - gained,
        evaluate=evaluate,
    )
    return replace(conditioned, modes=partial(_modes, base, conditioned, first, allowed, error))


def _modes(
    base: ReadingCovariance,
    conditioned: ReadingCovariance,
    elimination: Elimination,
    allowed: Ints | None,
    error: float,
    count: int,
) -> Modes:
    """Return `count` modes of the conditioned problem, by the cheaper of two methods."""
    extra = 0 if stop_requested(base.team) else MODES_PER_READING * elimination.size
    many = extra > MAX_EXTRA_MODES and base.approximation.rank > min(count + extra, LOW_RANK)
    readings = 0 if allowed is None else len(allowed) * base.depth
    dense = many and 0 < readings <= MAX_DENSE
    few = int(FEW_MODES * readings)
    if dense and readings > CHEAP_DENSE and count + elimination.size <= few and _is_small(base):
        dense, extra = False, few - count
    if dense and allowed is not None:
        found = _modes_of_sites(conditioned, allowed, count)
    else:
        found = _conditional_modes(base.modes(count + extra), elimination, count)
    return Modes(found.variances + 100 * error, found.loadings, found.rest + 100 * error)


def _is_small(base: ReadingCovariance) -> bool:
    """Tell whether this is a kernel's field small enough for a tight bound on its other modes."""
    return base.continuum is not None and base.team.sum(len(base.continuum.field)) <= MAX_VERIFIED


def _modes_of_sites(covariance: ReadingCovariance, sites: Ints, count: int) -> Modes:
    """Return the modes that all `sites` together observe, from a generalised eigenproblem."""
    signal, judged = covariance.readings.block(sites), covariance.judged.block(sites)
    size, depth, share = len(signal), covariance.depth, covariance.readings.share
    signal.flat[:: size + 1] -= covariance.white
    count = min(count, size)
    wanted = max(size - count - 1, 0), size - 1
    values, vectors = covariance.team.on_root(
        lambda: linalg.eigh(judged, signal, subset_by_index=wanted, check_finite=False)
    )
    values, (places, local) = values[::-1].clip(0), locate(share, sites)
    loadings = np.zeros((len(share), depth, count))
    loadings[local] = (signal @ vectors[:, ::-1][:, :count]).reshape(-1, depth, count)[places]
    return Modes(values[:count], loadings, float(values[count:].max(initial=0.0)))


def _conditional_modes(prior: Modes, elimination: Elimination, count: int) -> Modes:
    """Condition the `prior`'s modes, less the variance of the rest, and diagonalise them again."""
    team, depth, root = elimination.team, elimination.depth, elimination.inverse_root
    if not len(prior.variances):
        return prior
    deviations = np.sqrt((prior.variances - prior.rest).clip(0))
    own = gather(team, elimination.share, elimination.sites, prior.loadings.__getitem__)
    seen = root @ flat(own) * deviations
    values, vectors = team.on_root(lambda: np.linalg.eigh(np.diag(deviations**2) - seen.T @ seen))
    values, vectors = values[::-1].clip(0), vectors[:, ::-1]
    # Smaller eigenvalues are mostly round-off, and their loadings would be inaccurate.
    count = min(count, int(np.count_nonzero(values > 1e-9 * deviations[0] ** 2)))
    rotation = vectors[:, :count] / np.sqrt(values[:count])
    loadings, weights = (
        flat(prior.loadings) @ (deviations[:, None] * rotation),
        root.T @ seen @ rotation,
    )
    for part in elimination.batches():
        columns = elimination.matrices[0].columns(elimination.sites[part])
        loadings -= columns.T @ weights[part.start * depth : part.stop * depth]
    rest = prior.rest + float(values[count:].max(initial=0.0))
    shape = (len(elimination.share), depth, count)
    return Modes(values[:count] + prior.rest, loadings.reshape(shape), rest)
