"""The interface of a criterion.

With information G, the whitened unknowns have precision M = G + P, and the goal has covariance
C + B M⁻¹ Bᵀ. A criterion is a convex function of that covariance. P is I with a prior, 0 with
none, and semidefinite if only some unknowns have one.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats, upper_factor
from paroed.criteria.gains import GainAlgebra

SINGULAR = 1e-13
"""Without a prior, a pivot below this fraction of the largest pivot is treated as zero."""

ESTIMABLE = 1e-8
"""The fraction of a goal's norm that may lie in undetermined directions and count as round-off."""

MAX_BATCHED_RANK = 30
"""Above this rank, LAPACK's triangular inverse of each matrix is faster than a batched inverse."""

MAX_VECTORISED_RANK = 16
"""Up to this rank, a tall stack of matrices is inverted fastest by `_inverse_roots`."""


@dataclass(frozen=True)
class Derivatives:
    """A criterion's derivatives at one design.

    For rows a and b, let K1 = a·inverse_root·inverse_rootᵀ·bᵀ = a M⁻¹ bᵀ and likewise K2 with
    `root`. A site's score, minus its gradient, is its own K2. The Hessian is

        2·K1∘K2 + `square`·K2∘K2 + Σ_j `separable`_j·q_j q_jᵀ − h hᵀ,

    summed over the sites' rows, with q_j = (a·root)_j² and h = Σ_j `tilt`_j·q_j. Only the solver's
    steps use the Hessian, so approximating it may cost time but never makes a bound wrong.

    Attributes:
        inverse_root: The inverse of M's upper Cholesky factor, (rank, rank).
        root: A square root of minus the gradient with respect to the information, (rank, any).
        square: The coefficient of K2∘K2 in the Hessian.
        tilt: The coefficients of the Hessian's rank-one term h, (any,); None if it has none.
        slack: How far the tangent with this gradient lies below the criterion; 0 if smooth.
        separable: The curvature in each single variance, (any,), none negative, for a criterion
            that depends on the variances alone.
    """

    inverse_root: Floats
    root: Floats
    square: float = 0.0
    tilt: Floats | None = None
    slack: float = 0.0
    separable: Floats | None = None

    def along(self, information: Floats) -> float:
        """Return Σ w_k·score_k for the weights that give `information`, (rank, rank)."""
        return float(np.vdot(self.root, information @ self.root))


