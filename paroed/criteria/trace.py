"""The A criterion: the total posterior variance."""

from collections.abc import Mapping

import numpy as np

from paroed.arrays import Floats, product, upper_factor
from paroed.criteria.base import Criterion, Derivatives
from paroed.criteria.gains import TRACE
from paroed.criteria.kind import CriterionKind, GoalOnCovariances, GoalOnRows, Terms


class Trace(Criterion):
    """φ = `unobserved` + tr(B M⁻¹ Bᵀ), for `goal` B, (any, rank)."""

    algebra = TRACE

    def __init__(self, goal: Floats, unobserved: float, *, prior: bool, weak: bool) -> None:
        super().__init__(prior, weak)
        self.goal = goal
        self.offset = unobserved + (float(np.vdot(goal, goal)) if weak else 0.0)

    def judged_root(self, prior_root: Floats) -> Floats:
        """See `Criterion.judged_root`."""
        return np.ascontiguousarray((self.goal @ prior_root).T)

    @property
    def reducible(self) -> bool:
        """See `Criterion.reducible`. A subclass may have another loss."""
        return type(self) is Trace

    def leading(self, count: int) -> Criterion:
        """See `Criterion.leading`."""
        return Trace(upper_factor(self.goal[:, :count]), 0.0, prior=True, weak=self.weak)

    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        spread = product(self.goal, inverse_root)
        if self.weak:
            # The trace of B G M⁻¹ Bᵀ, a form that avoids cancellation when G is small.
            return -(spread * (self.goal @ information @ inverse_root)).sum(axis=(-2, -1))
        return np.square(spread).sum(axis=(-2, -1))

    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        return Derivatives(inverse_root, product(inverse_root, product(self.goal, inverse_root).T))


class AOptimality(CriterionKind):
    """Minimise the sum of the posterior variances."""

    name = "A"
    measure = "total variance"
    additive = True
    allows_target = True
    needs_matrix = False
    allows_truncation = True
    algebra = TRACE
    stored = ("goal",)

    def on_rows(self, goal: GoalOnRows) -> Trace:
        """See `CriterionKind.on_rows`."""
        return Trace(*goal.trace(), prior=goal.prior, weak=goal.weak)

    def on_covariances(self, goal: GoalOnCovariances[Terms]) -> Terms:
        """See `CriterionKind.on_covariances`."""
        return goal.trace()

    def restore(self, arrays: Mapping[str, Floats], *, prior: bool, weak: bool) -> Trace:
        """See `CriterionKind.restore`."""
        return Trace(arrays["goal"], 0.0, prior=prior, weak=weak)
