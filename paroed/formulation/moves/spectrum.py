"""Moves for the largest eigenvalue of the posterior covariance of some modes."""

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.formulation.moves.base import CALL, Moves, without
from paroed.formulation.moves.tables import inverse_root

EXACT_EIGENVALUES = 8
"""The number of leading terms of the secular equation that vary. The rest are frozen."""

BISECTION_STEPS = 14
"""The number of bisection steps for the root of the secular equation."""

EXACT_TRIALS = 4
"""The number of most promising moves that are evaluated exactly. The others get a gain of −∞."""

TRACE_WEIGHT = 1e-3
"""The weight of the trace in the loss, which breaks the ties that a repeated eigenvalue causes."""


class SpectrumMoves(Moves):
    """Moves in a pool of sites with one reading each, on one rank.

    `readings` is their covariance, (sites, sites), `prior` that of the modes, (modes, modes), and
    `cross` that between the two, (sites, modes).
    """

    work_factor = 20.0

    def __init__(self, readings: Floats, cross: Floats, prior: Floats) -> None:
        self.readings, self.cross, self.prior = readings, cross, prior
        self.layout = np.zeros(0, int)

    @property
    def loss(self) -> float:
        """See `Moves.loss`."""
        return self._loss(self.layout)

    def reset(self, layout: Ints, partial: bool = False) -> None:
        """See `Moves.reset`."""
        self.layout = layout

    def refresh(self) -> None:
        """Do nothing, since nothing is updated."""

    def additions(self, barred: Bools) -> Floats:
        """See `Moves.additions`."""
        return self._gains([self.layout], barred[None])[0]

    def swaps(self, barred: Bools) -> Floats:
        """See `Moves.swaps`."""
        return self._gains([without(self.layout, at) for at in range(len(self.layout))], barred)

    def add(self, site: int) -> None:
        """See `Moves.add`."""
        self.layout = np.append(self.layout, site)

    def remove(self, position: int) -> None:
        """See `Moves.remove`."""
        self.layout = without(self.layout, position)

    def couplings(self) -> Floats:
        """Return the sizes of the covariances between the sensors' readings."""
        return np.abs(self.readings[np.ix_(self.layout, self.layout)])

    def _condition_on(self, layout: Ints) -> tuple[Floats, Floats]:
        """Return what whitens the readings of `layout`, and their covariance with the modes."""
        block = self.readings[np.ix_(layout, layout)]
        root = inverse_root(block) if len(layout) else block
        self.work += 4 * CALL + 3e3 * self.prior.size + 3.0 * len(self.prior) ** 3
        return root, root @ self.cross[layout]

    def _loss(self, layout: Ints) -> float:
        seen = self._condition_on(layout)[1]
        values = np.linalg.eigvalsh(self.prior - seen.T @ seen)
        return float(values[-1] + TRACE_WEIGHT * values.sum())

    def _gains(self, bases: list[Ints], barred: Bools) -> Floats:
        """Return the gain of adding each site to each of some layouts, against the present one."""
        estimates = np.array([self._estimate_losses(base) for base in bases], np.float32)
        estimates[np.broadcast_to(barred, estimates.shape)] = np.inf
        gains, loss = np.full(estimates.shape, -np.inf), self.loss
        for at in np.argsort(estimates, axis=None, kind="stable")[:EXACT_TRIALS]:
            row, site = divmod(int(at), estimates.shape[1])
            if estimates[row, site] < np.inf:
                gains[row, site] = loss - self._loss(np.append(bases[row], site))
        return gains

    def _estimate_losses(self, layout: Ints) -> Floats:
        """Estimate the loss after adding each site to `layout`, (sites,).

        Adding a site lowers the covariance by z·zᵀ. Let μ be the eigenvalues before, and write z in
        their eigenvectors. The new largest eigenvalue λ lies between the two largest μ, and solves
        the secular equation Σ z² / (μ − λ) = 1 (Golub, 1973).
        """
        root, seen = self._condition_on(layout)
        values, vectors = np.linalg.eigh(self.prior - seen.T @ seen)
        known = root @ self.readings[layout]
        variances = np.maximum(self.readings.diagonal() - np.square(known).sum(axis=0), 0.5)
        squares = np.square(vectors.T @ (self.cross.T - seen.T @ known)) / variances
        low, width = np.full(len(variances), values[-2:-1].sum()), np.ptp([0, *values][-2:])
        with np.errstate(all="ignore"):
            level = (
                1
                + 1
                / (low[0] + width / 2 - values[:-EXACT_EIGENVALUES])
                @ squares[:-EXACT_EIGENVALUES]
            )
            for _ in range(BISECTION_STEPS):
                middle = low + (width := width / 2)
                below = (
                    squares[-EXACT_EIGENVALUES:] / (values[-EXACT_EIGENVALUES:, None] - middle)
                ).sum(axis=0) < level
                low = np.where(below, middle, low)
        self.work += 10 * CALL + squares.size * (4.0 * len(values) + 500)
        return np.asarray(low + TRACE_WEIGHT * (values.sum() - squares.sum(axis=0)))
