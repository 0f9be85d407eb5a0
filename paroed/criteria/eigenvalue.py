"""The E criterion: the largest posterior variance in any direction."""

from collections.abc import Mapping

import numpy as np

from paroed.arrays import Floats
from paroed.criteria.base import Criterion, Derivatives, reduction
from paroed.criteria.kind import CriterionKind, GoalOnRows
from paroed.errors import InputError

TIES = (
    "with criterion E every design ties: some direction is seen by no site, so the largest "
    "posterior variance stays the prior's; set a `goal` (such as goal.modes) that the sites observe"
)

NO_GAIN = 1e-12
"""If all sites together gain less than this fraction of the objective, every design ties."""


class Eigenvalue(Criterion):
    """φ = λmax(S) with S = C + B M⁻¹ Bᵀ, for `goal` B, (size, rank), and `remainder` C.

    φ has a kink wherever λmax is repeated, so the derivatives are those of the barrier
    min_t t − smoothing·log det(tI − S). Its dual Y = smoothing·(tI − S)⁻¹ has trace 1, so the
    convex function tr(Y S) lies below φ for every design: its tangent is a valid bound.
    """

    smooth = False

    def __init__(self, goal: Floats, remainder: Floats, *, prior: bool, weak: bool) -> None:
        super().__init__(prior, weak)
        self.goal, self.remainder, self.offset = goal, remainder, 0.0
        if weak:
            before = remainder + goal @ goal.T
            self.offset = float(np.linalg.eigvalsh(before)[-1])
            self._shifted = before - self.offset * np.eye(len(goal))

    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        return np.linalg.eigvalsh(self._matrix(inverse_root, information))[..., -1]

    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        values, vectors = np.linalg.eigh(self._matrix(inverse_root, information))
        smoothing = max(smoothing, 1e-30 * float(np.abs(values).max()), 1e-300)
        below = (values[-1] - values) / smoothing
        dual = barrier_dual(below)
        spread = (self.goal @ inverse_root).T @ (vectors * np.sqrt(dual))
        return Derivatives(
            inverse_root,
            inverse_root @ spread,
            square=1 / smoothing,
            tilt=dual / np.sqrt(smoothing * (dual @ dual)),
            slack=smoothing * float(dual @ below),
        )

    def _matrix(self, inverse_root: Floats, information: Floats) -> Floats:
        """Return the goal's posterior covariance S, minus `offset` times the identity."""
        if self.weak:
            return self._shifted - reduction(self.goal, inverse_root, information)
        spread = self.goal @ inverse_root
        return self.remainder + spread @ spread.mT


class EOptimality(CriterionKind):
    """Minimise the largest eigenvalue of the posterior covariance."""

    name = "E"
    measure = "largest eigenvalue"
    smooth = False
    spectral = True
    stored = ("goal", "remainder")

    @property
    def full_measure(self) -> str:
        """See `CriterionKind.full_measure`."""
        return "largest eigenvalue of the posterior covariance"

    def on_rows(self, goal: GoalOnRows) -> Eigenvalue:
        """See `CriterionKind.on_rows`."""
        spread, remainder = goal.spectrum(TIES)

        def build() -> Eigenvalue:
            criterion = Eigenvalue(spread, remainder, prior=goal.prior, weak=goal.weak)
            if goal.prior:
                before = criterion.loss(np.diag(0 * goal.strengths))
                gain = before - criterion.loss(np.diag(goal.strengths))
                if gain <= NO_GAIN * (criterion.offset + before):
                    raise InputError(TIES)
            return criterion

        return goal.team.on_root(build)

    def gradient_root(self, spread: Floats, remainder: Floats) -> Floats:
        """See `CriterionKind.gradient_root`. The gradient projects on the leading eigenvector."""
        vectors = np.linalg.eigh(spread @ spread.T + remainder)[1]
        return np.asarray(vectors[:, -1:].T @ spread)

    def restore(self, arrays: Mapping[str, Floats], *, prior: bool, weak: bool) -> Eigenvalue:
        """See `CriterionKind.restore`."""
        return Eigenvalue(arrays["goal"], arrays["remainder"], prior=prior, weak=weak)


def barrier_dual(below: Floats) -> Floats:
    """Return the barrier's dual weights y = 1 / (t + `below`), for the t at which they sum to 1.

    `below` holds the distance of each value below the largest, divided by the smoothing.
    """
    # Newton's method on the concave 1 / Σ y rises to t from below, without overshooting.
    height = 1.0
    for _ in range(100):
        dual = 1 / (height + below)
        total = dual.sum()
        if total < 1 + 1e-14:
            break
        height += total * (total - 1) / (dual @ dual)
    return np.asarray(dual / total)
