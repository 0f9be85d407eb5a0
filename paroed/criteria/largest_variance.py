"""The G criterion: the largest posterior variance among the goal's quantities."""

from collections.abc import Mapping

import numpy as np

from paroed.arrays import Floats
from paroed.criteria.base import Criterion, Derivatives
from paroed.criteria.eigenvalue import barrier_dual
from paroed.criteria.kind import CriterionKind, GoalOnRows


class LargestVariance(Criterion):
    """φ = max v, for the variances v = `remainder` + diag(B M⁻¹ Bᵀ) with B = `goal`.

    φ has a kink wherever two variances tie, so the derivatives are those of the barrier
    min_t t − smoothing·Σ log(t − v_j). Its dual weights π sum to 1, so the convex Σ π_j·v_j
    lies below φ for every design: its tangent is a valid bound.
    """

    smooth = False

    def __init__(self, goal: Floats, remainder: Floats, *, prior: bool, weak: bool) -> None:
        super().__init__(prior, weak)
        self.goal, self.remainder, self.offset = goal, remainder + np.zeros(len(goal)), 0.0
        if weak:
            before = self.remainder + np.square(goal).sum(axis=1)
            self.offset = float(before.max())
            self._shifted = before - self.offset

    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        return np.asarray(self._variances(inverse_root, information).max(axis=-1))

    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        variances = self._variances(inverse_root, information)
        smoothing = max(smoothing, 1e-30 * float(np.abs(variances).max()), 1e-300)
        below = (variances.max() - variances) / smoothing
        dual = barrier_dual(below)
        return Derivatives(
            inverse_root,
            inverse_root @ (self.goal @ inverse_root).T * np.sqrt(dual),
            tilt=dual / np.sqrt(smoothing * (dual @ dual)),
            slack=smoothing * float(dual @ below),
            separable=np.full(len(dual), 1 / smoothing),
        )

    def _variances(self, inverse_root: Floats, information: Floats) -> Floats:
        """Return the variances v minus the offset, (..., quantities)."""
        spread = self.goal @ inverse_root
        if self.weak:  # the diagonal of B G M⁻¹ Bᵀ avoids cancellation when G is small
            explained = (spread * (self.goal @ information @ inverse_root)).sum(axis=-1)
            return np.asarray(self._shifted - explained)
        return np.asarray(self.remainder + np.square(spread).sum(axis=-1))


class GOptimality(CriterionKind):
    """Minimise the largest posterior variance among the unknowns, or the goal's quantities."""

    name = "G"
    measure = "largest variance"
    smooth = False
    needs_matrix = False
    minimax = True
    stored = ("goal", "remainder")

    def on_rows(self, goal: GoalOnRows) -> LargestVariance:
        """See `CriterionKind.on_rows`."""
        return LargestVariance(*goal.variances(), prior=goal.prior, weak=goal.weak)

    def gradient_root(self, spread: Floats, remainder: Floats) -> Floats:
        """See `CriterionKind.gradient_root`. The gradient picks the largest variance."""
        own = np.diagonal(remainder) if np.ndim(remainder) == 2 else remainder
        return spread[[np.argmax(np.square(spread).sum(axis=1) + own)]]

    def restore(self, arrays: Mapping[str, Floats], *, prior: bool, weak: bool) -> LargestVariance:
        """See `CriterionKind.restore`."""
        return LargestVariance(arrays["goal"], arrays["remainder"], prior=prior, weak=weak)
