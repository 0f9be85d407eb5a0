"""Which sites a round of the solver works on, and how its answer spreads to the rest."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.parallel.select import largest, sample
from paroed.solvers.certificate import Certified, Relaxation


def reduced_scores(relaxation: Relaxation, scores: Floats, prices: Floats) -> Floats:
    """Return what each local site is worth above its charges; −∞ where it is not free."""
    reduced = np.full(len(scores), -np.inf)
    for part in blocks(len(scores)):
        charges = relaxation.limits.charges(prices, part)
        np.subtract(scores[part], charges, out=reduced[part], where=relaxation.free[part])
    return reduced


def undecided(
    relaxation: Relaxation, state: Certified, prices: Floats, size: int, seed: int, fresh: bool
) -> tuple[Ints, Bools]:
    """Return about `size` local sites to solve for, and those to hold at 1. The rest are 0.

    The set keeps the most fractional weights (unless `fresh`) and the weakest of those at 1, and
    takes in the best of those at 0. The very best crowd round one peak, so half are drawn at
    random from all that deserve a sensor.
    """
    team, weights = relaxation.team, state.weights
    reduced = reduced_scores(relaxation, state.scores, prices)
    used = np.zeros(0, int) if fresh else np.flatnonzero((weights > 0) & relaxation.free)
    looseness = np.minimum(weights[used], 1 - weights[used])
    loose = used[largest(team, np.where(looseness > 0, looseness, -np.inf), size // 2)]
    reduced[loose] = -np.inf
    ones = np.setdiff1d(used[weights[used] > 0.5], loose, assume_unique=True)
    weakest = ones[largest(team, -reduced[ones], size // 4)]
    reduced[ones] = -np.inf
    room = size - int(team.sum(len(loose) + len(weakest)))
    hopeful = np.flatnonzero(reduced > 0)
    drawn = hopeful[sample(team, reduced[hopeful], room // 2, seed, exact=True)[0]]
    reduced[drawn] = -np.inf
    best = largest(team, reduced, room - int(team.sum(len(drawn))))
    held = relaxation.limits.required.copy()
    held[ones], held[weakest] = True, False
    return np.unique(np.concatenate([loose, weakest, drawn, best])), held


def representatives(
    relaxation: Relaxation, state: Certified, width: float, size: int, seed: int
) -> tuple[Ints, Floats]:
    """Sample the free sites, densely within `width` of the price. Returns sites and copies."""
    importance = reduced_scores(relaxation, state.scores, state.prices)
    for part in blocks(len(importance)):
        reduced, weights = importance[part], state.weights[part]
        distance = np.abs(reduced) / width
        # A weight far from where its score would put it is about to move.
        moving = np.abs(np.clip(0.5 + reduced / width, 0, 1) - weights) * relaxation.free[part]
        importance[part] = np.maximum(1 / (1 + 2 * distance) ** 2, 0.25 * moving)
    return sample(relaxation.team, importance, size, seed)


def softened(
    relaxation: Relaxation, scores: Floats, prices: Floats, softness: float
) -> tuple[Floats, Floats]:
    """Return weights ½ + (score − charges)/softness, clipped, at prices that meet the limits.

    The prices maximise a concave piecewise quadratic, by a projected Newton method.
    """
    limits, team = relaxation.limits, relaxation.team
    weights, size = np.empty(len(scores)), len(prices)
    tight = (np.arange(size) == 0) & (not limits.capped)

    def spend(prices: Floats) -> tuple[Floats, Floats]:
        totals = np.zeros((size + 1, size))
        for part in blocks(len(scores), size):
            x = (scores[part] - (limits.charges(prices, part) - softness / 2)) / softness
            np.clip(x, 0, 1, out=x)
            x *= relaxation.free[part]
            columns = limits.columns(part)
            moving = columns[:, np.flatnonzero((x > 0) & (x < 1))]
            totals[0] += columns @ x
            totals[1:] += moving @ moving.T
            np.add(x, limits.required[part], out=weights[part])
        totals = team.sum(totals)
        return totals[0] - relaxation.room, totals[1:] / softness

    over, bend = spend(prices)
    for _ in range(30):
        active = tight | (prices > 0) | (over > 0)
        if (np.abs(over) <= 1e-11 * np.maximum(np.abs(limits.bounds), 1e-300))[active].all():
            break
        step, matrix = np.zeros(size), bend[np.ix_(active, active)]
        # The ridge keeps a row with no fractional weights from stepping past them all.
        ridge = np.diag(np.where(np.diag(matrix) > 0, 1e-9 * np.diag(matrix), 1 / softness))
        step[active] = team.broadcast(np.linalg.solve(matrix + ridge, over[active]))
        for _ in range(20):
            trial = np.where(tight, prices + step, np.maximum(prices + step, 0))
            after, bend = spend(trial)
            if after @ (trial - prices) >= -0.5 * over @ (trial - prices):
                break
            step /= 2
        prices, over = trial, after
    return weights, prices
