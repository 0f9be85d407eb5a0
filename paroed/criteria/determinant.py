"""The D criterion: the log-determinant of the posterior covariance."""

import numpy as np

from paroed.arrays import Floats, upper_factor
from paroed.criteria.base import Criterion, Derivatives, determinant_ratio, reduction
from paroed.criteria.gains import DETERMINANT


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
        self.remainder, self.updatable = remainder, goal is None

    def pair_change(self, k1: tuple[Floats, ...], k2: tuple[Floats, ...]) -> Floats:
        """See `Criterion.pair_change`."""
        change = -np.log(determinant_ratio(*k1))
        if self.goal is not None:
            change += np.log(determinant_ratio(*(a - b for a, b in zip(k1, k2, strict=True))))
        return change

    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        if self.weak:
            if self.goal is None:
                return -np.log1p(np.linalg.eigvalsh(information)).sum(axis=-1)
            shares = np.linalg.eigvalsh(reduction(self.goal, inverse_root, information))
            return np.log1p(-shares).sum(axis=-1)
        triangle = inverse_root
        if self.goal is not None:
            triangle = upper_factor(self._stacked(self.goal @ inverse_root))
        return 2 * np.log(np.abs(np.diagonal(triangle, axis1=-2, axis2=-1))).sum(axis=-1)

    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        if self.goal is None:
            return Derivatives(inverse_root, inverse_root, square=-1.0)
        basis = np.linalg.qr(self._stacked(self.goal @ inverse_root))[0]
        return Derivatives(inverse_root, inverse_root @ basis[: len(inverse_root)], square=-1.0)

    def _stacked(self, spread: Floats) -> Floats:
        """Return a tall square root of the goal's covariance."""
        if self.remainder is None:
            return spread.mT
        remainder = np.broadcast_to(self.remainder, (*spread.shape[:-2], *self.remainder.shape))
        return np.concatenate([spread.mT, remainder], axis=-2)
