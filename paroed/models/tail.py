"""A forecast of how much of a matrix a range finder will leave, long before it gets there."""

import math

import numpy as np

from paroed.arrays import Floats

DEVIATIONS = 3.0
"""Every estimate is moved by this many of its standard deviations towards a low rank."""


class TailForecast:
    """Follows the effective rank p = (Σσ²)² / Σσ⁴ of what is still outside the basis.

    One more direction takes a share 1/p of that. As the rank grows, p falls by one a direction
    if the spectrum is flat up to an end, stays as it is if the spectrum decays geometrically, and
    rises for a power law. The forecast carries on the slope seen so far.
    """

    def __init__(self) -> None:
        self.seen: list[tuple[int, float, float]] = []

    def share_left(self, rank: int, gram: Floats, limit: int) -> float:
        """Return a low estimate of the share of the present remainder that is left at `limit`.

        `gram` holds the inner products of random probes of the remainder at this `rank`.
        """
        count, gram = len(gram), gram / np.trace(gram)
        effective = (count - 1) / count / max(2 * np.square(np.triu(gram, 1)).sum(), 1e-300)
        error = effective * 2 * math.hypot(1 / count, 1 / math.sqrt(count * effective))
        slope = -1.0
        if len(self.seen) >= 2:  # the first few directions say little about the tail
            before, was, doubt = self.seen[-1]
            change = effective - was - DEVIATIONS * math.hypot(error, doubt)
            slope = max(change / (rank - before), slope)
        self.seen.append((rank, effective, error))
        steps = (limit - rank) / max(effective - DEVIATIONS * error, 1.0)
        if slope * steps <= -1:
            return 0.0
        return math.exp(-math.log1p(slope * steps) / slope if slope else -steps)
