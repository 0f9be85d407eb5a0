"""Order statistics and samples of values that are split across ranks.

The answers do not depend on the split, and the messages do not grow with the number of values.
"""

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.parallel.team import Team

BINS = 2048
"""The bins of the histogram that narrows a search. This few values are gathered and sorted."""

SAMPLE_SIZE = 16_000
"""The approximate size of the sample from which a threshold is first bracketed."""

BRACKET_DEVIATIONS = 3.0
"""The bracket's half-width, in standard deviations. A bracket that misses costs only time."""


def threshold(team: Team, values: Floats, amount: float, sizes: Floats | None = None) -> float:
    """Return the value at which the sizes, added from the largest value down, reach `amount`.

    Sizes default to 1. Values of −∞ are left out, and −∞ is returned if the rest fall short.
    """
    if sizes is None:
        values, amount = _narrow_by_sampling(team, values, amount)
    while team.sum(len(values)) > BINS:
        low, high = _span(team, values)
        if high == -np.inf:
            return -np.inf
        totals = np.zeros(BINS + 2)
        for rows in blocks(len(values)):
            part = None if sizes is None else sizes[rows]
            totals += np.bincount(_bins(values[rows], low, high), part, BINS + 2)
        above = np.cumsum(team.sum(totals)[:0:-1])
        if above[-1] < amount:
            return -np.inf
        if low == high or amount <= 0:
            return high
        passed = int(np.searchsorted(above, amount))
        amount -= above[passed - 1] if passed else 0.0
        wanted = BINS + 1 - passed
        kept = np.zeros(len(values), bool)
        for rows in blocks(len(values)):
            kept[rows] = _bins(values[rows], low, high) == wanted
        values, sizes = values[kept], None if sizes is None else sizes[kept]
        # Round-off in the sums must not let the chosen bin fall short.
        amount = min(amount, team.sum(len(values) if sizes is None else sizes.sum()) * (1 - 1e-12))
    values = team.join(values)
    order = np.argsort(-values, kind="stable")
    reached = np.cumsum(np.ones(len(values)) if sizes is None else team.join(sizes)[order])
    at = int(np.searchsorted(reached, amount))
    return float(values[order[at]]) if at < len(values) else -np.inf


def largest(team: Team, values: Floats, count: int) -> Ints:
    """Return the local positions of the `count` largest values above −∞; ties go to the first."""
    if count <= 0:
        return np.zeros(0, int)
    cut = threshold(team, values, count)
    above = np.flatnonzero(values > cut)
    if cut == -np.inf:
        return above
    tied = np.flatnonzero(values == cut)
    room = count - int(team.sum(len(above))) - int(team.sum_before(len(tied)))
    return np.union1d(above, tied[: max(room, 0)])


def sample(
    team: Team, importance: Floats | Bools, count: int, seed: int, exact: bool = False
) -> tuple[Ints, Floats]:
    """Draw about `count` items in proportion to `importance`, one from each equal stratum.

    Returns their local positions, ascending, and how many items each stands for (1 if it was
    certain to be drawn), so that weighted sums over the sample are unbiased. An item that spans
    several strata is drawn only once. With `exact`, its spare draws go to the other items.
    """
    mine = float(np.count_nonzero(importance) if importance.dtype == bool else importance.sum())
    total, reached = float(team.sum(mine)), float(team.sum_before(mine))
    drawn: list[Ints] = [np.zeros(0, int)]
    if not total > 0:
        return drawn[0], np.zeros(0)
    stratum = total / count
    for _ in range(8 if exact else 0):
        certain = importance >= stratum
        others = importance @ ~certain if certain.any() else mine
        taken, rest = team.sum(np.array([np.count_nonzero(certain), others]))
        if rest <= 0 or taken >= count or rest / (count - taken) > 0.9 * stratum:
            break
        stratum = rest / (count - taken)
    if stratum < total / count:
        return sample(team, np.minimum(importance, stratum), count, seed)
    marks = (np.arange(count) + np.random.default_rng(seed).random(count)) * stratum
    for rows in blocks(len(importance)):
        running = np.cumsum(importance[rows], dtype=float) + reached
        first, last = np.searchsorted(marks, [reached, running[-1]])
        drawn.append(rows.start + np.searchsorted(running, marks[first:last], side="right"))
        drawn.append(rows.start + np.flatnonzero(importance[rows] >= stratum))
        reached = float(running[-1])
    positions, times = np.unique(np.concatenate(drawn), return_counts=True)
    expected = importance[positions] / stratum
    return positions, np.where(importance[positions] >= stratum, 1.0, times / expected)


def _narrow_by_sampling(team: Team, values: Floats, amount: float) -> tuple[Floats, float]:
    """Narrow the search for the `amount`-th largest value by bracketing it from a sample.

    Returns the local values inside the bracket and the wanted value's position among all ranks'
    such values. If the bracket misses, returns the arguments unchanged.
    """
    total = int(team.sum(len(values)))
    if total < 16 * BINS:
        return values, amount
    stride = max(total // SAMPLE_SIZE, 4) | 1
    drawn = np.sort(team.join(values[::stride]))[::-1]
    place = amount / total * len(drawn)
    first, last = (
        int(place - BRACKET_DEVIATIONS * (place**0.5 + 1)),
        int(place + BRACKET_DEVIATIONS * (place**0.5 + 2)),
    )
    high = drawn[min(first, len(drawn) - 1)] if first >= 0 else np.inf
    low = drawn[last] if 0 <= last < len(drawn) else -np.inf
    kept, above = [values[:0]], 0
    for rows in blocks(len(values)):
        part = values[rows]
        over = part > high
        above += int(np.count_nonzero(over))
        kept.append(part[(part >= low) ^ over])
    near = np.concatenate(kept)
    higher, inside = team.sum(np.array([above, len(near)]))
    return (near, amount - higher) if higher < amount <= higher + inside else (values, amount)


def _span(team: Team, values: Floats) -> tuple[float, float]:
    """Return the least and the greatest value above −∞ on all ranks."""
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if low == -np.inf:
        low = values.min(initial=np.inf, where=values > -np.inf)
    ends = team.max(np.array([-low, high]))
    return -float(ends[0]), float(ends[1])


def _bins(values: Floats, low: float, high: float) -> Ints:
    """Number the bins from 1 to BINS + 1, with 0 for −∞."""
    scaled = values - low
    scaled /= (high - low) or 1.0
    scaled *= BINS
    scaled += 1
    return np.maximum(scaled, 0, out=scaled).astype(np.intp)
