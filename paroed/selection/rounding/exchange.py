"""Swap sensors for better sites, within a pool, while that helps."""

from collections.abc import Callable

import numpy as np

from paroed.arrays import Bools, Floats, Ints, image, site_products
from paroed.criteria import Derivatives
from paroed.parallel import Team
from paroed.relaxation.curvature import Curvature
from paroed.selection.rounding.pool import Pool, PoolRows

TRIALS = 1e8
"""The operations that one pass may spend on swaps that have no closed formula."""

CHAIN = 96
"""The most swaps that are considered for one step together."""


def exchange(
    pool: Pool, members: Ints, tie: float, operations: float, stop: Callable[[], bool]
) -> tuple[Ints, float]:
    """Return the pool's `members` once no swap or addition lowers the loss by more than `tie`.

    Also returns what is left of the `operations`. Counting them keeps results repeatable.
    """
    closed = all(
        part.rows.shape[1] == 1 and part.criterion.smooth and part.well_conditioned
        for part in pool.parts
    )
    each = pool.cost(len(members), 2)
    count = 4 * CHAIN if closed else int(np.clip(TRIALS / each, 12, 2000))
    cost = 5e6 * (1 + len(pool.parts)) + each * (4 + count * (not closed))
    for size, depth, rank in (part.rows.shape for part in pool.parts):
        cost += (len(members) + 1) * size * (4 * min(depth**2, rank) * rank + 500)
        cost += 6 * size * depth * rank**2
    before, least = members, np.inf
    while operations > 0 and not stop():
        operations -= cost
        derivatives, losses = pool.tangents(members, np.ones(len(members)), 1e6 * tie)
        loss, leaving = float(pool.aggregate(losses)), np.append(members, pool.nobody)
        if least < np.inf and not loss < least:  # the last swap gained only round-off
            return before, operations
        before, least = members, loss
        entering = np.setdiff1d(np.arange(pool.nobody), members)
        pairs = zip(pool.parts, derivatives, strict=True)
        estimates = (_estimates(part, own, leaving, entering) for part, own in pairs)
        changes = pool.aggregate.change(losses, estimates)
        changes[~_allowed(pool, members, leaving, entering)] = np.inf
        best = _least(changes.ravel(), count, tie, -tie if closed else np.inf)
        if not len(best):
            break
        out, into = np.divmod(best, len(entering))
        swaps, changes = np.stack([leaving[out], entering[into]], axis=1), changes.ravel()[best]
        if not closed:
            changes = pool.losses(members, swaps[:, :1], swaps[:, 1:], loss) - loss
        best = _least(changes, 4 * CHAIN, tie, -tie)
        if not len(best):
            break
        swaps = _chain(pool, derivatives, members, swaps[best], changes[best])
        # Trust no estimate: take the longest part of the chain that really is better.
        while len(swaps):
            after = pool.losses(members, swaps[None, :, 0], swaps[None, :, 1])[0]
            if after < loss + (changes[best[0]] / 2 if len(swaps) > 1 else -tie):
                break
            swaps = swaps[: len(swaps) // 2]
        else:
            break
        members = np.union1d(np.setdiff1d(members, swaps[:, 0]), swaps[:, 1])
    return members, operations


def _estimates(part: PoolRows, derivatives: Derivatives, leaving: Ints, entering: Ints) -> Floats:
    """Return the change in loss for each swap: exact for one row a site, else to 2nd order."""
    right = image(part.rows, derivatives.root)
    if part.rows.shape[1] > 1:
        scores = site_products(right, right)
        out, into = (
            Curvature.of(Team(), part.rows[sites], derivatives, right[sites])
            for sites in (leaving, entering)
        )
        bend = (out.diagonal[:, None] + into.diagonal) / 2 - out.block(into)
        return np.asarray(scores[leaving, None] - scores[entering] + bend)

    def kernel(rows: Floats) -> tuple[Floats, ...]:
        own = site_products(rows, rows)
        return own[leaving, None], own[entering], rows[leaving, 0] @ rows[entering, 0].T

    k1 = k2 = kernel(right)
    if derivatives.root is not derivatives.inverse_root:
        k1 = kernel(image(part.rows, derivatives.inverse_root))
    return part.criterion.pair_change(k1, k2)


def _allowed(pool: Pool, members: Ints, leaving: Ints, entering: Ints) -> Bools:
    allowed = np.ones((len(leaving), len(entering)), bool)
    left = pool.slack - pool.columns[members].sum(axis=0)
    for row, slack in zip(pool.columns.T, left, strict=True):
        allowed &= row[entering] <= (slack + row[leaving])[:, None]
    if pool.conflicts is not None:
        close = pool.conflicts[np.ix_(leaving, entering)]
        allowed &= close.sum(axis=0) == close
    return allowed


def _least(values: Floats, count: int, tie: float, below: float) -> Ints:
    """Return where the `count` least values under `below` are. Near-ties keep their order."""
    found = np.flatnonzero(values < below)
    if len(found) > count:
        found = found[values[found] <= np.partition(values[found], count)[count] + tie]
    if not len(found):
        return found
    with np.errstate(over="ignore"):
        steps = np.floor((values[found] - values[found].min()) / tie)
    return found[np.argsort(steps, kind="stable")][:count]


def first_least(values: Floats) -> int:
    """Return where the least value is, in single precision so that round-off breaks no tie."""
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    return int(np.ldexp(values, -np.frexp(size)[1]).astype(np.float32).argmin())


def _chain(
    pool: Pool, derivatives: list[Derivatives], members: Ints, swaps: Ints, changes: Floats
) -> Ints:
    """Return the best swap, then others that still help, by the Hessian, once it is made."""
    if len(swaps) == 1 or not pool.smooth or len(members) < 8:
        return swaps[:1]
    sites, places = np.unique(swaps, return_inverse=True)
    hessian, (out, into) = np.zeros((len(sites),) * 2), places.reshape(swaps.shape).T
    for weight, part, own in zip(pool.aggregate.weights, pool.parts, derivatives, strict=True):
        curvature = Curvature.of(Team(), part.rows[sites], own)
        hessian += weight * curvature.block(curvature)
    slack, changes = pool.slack - pool.columns[members].sum(axis=0), changes.copy()
    chain: list[int] = []
    takes = pool.columns[swaps[:, 1]] - pool.columns[swaps[:, 0]]
    at = 0
    while changes[at] < 0 and len(chain) < CHAIN:
        chain.append(at)
        slack, push = slack - takes[at], hessian[into[at]] - hessian[out[at]]
        changes += push[into] - push[out]
        spent = (into == into[at]) | ((out == out[at]) & (swaps[at, 0] != pool.nobody))
        if pool.conflicts is not None:
            spent |= pool.conflicts[swaps[at, 1], swaps[:, 1]]
        changes[spent | (takes > slack).any(axis=1)] = np.inf
        at = first_least(changes)
    return swaps[chain]
