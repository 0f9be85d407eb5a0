"""Which sites a round of the solver works on, and how its answer spreads to the rest."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.parallel import Team
from paroed.parallel.select import largest, sample
from paroed.solvers.certificate import Certified, Relaxation

MAX_LEAN = 0.1
"""A weight that is looser than this share of the loosest is never taken to be settled."""


def reduced_scores(relaxation: Relaxation, scores: Floats, prices: Floats) -> Floats:
    """Return what each local site is worth above its charges; −∞ where it is not free."""
    reduced = np.full(len(scores), -np.inf)
    for part in blocks(len(scores)):
        charges = relaxation.limits.charges(prices, part)
        np.subtract(scores[part], charges, out=reduced[part], where=relaxation.free[part])
    return reduced


def doubtful(relaxation: Relaxation, state: Certified) -> int:
    """Count the free sites whose weight is not the 0 or 1 that their score calls for."""
    count = 0
    for part in blocks(len(state.scores)):
        wanted = state.scores[part] > relaxation.limits.charges(state.prices, part)
        count += int(np.count_nonzero((state.weights[part] != wanted) & relaxation.free[part]))
    return int(relaxation.team.sum(count))


def first(relaxation: Relaxation, state: Certified, size: int, seed: int) -> tuple[Ints, Bools]:
    """Return about `size` local sites to start from, and the required ones to hold at 1."""
    worth = reduced_scores(relaxation, state.scores, 0 * state.prices)
    return _entrants(relaxation.team, worth, size, seed), relaxation.limits.required


def undecided(
    relaxation: Relaxation, state: Certified, prices: Floats, size: int, seed: int, lean: float
) -> tuple[Ints, Bools]:
    """Return about `size` local sites to solve for, and those to hold at 1. The rest are 0.

    The set keeps the most fractional weights and the weakest of those at 1, and takes in the best
    of those at 0. With `lean` above 0, weights that are looser than that share of the loosest
    are the only ones kept, and the set is no larger than what is in doubt calls for.
    """
    team, weights = relaxation.team, state.weights
    reduced = reduced_scores(relaxation, state.scores, prices)
    used = np.flatnonzero((weights > 0) & relaxation.free)
    looseness = np.minimum(weights[used], 1 - weights[used])
    settled = looseness <= lean * team.max(looseness.max(initial=0.0))
    # After an accurate solve, what is still loose belongs to the answer, however much that is.
    most = 3 * size // 2 if 0 < lean < MAX_LEAN else size // 2
    loose = used[largest(team, np.where(settled, -np.inf, looseness), most)]
    reduced[loose] = -np.inf
    ones = np.setdiff1d(used[weights[used] > 0.5], loose, assume_unique=True)
    margins, reduced[ones] = reduced[ones], -np.inf
    counts = [len(loose), np.count_nonzero(margins < 0), np.count_nonzero(reduced > 0)]
    kept, leaving, entering = team.sum(np.array(counts))
    spare = max(kept // 3, 120) if lean else size
    weakest = ones[largest(team, -margins, min(2 * leaving + spare, size // 4))]
    room = min(2 * entering + spare, max(size - kept - int(team.sum(len(weakest))), size // 4))
    held = relaxation.limits.required.copy()
    held[ones], held[weakest] = True, False
    return np.unique(np.concatenate([loose, weakest, _entrants(team, reduced, room, seed)])), held


def _entrants(team: Team, reduced: Floats, count: int, seed: int) -> Ints:
    """Pick `count` good sites. The very best crowd round one peak, so half are drawn at random."""
    hopeful = np.flatnonzero(reduced > 0)
    drawn = hopeful[sample(team, reduced[hopeful], count // 2 + 1, seed, exact=True)[0]]
    reduced[drawn] = -np.inf
    return np.union1d(drawn, largest(team, reduced, count - int(team.sum(len(drawn)))))


def sampled(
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
