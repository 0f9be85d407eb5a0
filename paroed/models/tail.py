"""Predicting early whether a range finder will converge before it reaches the largest rank."""

import math

import numpy as np

from paroed.arrays import Floats

DEVIATIONS = 2.0
"""Each estimate is biased towards a low rank by this many standard deviations."""

MIN_FORECAST_RANK = 90
"""Below this rank, the residual says too little about the tail of the spectrum to extrapolate."""


class TailForecast:
    """Extrapolates the effective rank p = (Σσ²)² / Σσ⁴ of the residual outside the basis.

    One more basis vector removes about a fraction 1/p of the residual's squared norm. As the basis
    grows, p falls by 1 for each vector if the spectrum is flat up to a cut-off, is constant if the
    spectrum decays geometrically, and rises if it decays more slowly. A fall is extrapolated
    linearly, and a rise as a power of the rank.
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
        if rank >= MIN_FORECAST_RANK:
            self.seen.append((rank, effective + DEVIATIONS * error))
        if slope >= 0:  # A rise often slows later, so extrapolate to twice the limit.
            return math.exp(-rank / low * ((2 * limit / rank) ** (1 - power) - 1) / (1 - power))
        return float(max(1 + slope * (limit - rank) / low, 0.0) ** (-1 / slope))
