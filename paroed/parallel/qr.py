"""The triangular factor of a tall matrix whose rows are split across ranks."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from paroed.arrays import Floats, upper_factor
from paroed.parallel.team import Team


def tall_qr(team: Team, parts: Iterable[Floats], width: int) -> Floats:
    """Return R, at most (width, width), with RᵀR = AᵀA, from this rank's blocks of rows of A.

    This is the tall-skinny QR factorisation (TSQR): triangular factors are stacked and factored
    again, first block by block and then up a tree of the ranks. Collective.
    """
    return team.fold(reduce(_merge, parts, np.zeros((0, width))), _merge)


def _merge(upper: Floats, lower: Floats) -> Floats:
    return upper_factor(np.vstack([upper, lower]))
