"""How a criterion's gain changes when readings are added, from conditional covariances.

Let K be the covariance of the readings, noise included. A layout S gains

    for a trace:         tr(K_SS⁻¹·G_SS), with G = B·Bᵀ and B their covariance with the goal;
    for a determinant:   log det K_SS − log det R_SS, with R their covariance given the goal.

The argument `judged` is always this second matrix, G or R, and None stands for R = I. The search
and the proofs use only these two sets of formulas, and never a criterion itself.
"""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints

M = TypeVar("M")

TINY = 1e-100
"""The floor on conditional variances, which cancellation can make zero or negative."""


class GainAlgebra(ABC):
    """The formulas that compute a gain and update it when a reading is added.

    Attributes:
        noise_floor: The smallest fraction of a reading's variance that the search treats as noise.
            With less noise, conditioning on the reading leaves no correct digits.
    """

    noise_floor: float

    @abstractmethod
    def terms(self, readings: M, judged: M | None) -> list[tuple[float, list[M]]]:
        """Split the gain into terms, each with its sign and one or two matrices.

        A term of one matrix K is log det K_SS. A term of two is tr(K_SS⁻¹·G_SS), which is the
        derivative of log det (K + εG)_SS at ε = 0, so both are updated by the same elimination.
        """

    @abstractmethod
    def reading_gains(self, variances: Floats, judged: Floats | None) -> Floats:
        """Return the gains of single readings, from their conditional diagonal entries."""

    @abstractmethod
    def judged_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        """Return the decrease in G or R from conditioning on one reading, (..., size, size).

        `along` is the reading's row of K divided by its variance, and `judged` is its row of G or
        R. Both are (..., size). `corner` is its diagonal entry in G or R, (..., 1).
        """

    @abstractmethod
    def judged_diagonal_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        """Return the diagonal of `judged_change`, (..., size)."""

    def ridge(self, variances: Floats) -> Floats:
        """Return the extra variance that raises the unit noise to about the `noise_floor`."""
        return np.maximum(self.noise_floor * variances - 0.5, 0)

    def site_gains(self, readings: Floats, judged: Floats | None) -> Floats:
        """Return the gains of sites, from their conditional blocks, (..., depth, depth).

        A site's readings are eliminated one after another. A numerically singular block gives a
        finite but meaningless value.
        """
        variances = np.maximum(readings[..., 0, 0], TINY)
        gain = self.reading_gains(variances, None if judged is None else judged[..., 0, 0])
        if readings.shape[-1] == 1:
            return gain
        with np.errstate(all="ignore"):
            rows = None if judged is None else judged[..., 0, :]
            first = np.zeros((*readings.shape[:-2], 1), int)
            changes = self.explained(readings[..., 0, :], rows, first)
            readings = (readings - changes[0])[..., 1:, 1:]
            judged = None if judged is None else (judged - changes[1])[..., 1:, 1:]
            return np.nan_to_num(gain + self.site_gains(readings, judged), posinf=0, neginf=0)

    def explained(
        self, row: Floats, judged: Floats | None, at: Ints
    ) -> tuple[Floats, Floats | float]:
        """Return the decrease in both matrices from conditioning on one reading.

        `row` and `judged` are the reading's rows of the two matrices, (..., size), and `at` is its
        own index in those rows, (..., 1).
        """
        along = row / np.take_along_axis(row, at, -1)
        change = along[..., None] * row[..., None, :]
        if judged is None:
            return change, 0.0
        return change, self.judged_change(along, judged, np.take_along_axis(judged, at, -1))

    def condition(
        self, readings: Floats, judged: Floats | None, size: int
    ) -> tuple[float, Floats, Floats | None]:
        """Return the gain of the first `size` readings, and the others' matrices given those."""
        gain, left = 0.0, []
        for sign, (matrix, *derivative) in self.terms(readings, judged):
            lower = np.linalg.cholesky(matrix[:size, :size])
            inverse = lapack.dtrtri(lower, lower=True)[0] if size else lower
            seen = inverse @ matrix[:size, size:]
            left.append(matrix[size:, size:] - seen.T @ seen)
            if derivative:
                inner = inverse @ derivative[0][:size, :size] @ inverse.T
                cross = seen.T @ (inverse @ derivative[0][:size, size:] - inner @ seen / 2)
                left.append(derivative[0][size:, size:] - cross - cross.T)
            gain += sign * (inner.trace() if derivative else 2 * np.log(np.diag(lower)).sum())
        return float(gain), left[0], None if judged is None else left[1]


class _TraceGain(GainAlgebra):
    """The gain tr(K_SS⁻¹·G_SS) of criterion A."""

    noise_floor = 1e-8

    def terms(self, readings: M, judged: M | None) -> list[tuple[float, list[M]]]:
        assert judged is not None
        return [(1.0, [readings, judged])]

    def reading_gains(self, variances: Floats, judged: Floats | None) -> Floats:
        assert judged is not None
        return np.asarray(np.maximum(judged, 0) / variances)

    def judged_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        half = along[..., None] * (judged - along * corner / 2)[..., None, :]
        return half + half.mT

    def judged_diagonal_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        return along * (2 * judged - along * corner)

    def __reduce__(self) -> str:
        return "TRACE"


class _DeterminantGain(GainAlgebra):
    """The gain log det K_SS − log det R_SS of criterion D."""

    noise_floor = 1e-12

    def terms(self, readings: M, judged: M | None) -> list[tuple[float, list[M]]]:
        return [(1.0, [readings])] + ([] if judged is None else [(-1.0, [judged])])

    def reading_gains(self, variances: Floats, judged: Floats | None) -> Floats:
        return np.log(variances if judged is None else variances / np.maximum(judged, TINY))

    def judged_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        return (judged / corner)[..., None] * judged[..., None, :]

    def judged_diagonal_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        return judged * judged / corner

    def __reduce__(self) -> str:
        return "DETERMINANT"


TRACE: GainAlgebra = _TraceGain()
DETERMINANT: GainAlgebra = _DeterminantGain()
