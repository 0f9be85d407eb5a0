"""A forecast of how much of a matrix a range finder will leave, long before it gets there."""

import math

import numpy as np

from paroed.arrays import Floats

DEVIATIONS = 2.0
"""Every estimate is moved by this many of its standard deviations towards a low rank."""

EARLIEST = 90
"""Fewer directions than this say little about the tail."""


class TailForecast:
    """Follows the effective rank p = (Σσ²)² / Σσ⁴ of what is still outside the basis.

    One more direction takes a share 1/p of that. As the rank grows, p falls by one a direction
    if the spectrum is flat up to an end, stays as it is if the spectrum decays geometrically, and
    rises if it decays more slowly. The forecast carries on a fall as a straight line, and a rise
    as a power of the rank.
    """

    def __init__(self) -> None:
        self.seen: list[tuple[int, float]] = []

    def share_left(self, rank: int, gram: Floats, limit: int) -> float:
        """Return a low estimate of the share of the present remainder that is left at `limit`.

        `gram` holds the inner products of random probes of the remainder at this `rank`.
        """
        count, gram = len(gram), gram / np.trace(gram)
        effective = (count - 1) / count / max(2 * np.square(np.triu(gram, 1)).sum(), 1e-300)
        error = effective * 2 * math.hypot(1 / count, 1 / math.sqrt(count * effective))
        low, slope, power = max(effective - DEVIATIONS * error, 1.0), -1.0, 0.0
        if self.seen:
            before, high = self.seen[-1]
            slope = max((low - high) / (rank - before), slope)
            power = min(math.log(low / high) / math.log(rank / before), 0.99)
        if rank >= EARLIEST:
            self.seen.append((rank, effective + DEVIATIONS * error))
        if slope >= 0:  # a rise often slows down later, so it is given twice the directions
            return math.exp(-rank / low * ((2 * limit / rank) ** (1 - power) - 1) / (1 - power))
        return float(max(1 + slope * (limit - rank) / low, 0.0) ** (-1 / slope))
