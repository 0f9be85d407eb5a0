"""Sum-up rounding, along a space-filling curve that keeps neighbouring sites together.

The weights are added up in order, and a site is chosen whenever the sum, rounded, goes up by one.
"""

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints import Constraints
from paroed.parallel import Team

ONE = 1 << 32
"""Weights are added as integer multiples of 1 / ONE, so the sums do not depend on the ranks."""

HALF = ONE // 2 + (ONE >> 16)
"""Slightly more than ½, so that a sum that is ½ to the solver's accuracy picks the earlier site."""

MAX_CELLS = 1 << 16
"""The most cells along the curve. Ranks exchange only the cells' total weights."""


def sum_up(constraints: Constraints, weights: Floats, ordered: bool) -> Bools:
    """Round local `weights`, so that each stretch of the curve keeps its sum to within 1.

    The curve takes one kind of site after another, so that each region keeps its count too. It
    follows the sites' numbers if they are `ordered` or have no coordinates.
    """
    team, chosen = constraints.team, weights >= 1
    sites = np.flatnonzero((weights > 0) & ~chosen)
    kinds, cells = constraints.kinds[sites], constraints.table.shape[1]
    if not ordered and (places := constraints.places) is not None:
        wanted = min(16 * int(team.sum(len(sites))), MAX_CELLS // cells)
        bits = max(wanted.bit_length() - 1, 0) // places.dimension
        low, high = places.box.T
        unit = (places.local(sites) - low) / np.where(high > low, high - low, 1)
        corners = np.clip((unit * (1 << bits)).astype(int), 0, (1 << bits) - 1)
        kinds = (kinds << (bits * places.dimension)) + hilbert(corners, bits)
        cells <<= bits * places.dimension
    chosen[sites] = round_in_cells(team, weights[sites], kinds, cells)
    return chosen


def round_in_cells(team: Team, weights: Floats, cells: Ints, count: int) -> Bools:
    """Round in the order of `cells`, each under `count`, and within a cell in the given order."""
    order = np.argsort(cells, kind="stable")
    amounts = np.rint(weights[order] * ONE).astype(np.int64)
    mine = np.zeros(count, np.int64)
    np.add.at(mine, cells[order], amounts)
    others = team.sum(mine) - mine
    before = np.cumsum(others) - others + team.sum_before(mine)
    running = np.cumsum(amounts) + before[cells[order]] + HALF
    chosen = np.empty(len(weights), bool)
    chosen[order] = running // ONE > (running - amounts) // ONE
    return chosen


def hilbert(corners: Ints, bits: int) -> Ints:
    """Number the cells `corners`, (cells, dimension), of a cube 2^bits wide along Hilbert's curve.

    The method is Skilling's (2004): undo the turns, level by level, then read a Gray code.
    """
    axes = corners.T.copy()
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in axes:
            high = (axis >> level) & 1
            swapped = ((axes[0] ^ axis) & below) * (1 - high)
            axis ^= swapped
            axes[0] ^= swapped | (below * high)
    number, bit = np.zeros(len(corners), int), np.zeros(len(corners), int)
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            bit ^= (axis >> level) & 1
            number = 2 * number + bit
    return number