class Criterion(ABC):
    """A criterion φ = `offset` + loss, as a function of the information matrix G.

    The loss is the part that depends on the design. The constant is kept apart because adding it
    would round away small differences between designs. If the data are `weak`, the loss is minus
    the gain over the prior, computed without subtraction. Otherwise it is the part of the posterior
    uncertainty that sensors can reduce.

    A subclass sets `offset` and implements `_loss` and `_derivatives`.

    Attributes:
        offset: The part of φ that does not depend on the design.
        prior: Whether every direction has a prior.
        weak: Whether the data carry little information compared with the prior.
        prior_root: If only some directions have a prior, rows whose Gram matrix is P, (some, rank).
        estimable: Normalised rows that span the goal, (some, rank). They are set if the goal can be
            estimable although M is singular.
        least_readings: The fewest readings with which the loss can be finite.
        smooth: Whether φ has a gradient everywhere. If not, `derivatives` needs a smoothing.
        algebra: The closed-form update formulas for the gain, if there are any. Without them, the
            search estimates moves from the derivatives and then evaluates the most promising.
    """

    offset: float
    prior_root: Floats | None = None
    estimable: Floats | None = None
    least_readings = 0
    smooth = True
    algebra: GainAlgebra | None = None

    def __init__(self, prior: bool, weak: bool) -> None:
        self.prior, self.weak = prior, weak

    def prior_precision(self, rank: int) -> Floats:
        """Return the prior precision P of the whitened unknowns, (rank, rank)."""
        root = self.prior_root
        return np.eye(rank) * self.prior if root is None else root.T @ root

    def derivatives(self, information: Floats, smoothing: float = 0.0) -> Derivatives | None:
        """Return the derivatives at `information`, (rank, rank); None if M is not definite."""
        inverse_root = self._inverse_root(information)
        if inverse_root is None:
            return None
        return self._derivatives(inverse_root, information, smoothing)

    def loss(self, information: Floats) -> float:
        """Return the loss at `information`; infinite if M is not definite."""
        inverse_root = self._inverse_root(information)
        return np.inf if inverse_root is None else float(self._loss(inverse_root, information))

    def loss_with(self, derivatives: Derivatives, information: Floats) -> float:
        """Return the loss at `information`, reusing the factor of M in its `derivatives`."""
        return float(self._loss(derivatives.inverse_root, information))

    def losses(self, information: Floats) -> Floats:
        """Return the losses of a stack of `information`, (some, rank, rank). This needs a prior."""
        rank = len(information[0])
        if rank > MAX_BATCHED_RANK:
            return np.array([self.loss(one) for one in information])
        if len(information) >= 8 * rank and rank <= MAX_VECTORISED_RANK:
            return self._loss(_inverse_roots(information), information)
        lower = np.linalg.cholesky(information + np.eye(rank))
        return self._loss(np.linalg.inv(lower).mT, information)

    def derivatives_of_rows(self, rows: Floats, smoothing: float = 0.0) -> Derivatives:
        """Return the derivatives at G = rowsᵀ·rows without squaring `rows`, (any, rank)."""
        return self._derivatives(self._factor_rows(rows)[0], rows.T @ rows, smoothing)

    def loss_of_rows(self, rows: Floats) -> Floats:
        """Return the loss at G = rowsᵀ·rows for a stack of `rows`, (..., any, rank)."""
        inverse_root, singular = self._factor_rows(rows)
        information = rows.mT @ rows if self.weak else np.zeros(0)
        return np.where(singular, np.inf, self._loss(inverse_root, information))

    def pair_change(self, k1: tuple[Floats, ...], k2: tuple[Floats, ...]) -> Floats:
        """Return the change in φ (or a lower bound on it) when row i leaves and row j enters.

        `k1` and `k2` each hold the kernel's entries (ii, jj, ij), which broadcast together. The
        default is the change in φ's tangent in the covariance, which lies below a convex φ.
        """
        return trace_change(k1, k2)

    def judged_root(self, prior_root: Floats) -> Floats:
        """Return the matrix Z, (rank, any), that gives the `algebra` its second covariance.

        With `prior_root` L, (rank, rank), the unknowns are L times white ones. For the rows A, a
        trace has G = (A·L·Z)(A·L·Z)ᵀ, and a determinant has the same plus the noise as R.
        """
        raise NotImplementedError(f"{type(self).__name__} has no algebra")

    @property
    def reducible(self) -> bool:
        """Whether `leading` is implemented, so that the solver can take steps at a lower rank."""
        return False

    def leading(self, count: int) -> "Criterion":
        """Return the criterion, up to a constant, if sites observe only the first `count` axes."""
        raise NotImplementedError(f"{type(self).__name__} is not reducible")

    @abstractmethod
    def _loss(self, inverse_root: Floats, information: Floats) -> Floats:
        """Return the loss for stacks of matrices. `information` may be empty unless `weak`."""

    @abstractmethod
    def _derivatives(
        self, inverse_root: Floats, information: Floats, smoothing: float
    ) -> Derivatives:
        """Return the derivatives for one matrix."""

    def _inverse_root(self, information: Floats) -> Floats | None:
        """Return the inverse of M's upper Cholesky factor; None if M is not positive definite."""
        precision = information.copy()
        if self.prior_root is None:
            precision.flat[:: len(precision) + 1] += self.prior
        else:
            precision += self.prior_precision(len(precision))
        lower, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed or not math.isfinite(lower[-1, -1]):
            return None
        return np.asarray(lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T)

    def _factor_rows(self, rows: Floats) -> tuple[Floats, np.ndarray]:
        """Return the inverse of M's triangular factor, and where the loss is infinite."""
        rank = rows.shape[-1]
        unit = np.broadcast_to(np.eye(rank), (*rows.shape[:-2], rank, rank))
        known = unit * self.prior
        if self.prior_root is not None:
            known[..., : len(self.prior_root), :] = self.prior_root
        upper = upper_factor(np.concatenate([rows, known], axis=-2))
        pivots = np.abs(np.diagonal(upper, axis1=-2, axis2=-1))
        least, most = pivots.min(axis=-1), pivots.max(axis=-1)
        singular = (least <= SINGULAR * most) & (not self.prior)
        if self.estimable is not None:  # pivots do not reveal the rank reliably, so use an SVD
            singular = np.array(least <= 1e4 * SINGULAR * most)
            sizes = np.linalg.svd(upper[singular], compute_uv=False)
            singular[singular.copy()] = sizes[:, -1] <= SINGULAR * sizes[:, 0]
        safe = np.where(singular[..., None, None], unit, upper)
        inverse = lapack.dtrtri(safe)[0] if safe.ndim == 2 else np.linalg.inv(safe)
        if self.estimable is not None and (deficient := singular.copy()).any():
            inverse[deficient], singular[deficient] = _pseudo_inverse(
                upper[deficient], self.estimable
            )
        return inverse, singular


