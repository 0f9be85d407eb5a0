"""Choose the sites that a round of the Newton solver works on."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.parallel import Team
from paroed.parallel.select import largest, sample
from paroed.relaxation.certificate import Certificate

ACTIVITY = (3e-3, 0.1)
"""The least and the greatest threshold below which a weight counts as being at its bound.

The threshold is a share of the largest distance of any weight from its nearer bound.
"""


def reduced_scores(whitened: WhitenedProblem, scores: Floats, multipliers: Floats) -> Floats:
    """Return each local site's score minus its constraints' charges; −∞ where it is not free."""
    reduced = np.full(len(scores), -np.inf)
    for part in blocks(len(scores)):
        charges = whitened.constraints.charges(multipliers, part)
        np.subtract(scores[part], charges, out=reduced[part], where=whitened.free[part])
    return reduced


def count_undecided(whitened: WhitenedProblem, state: Certificate) -> int:
    """Count the free sites whose weight is not the 0 or 1 that their score calls for."""
    count = 0
    for part in blocks(len(state.scores)):
        wanted = state.scores[part] > whitened.constraints.charges(state.multipliers, part)
        count += int(np.count_nonzero((state.weights[part] != wanted) & whitened.free[part]))
    return int(whitened.team.sum(count))


def count_fractional(team: Team, weights: Floats) -> int:
    """Count the weights of all ranks that are neither 0 nor 1."""
    return int(team.sum(np.count_nonzero(weights) - np.count_nonzero(weights == 1)))


def initial_set(
    whitened: WhitenedProblem, state: Certificate, size: int, seed: int
) -> tuple[Ints, Bools]:
    """Return about `size` sites for the first working set, and the required sites to hold at 1."""
    reduced = reduced_scores(whitened, state.scores, 0 * state.multipliers)
    sites, constraints = _entering_sites(whitened.team, reduced, size, seed), whitened.constraints
    return np.union1d(sites, constraints.feasible_point[0]), constraints.required


def next_set(
    whitened: WhitenedProblem,
    state: Certificate,
    multipliers: Floats,
    size: int,
    seed: int,
    reached: float | None,
) -> tuple[Ints, Bools]:
    """Return about `size` sites for the next working set, and a mask of the sites to hold at 1.

    All other sites are fixed at 0. The set keeps the most fractional weights, and adds the sites at
    1 with the lowest reduced scores and the sites at 0 with the highest. If the gap that the last
    set `reached` is passed, weights very near a bound count as being on it, and the set is only as
    large as the number of undecided sites requires.
    """
    # An interior-point solution stays off the bounds by a distance that grows with its gap.
    activity = 0.0 if reached is None else np.clip(2 * reached**0.5, *ACTIVITY)
    team, weights = whitened.team, state.weights
    reduced = reduced_scores(whitened, state.scores, multipliers)
    used = np.flatnonzero((weights > 0) & whitened.free)
    distance_to_bound = np.minimum(weights[used], 1 - weights[used])
    settled = distance_to_bound <= activity * team.max(distance_to_bound.max(initial=0.0))
    # Weights that stay fractional after an accurate solve belong to the optimum, so keep more.
    most = 3 * size // 2 if 0 < activity < ACTIVITY[1] else size // 2
    loose = used[largest(team, np.where(settled, -np.inf, distance_to_bound), most)]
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
    return np.unique(
        np.concatenate([loose, weakest, _entering_sites(team, reduced, slack, seed)])
    ), held


def _entering_sites(team: Team, reduced: Floats, count: int, seed: int) -> Ints:
    """Pick `count` sites with high `reduced` scores, which are overwritten.

    The very best sites cluster around one peak, so half are drawn at random, in proportion to their
    scores.
    """
    improving = reduced > 0
    all_improving = (
        improving.all()
    )  # as in the first round, where masking would copy the whole vector
    drawn = sample(
        team, reduced if all_improving else reduced[improving], count // 2 + 1, seed, True
    )[0]
    drawn = drawn if all_improving else np.flatnonzero(improving)[drawn]
    reduced[drawn] = -np.inf
    return np.union1d(drawn, largest(team, reduced, count - int(team.sum(len(drawn)))))


def importance_sample(
    whitened: WhitenedProblem, state: Certificate, width: float, size: int, seed: int
) -> tuple[Ints, Floats]:
    """Sample about `size` free sites, most densely where the reduced score is within `width` of 0.

    Returns the local sites and how many sites each one stands for.
    """
    importance = reduced_scores(whitened, state.scores, state.multipliers)
    for part in blocks(len(importance)):
        reduced, weights = importance[part], state.weights[part]
        distance = np.abs(reduced) / width
        # A weight far from where its score would put it is about to move.
        moving = np.abs(np.clip(0.5 + reduced / width, 0, 1) - weights) * whitened.free[part]
        importance[part] = np.maximum(1 / (1 + 2 * distance) ** 2, 0.25 * moving)
    return sample(whitened.team, importance, size, seed)
