"""The combination of several scenarios' losses into one: a weighted sum, or the worst case."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats


@dataclass(frozen=True)
class Aggregate:
    """The sum of the terms `weights`·loss + `offsets` over scenarios or, if `worst`, the largest.

    `weights` are above 0, so the aggregate of convex losses is convex. Both are (scenarios,).
    """

    weights: Floats
    offsets: Floats
    worst: bool = False

    def terms(self, losses: Floats | Sequence[float]) -> Floats:
        """Return each scenario's term for `losses`, (..., scenarios)."""
        return self.weights * np.asarray(losses) + self.offsets

    def __call__(self, losses: Floats | Sequence[float]) -> Floats:
        """Return the aggregate of `losses`, (..., scenarios)."""
        terms = self.terms(losses)
        return np.asarray(terms.max(axis=-1) if self.worst else terms.sum(axis=-1))

    def change(self, losses: Floats | Sequence[float], changes: Iterable[Floats]) -> Floats:
        """Return the change in the aggregate of `losses`, from each scenario's `changes`."""
        terms, total = self.terms(losses), None
        for weight, below, change in zip(self.weights, terms - terms.max(), changes, strict=True):
            moved = change if weight == 1 else weight * change
            if self.worst:
                total = moved + below if total is None else np.maximum(total, moved + below)
            else:
                total = moved if total is None else total + moved
        return np.asarray(total)

    def smoothings(self, smoothing: float) -> Floats:
        """Return the smoothing for each scenario that gives the aggregate this `smoothing`."""
        return smoothing / self.weights if self.worst else np.full(len(self.weights), smoothing)


SINGLE = Aggregate(np.ones(1), np.zeros(1))
"""The aggregate of a problem without scenarios."""
