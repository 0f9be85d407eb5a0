"""The D criterion: the log-determinant of the posterior covariance."""

from collections.abc import Mapping

import numpy as np

from paroed.arrays import Floats, upper_factor
from paroed.criteria.base import Criterion, Derivatives, determinant_ratio, reduction
from paroed.criteria.gains import DETERMINANT
from paroed.criteria.kind import CriterionKind, GoalOnCovariances, GoalOnRows, Terms
from paroed.errors import InputError

DEPENDENT = 1e-7
"""Quantities are linearly dependent if a singular value is below this fraction of the largest."""


class Determinant(Criterion):
    """φ = `offset` + log det(C + B M⁻¹ Bᵀ), or `offset` − log det M with no `goal`.

    `goal` is B, (size, rank), and `remainder` a square root of C, (any, size). With a prior they
    must be scaled so that C + B Bᵀ = I.
    """

    algebra = DETERMINANT

    def __init__(
        self,
        offset: float,
        goal: Floats | None = None,
        remainder: Floats | None = None,
        *,
        prior: bool,
        weak: bool,
    ) -> None:
        super().__init__(prior, weak)
        self.offset, self.goal = offset, goal
        self.remainder = remainder

    def pair_change(self, k1: tuple[Floats, ...], k2: tuple[Floats, ...]) -> Floats:
        """See `Criterion.pair_change`."""
        change = -np.log(determinant_ratio(*k1))
        if self.goal is not None:
            change += np.log(determinant_ratio(*(a - b for a, b in zip(k1, k2, strict=True))))
        return change

    def judged_root(self, prior_root: Floats) -> Floats:
        """See `Criterion.judged_root`. Z·Zᵀ is the white unknowns' covariance given the goal."""
        if self.goal is None:
            return np.zeros((len(prior_root), 0))
        spread = self._covariance_root(self.goal @ prior_root)
        basis = np.linalg.qr(spread, mode="complete")[0]
        return np.ascontiguousarray(basis[: len(prior_root), spread.shape[1] :])

    @property
    def reducible(self) -> bool:
        """See `Criterion.reducible`. A subclass may have another loss."""
        return type(self) is Determinant

    def leading(self, count: int) -> Criterion:
        """See `Criterion.leading`."""
        if self.goal is None or self.remainder is None:
            return Determinant(0.0, prior=True, weak=self.weak)
        observed, goal = np.linalg.qr(self.goal[:, :count])
        remainder = np.vstack([self.remainder, self.goal[:, count:].T]) @ observed
        return Determinant(0.0, goal, upper_factor(remainder), prior=True, weak=self.weak)

    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        if self.weak:
            if self.goal is None:
                return -np.log1p(np.linalg.eigvalsh(information)).sum(axis=-1)
            shares = np.linalg.eigvalsh(reduction(self.goal, inverse_root, information))
            return np.log1p(-shares).sum(axis=-1)
        triangle = inverse_root
        if self.goal is not None:
            triangle = upper_factor(self._covariance_root(self.goal @ inverse_root))
        return 2 * np.log(np.abs(np.diagonal(triangle, axis1=-2, axis2=-1))).sum(axis=-1)

    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        if self.goal is None:
            return Derivatives(inverse_root, inverse_root, square=-1.0)
        basis = np.linalg.qr(self._covariance_root(self.goal @ inverse_root))[0]
        return Derivatives(inverse_root, inverse_root @ basis[: len(inverse_root)], square=-1.0)

    def _covariance_root(self, spread: Floats) -> Floats:
        """Return a tall square root of the goal's covariance."""
        if self.remainder is None:
            return spread.mT
        remainder = np.broadcast_to(self.remainder, (*spread.shape[:-2], *self.remainder.shape))
        return np.concatenate([spread.mT, remainder], axis=-2)


class DOptimality(CriterionKind):
    """Minimise the log-determinant of the posterior covariance."""

    name = "D"
    measure = "log-determinant"
    full_measure = "log-determinant of the covariance"
    logarithmic = True
    allows_truncation = True
    algebra = DETERMINANT
    stored = ("goal", "remainder")

    def on_rows(self, goal: GoalOnRows) -> Determinant:
        """See `CriterionKind.on_rows`."""
        if goal.whole:
            return Determinant(goal.prior_log_determinant(), prior=goal.prior, weak=goal.weak)
        spread, remainder_root = goal.matrix_root()
        normalised = goal.team.on_root(lambda: _normalise(spread, remainder_root))
        return Determinant(*normalised, prior=goal.prior, weak=goal.weak)

    def on_covariances(self, goal: GoalOnCovariances[Terms]) -> Terms:
        """See `CriterionKind.on_covariances`."""
        return goal.determinant()

    def gradient_root(self, spread: Floats, remainder: Floats) -> Floats:
        """See `CriterionKind.gradient_root`. The gradient is S⁻¹."""
        values, vectors = np.linalg.eigh(spread @ spread.T + remainder)
        return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1]))).T @ spread)

    def restore(self, arrays: Mapping[str, Floats], *, prior: bool, weak: bool) -> Determinant:
        """See `CriterionKind.restore`."""
        return Determinant(0.0, arrays.get("goal"), arrays.get("remainder"), prior=prior, weak=weak)


def _normalise(spread: Floats, remainder_root: Floats) -> tuple[float, Floats, Floats]:
    """Transform the quantities so that their prior covariance C + B Bᵀ is the identity.

    Returns:
        The original log det(C + B Bᵀ), the new B, and a square root of the new C.
    """
    root = np.vstack([spread.T, remainder_root])
    norms = np.linalg.norm(root, axis=0)
    basis, sizes, _ = np.linalg.svd(root / np.where(norms > 0, norms, 1), full_matrices=False)
    if (rank := np.count_nonzero(sizes > DEPENDENT * sizes[0])) < len(spread):
        raise InputError(
            f"the goal has {len(spread)} quantities but their prior covariance has rank {rank}, "
            "so its determinant is 0; use fewer quantities, or criterion A"
        )
    offset = 2 * float(np.log(sizes).sum() + np.log(norms).sum())
    # Only the combinations that the sites observe change with the design.
    observed, goal = np.linalg.qr(basis[: spread.shape[1]].T)
    return offset, goal, upper_factor(basis[spread.shape[1] :] @ observed)
