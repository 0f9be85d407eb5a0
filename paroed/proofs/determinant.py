"""The factorization bound on criterion D, the log determinant. docs/method.md derives it.

For any Θ ≻ 0 and any X of rank k at most, log det(I + X) ≤ tr(ΘX) + Σ (θ − 1 − log θ) over the k
least eigenvalues of Θ. So an inexact eigenvector loosens the bound, but leaves it valid.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from paroed.arrays import Floats, Ints
from paroed.proofs.bound import TangentBound, eigen_cost

MAX_SUPPORT = 900
"""Θ is built from at most this many readings of the largest weights, or 3k if that is more."""


class Dual(NamedTuple):
    """The dual matrix Θ = `rest`·I − Σ (`rest` − `leading`_j)·u_j·u_jᵀ, with orthonormal u_j.

    Attributes:
        support: The readings whose rows span the vectors u_j.
        mixing: The coefficients of each u_j in those rows, (support, directions).
        leading: The eigenvalues of Θ along the u_j, (directions,).
        rest: The eigenvalue of Θ in all other directions.
        rank: The most readings in a layout, k.
        error: Added to every score, to cover round-off in the orthogonality of the u_j.
    """

    support: Ints
    mixing: Floats
    leading: Floats
    rest: float
    rank: int
    error: float

    def tangent(self, diagonal: Floats, projections: Floats, depth: int) -> TangentBound:
        """Return the tangent, given each reading's ‖a‖² and its a·u, (directions, readings)."""
        scores = self.rest * (1 + 1e-15 * self.rank) * diagonal + self.error
        scores -= (self.rest - self.leading) @ np.square(projections)
        least = np.append(self.leading, np.full(self.rank - len(self.leading), self.rest))
        constant = float((least - 1 - np.log(least)).sum())
        return TangentBound(constant, np.maximum(scores, 0).reshape(-1, depth).sum(axis=1))


class DeterminantBound:
    """Bounds log det(I + `signal`)_SS + `linear`·|S| over layouts S of up to `sensors` sites."""

    power = 2.0

    def __init__(
        self, signal: Floats, depth: int, sensors: int, linear: float, ceiling: float = np.inf
    ) -> None:
        self.signal, self.depth, self.linear, self.ceiling = signal, depth, linear, ceiling
        self.rank = min(sensors * depth, len(signal))
        self.cost = 0.0

    @classmethod
    def of(
        cls, readings: Floats, judged: Floats | None, depth: int, sensors: int
    ) -> "DeterminantBound":
        """Return the bound on log det K_SS − log det R_SS, for dense K = `readings` and R.

        K is the covariance of the readings, and R their covariance given the quantities of
        interest; None means R = I. The largest possible multiple of I is split off K as white
        noise, which makes the bound tightest.
        """
        ceiling, unit = np.inf, np.eye(len(readings))
        if judged is not None:
            # A layout's R is no less than this multiple of its diagonal.
            deviations = np.sqrt(np.diag(judged))
            scale = np.outer(deviations, deviations)
            ratios = linalg.eigvalsh(readings, judged, check_finite=False)
            ceiling = float(np.log(ratios[-sensors * depth :].clip(1)).sum())
            readings = unit + (readings - judged) / (scale * least_eigenvalue(judged / scale))
        shift = least_eigenvalue(readings)
        return cls(readings / shift - unit, depth, sensors, depth * np.log(shift), ceiling)

    def tangent(self, weights: Floats) -> TangentBound:
        """See `RankBound.tangent`."""
        dual = self.dual(weights)
        self.cost = 3e6 + eigen_cost(len(dual.support))
        projections = dual.mixing.T @ self.signal[dual.support]
        found = dual.tangent(self.signal.diagonal(), projections, self.depth)
        return found._replace(linear=self.linear)

    def dual(self, weights: Floats, outside: float = 0.0) -> Dual:
        """Return the Θ that gives the tightest bound at `weights`.

        `outside` is what the sites that are not in `signal` add to tr X. The leading eigenvalues of
        X are kept, and the others are replaced by their sum spread evenly over the remaining rank.
        """
        rank, weights = self.rank, np.repeat(weights, self.depth)
        support = np.flatnonzero(weights > 1e-4 * weights.max())
        if len(support) > (most := max(MAX_SUPPORT, 3 * rank)):
            support = np.argsort(-weights.astype(np.float32), kind="stable")[:most]
        roots = np.sqrt(weights[support])
        values, vectors = np.linalg.eigh(self.signal[support][:, support] * roots * roots[:, None])
        values = np.append(values[::-1].clip(0), np.zeros(rank))
        tails = np.cumsum(values[::-1])[::-1][:rank]
        outside += weights @ self.signal.diagonal() - tails[0]
        means = (tails + max(outside, 0.0)) / (rank - np.arange(rank))
        count = int(np.argmax((means >= values[:rank]) | (values[:rank] <= 1e-13 * values[0])))
        rest, leading = 1 / (1 + means[count]), values[:count]
        mixing = vectors[:, : -count - 1 : -1] * roots[:, None] / np.sqrt(leading)
        return Dual(support, mixing, 1 / (1 + leading), rest, rank, 1e-15 * rank * rest * values[0])


def least_eigenvalue(matrix: Floats) -> float:
    """Return a positive number that is, beyond round-off, no more than the least eigenvalue."""
    values = np.linalg.eigvalsh(matrix)
    if (least := values[0] - 1e-15 * np.sqrt(len(values)) * values[-1]) <= 0:
        raise np.linalg.LinAlgError("the matrix is singular to round-off")
    return float(least)