def _inverse_roots(information: Floats) -> Floats:
    """Return the inverse of the upper Cholesky factor of G + I, for many small matrices G.

    The stack is moved to the last axis, so that each step of Gaussian elimination is one vectorised
    operation over all matrices. This avoids LAPACK's overhead for each call. The inverse is built
    in place, in the columns that the elimination has cleared.
    """
    work, rank = information.transpose(1, 2, 0).copy(), information.shape[1]
    for k in range(rank):
        pivot = work[k, k] + 1
        ratios = work[k, k + 1 :] / pivot
        work[k, k], work[k + 1 :, k] = 1, 0
        work[k + 1 :] -= ratios[:, None] * work[k]
        work[k, : k + 1] /= np.sqrt(pivot)
        work[k, k + 1 :] = 0
    return np.ascontiguousarray(work.transpose(2, 1, 0))


def _pseudo_inverse(upper: Floats, goal: Floats) -> tuple[Floats, Bools]:
    """Return roots of the pseudo-inverses of a stack of M, and where `goal` is not estimable."""
    _, sizes, axes = np.linalg.svd(upper)
    null = sizes <= SINGULAR * sizes[:, :1]
    missed = (np.square(goal @ axes.mT).sum(axis=1) * null).sum(axis=1) > ESTIMABLE**2
    scales = np.divide(1, sizes, where=~null, out=np.ones_like(sizes) * missed[:, None])
    return axes.mT * scales[:, None], missed


def reduction(goal: Floats, inverse_root: Floats, information: Floats) -> Floats:
    """Return B (I − M⁻¹) Bᵀ, computed as B G M⁻¹ Bᵀ to avoid cancellation when G is small."""
    return (goal @ information @ inverse_root) @ (goal @ inverse_root).mT


def determinant_ratio(leaving: Floats, entering: Floats, cross: Floats) -> Floats:
    """Return det M′ / det M for a swap of two rows, from their entries of K1."""
    return np.maximum((1 - leaving) * (1 + entering) + cross**2, 1e-300)


def trace_change(k1: tuple[Floats, ...], k2: tuple[Floats, ...]) -> Floats:
    """Return the change in a weighted trace of M⁻¹ for a swap of two rows, by Woodbury."""
    numerator = (1 + k1[1]) * k2[0] - (1 - k1[0]) * k2[1] - 2 * k1[2] * k2[2]
    with np.errstate(over="ignore"):
        return numerator / determinant_ratio(*k1)
