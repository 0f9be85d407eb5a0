"""A `minimax` criterion as covariances: the largest of the single posterior variances.

For any weights that sum to 1, the largest variance is at least the weighted mean. So the problem is
built as criterion A for any weights, and adds what a search on the single variances needs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from paroed.arrays import Floats, Ints, blocks, upper_factor
from paroed.criteria import CriterionKind
from paroed.criteria.largest_variance import LargestVariance
from paroed.criteria.trace import AOptimality, Trace
from paroed.formulation.covariances.base import ReadingCovariance, Variances
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.operators.indexing import locate
from paroed.processes.process import Conditioned, Process
from paroed.solution import Evaluation


def minimax_covariance(
    kind: CriterionKind,
    variances: Variances,
    evaluate: Callable[[Ints], Evaluation] | None = None,
) -> ReadingCovariance:
    """Return the problem of minimising the largest of the `variances`.

    `evaluate`, if passed, replaces the default evaluation of a layout by a more accurate one.
    """
    mean, before = variances.mean, float(variances.prior.max())

    def largest(sites: Ints) -> Evaluation:
        after = float(variances.given(sites).max())
        return Evaluation(after, max(before - after, 0.0) if mean.proper else None)

    return replace(
        mean,
        kind=kind,
        start=before,
        evaluate=evaluate or largest,
        continuum=None,
        variances=variances,
    )


def process_variances(
    process: Process, weights: Floats, weighted: Callable[[Floats], ReadingCovariance]
) -> Variances:
    """Return the variances of the local unknowns that have `weights`, joined over the ranks.

    `weighted` builds criterion A from weights on the local unknowns.
    """
    team, judged, vague = process.team, np.flatnonzero(weights), process.vague
    first, trend = int(team.sum_before(len(judged))), team.join(process.field_trend[judged])
    own, share = process.field.variance(), range(first, first + len(judged))

    def given(sites: Ints) -> Floats:
        conditioned, left = Conditioned(process, sites), own.copy()
        if not conditioned.determined:
            return np.full(len(trend), np.inf)
        for part, seen, unseen in conditioned.tiles(weights):
            left[part] = np.maximum(left[part] - np.square(seen).sum(axis=0), 0)
            left[part] += np.square(unseen).sum(axis=0)
        return team.join(left[judged])

    def cross(sites: Ints, quantities: Ints) -> Floats:
        depth, (places, local) = process.cross.depth, locate(share, quantities)
        found = np.zeros((len(sites), depth, len(quantities)))
        for part in blocks(len(sites), process.cross.size * depth // 16, least=16):
            rows = process.cross.rows(sites[part])[:, judged[local]]
            found[part, :, places] = rows.reshape(part.stop - part.start, depth, len(local))
        flat = team.sum(found).reshape(len(sites) * depth, len(quantities))
        flat += vague * process.picked(process.site_trend, sites) @ trend[quantities].T
        return np.asarray(flat * process.noise.scales(sites)[:, None])

    def with_weights(shares: Floats) -> ReadingCovariance:
        local = np.zeros(len(weights))
        local[judged] = shares[share.start : share.stop]
        return weighted(local)

    prior = team.join(own[judged]) + vague * np.square(trend).sum(axis=1)
    return Variances(prior, given, cross, with_weights)


def row_variances(
    whitened: WhitenedProblem,
    prior_root: Floats,
    rows: Callable[[Ints], Floats],
    white_rows: Callable[[Ints], Floats],
    weighted: Callable[[WhitenedProblem], ReadingCovariance],
) -> Variances:
    """Return the variances of a problem on rows, whose unknowns are `prior_root` times white ones.

    `rows` gives some sites' rows on the white unknowns, and `white_rows` a root of their
    information on the problem's own. `weighted` turns a problem of criterion A into covariances.
    """
    criterion = cast(LargestVariance, whitened.criterion)
    goal, remainder, spread = criterion.goal, criterion.remainder, criterion.goal @ prior_root

    def given(sites: Ints) -> Floats:
        root = criterion.derivatives_of_rows(white_rows(sites), 1.0).inverse_root
        return whitened.team.broadcast(remainder + np.square(goal @ root).sum(axis=1))

    def with_weights(shares: Floats) -> ReadingCovariance:
        root = whitened.team.broadcast(upper_factor(goal * np.sqrt(shares[:, None])))
        trace = Trace(root, float(shares @ remainder), prior=criterion.prior, weak=criterion.weak)
        trace.prior_root, trace.estimable = criterion.prior_root, criterion.estimable
        return weighted(replace(whitened, criterion=trace, kind=AOptimality()))

    def cross(sites: Ints, quantities: Ints) -> Floats:
        return rows(sites) @ spread[quantities].T

    return Variances(remainder + np.square(spread).sum(axis=1), given, cross, with_weights)
