"""The A criterion: the total posterior variance."""

import numpy as np

from paroed.arrays import Floats, product
from paroed.criteria.base import Criterion, Derivatives, trace_change
from paroed.criteria.gains import TRACE


class Trace(Criterion):
    """φ = `unobserved` + tr(B M⁻¹ Bᵀ), for `goal` B, (any, rank)."""

    updatable = True
    algebra = TRACE
    pair_change = staticmethod(trace_change)

    def __init__(self, goal: Floats, unobserved: float, *, prior: bool, weak: bool) -> None:
        super().__init__(prior, weak)
        self.goal = goal
        self.offset = unobserved + (float(np.vdot(goal, goal)) if weak else 0.0)

    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        spread = product(self.goal, inverse_root)
        if self.weak:
            # The trace of B G M⁻¹ Bᵀ, which keeps its digits when G is small.
            return -(spread * (self.goal @ information @ inverse_root)).sum(axis=(-2, -1))
        return np.square(spread).sum(axis=(-2, -1))

    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        return Derivatives(inverse_root, product(inverse_root, product(self.goal, inverse_root).T))
