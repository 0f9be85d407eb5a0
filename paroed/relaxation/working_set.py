"""Which sites a round of the solver works on, and how its answer spreads to the rest."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel import Team
from paroed.parallel.select import largest, sample
from paroed.relaxation.certificate import Certificate

ACTIVITY = (3e-3, 0.1)
"""The range of the activity threshold: the share of the loosest weight's distance from its bound
under which a weight counts as settled."""


def reduced_scores(whitened: WhitenedProblem, scores: Floats, multipliers: Floats) -> Floats:
    """Return what each local site is worth above its charges; −∞ where it is not free."""
    reduced = np.full(len(scores), -np.inf)
    for part in blocks(len(scores)):
        charges = whitened.constraints.charges(multipliers, part)
        np.subtract(scores[part], charges, out=reduced[part], where=whitened.free[part])
    return reduced


def doubtful(whitened: WhitenedProblem, state: Certificate) -> int:
    """Count the free sites whose weight is not the 0 or 1 that their score calls for."""
    count = 0
    for part in blocks(len(state.scores)):
        wanted = state.scores[part] > whitened.constraints.charges(state.multipliers, part)
        count += int(np.count_nonzero((state.weights[part] != wanted) & whitened.free[part]))
    return int(whitened.team.sum(count))


def fractional(team: Team, weights: Floats) -> int:
    """Count the weights of all ranks that are neither 0 nor 1."""
    return int(team.sum(np.count_nonzero(weights) - np.count_nonzero(weights == 1)))


def first(
    whitened: WhitenedProblem, state: Certificate, size: int, seed: int
) -> tuple[Ints, Bools]:
    """Return about `size` local sites to start from, and the required ones to hold at 1."""
    worth = reduced_scores(whitened, state.scores, 0 * state.multipliers)
    sites, constraints = _entrants(whitened.team, worth, size, seed), whitened.constraints
    return np.union1d(sites, constraints.feasible_point[0]), constraints.required


def undecided(
    whitened: WhitenedProblem,
    state: Certificate,
    multipliers: Floats,
    size: int,
    seed: int,
    reached: float | None,
) -> tuple[Ints, Bools]:
    """Return about `size` local sites to solve for, and those to hold at 1. The rest are 0.

    The set keeps the most fractional weights and the weakest of those at 1, and takes in the best
    of those at 0. Given the gap that the last set `reached`, it drops the weights that are all
    but settled, and is no larger than what is in doubt calls for.
    """
    # An interior point leaves every weight a little loose, the more so the wider its gap.
    activity = 0.0 if reached is None else np.clip(2 * reached**0.5, *ACTIVITY)
    team, weights = whitened.team, state.weights
    reduced = reduced_scores(whitened, state.scores, multipliers)
    used = np.flatnonzero((weights > 0) & whitened.free)
    looseness = np.minimum(weights[used], 1 - weights[used])
    settled = looseness <= activity * team.max(looseness.max(initial=0.0))
    # After an accurate solve, what is still loose belongs to the answer, however much that is.
    most = 3 * size // 2 if 0 < activity < ACTIVITY[1] else size // 2
    loose = used[largest(team, np.where(settled, -np.inf, looseness), most)]
    reduced[loose] = -np.inf
    ones = np.setdiff1d(used[weights[used] > 0.5], loose, assume_unique=True)
    margins, reduced[ones] = reduced[ones], -np.inf
    counts = [len(loose), np.count_nonzero(margins < 0), np.count_nonzero(reduced > 0)]
    kept, leaving, entering = team.sum(np.array(counts))
    spare = max(kept // 3, 120) if activity else size
    weakest = ones[largest(team, -margins, min(2 * leaving + spare, size // 4))]
    slack = min(2 * entering + spare, max(size - kept - int(team.sum(len(weakest))), size // 4))
    held = whitened.constraints.required.copy()
    held[ones], held[weakest] = True, False
    return np.unique(np.concatenate([loose, weakest, _entrants(team, reduced, slack, seed)])), held


def _entrants(team: Team, reduced: Floats, count: int, seed: int) -> Ints:
    """Pick `count` good sites. The very best crowd round one peak, so half are drawn at random."""
    everyone = (hopeful := reduced > 0).all()  # as at first, when copies would be as long
    drawn = sample(team, reduced if everyone else reduced[hopeful], count // 2 + 1, seed, True)[0]
    drawn = drawn if everyone else np.flatnonzero(hopeful)[drawn]
    reduced[drawn] = -np.inf
    return np.union1d(drawn, largest(team, reduced, count - int(team.sum(len(drawn)))))


def sampled(
    whitened: WhitenedProblem, state: Certificate, width: float, size: int, seed: int
) -> tuple[Ints, Floats]:
    """Sample the free sites, densely within `width` of the cut. Returns sites and copies."""
    importance = reduced_scores(whitened, state.scores, state.multipliers)
    for part in blocks(len(importance)):
        reduced, weights = importance[part], state.weights[part]
        distance = np.abs(reduced) / width
        # A weight far from where its score would put it is about to move.
        moving = np.abs(np.clip(0.5 + reduced / width, 0, 1) - weights) * whitened.free[part]
        importance[part] = np.maximum(1 / (1 + 2 * distance) ** 2, 0.25 * moving)
    return sample(whitened.team, importance, size, seed)
