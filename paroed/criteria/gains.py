"""How a criterion's gain changes when readings are added, from conditional covariances.

Let K be the covariance of the readings, noise included. A layout S gains

    for a trace:         tr(K_SS⁻¹·G_SS), with G = B·Bᵀ and B their covariance with the goal;
    for a determinant:   log det K_SS − log det R_SS, with R what is left of K given the goal.

G or R is called the judged matrix, and None stands for R = I. The search and the proofs are
written against these two algebras, and not against a criterion.
"""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints

M = TypeVar("M")

TINY = 1e-100
"""A floor under conditional variances that round-off has used up."""


class GainAlgebra(ABC):
    """The form of a gain.

    Attributes:
        noise_floor: The least share of a reading's variance that the search takes as noise.
            Below it, conditioning leaves no correct digits.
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
        """Return what single readings gain, from their conditional diagonal entries."""

    @abstractmethod
    def judged_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        """Return by how much one reading lowers the judged matrix, (..., size, size).

        `along` is its row of K over its own variance and `judged` its row of that matrix, both
        (..., size). `corner` is its own entry there, (..., 1).
        """

    @abstractmethod
    def judged_diagonal_change(self, along: Floats, judged: Floats, corner: Floats) -> Floats:
        """Return the diagonal of `judged_change`, (..., size)."""

    def ridge(self, variances: Floats) -> Floats:
        """Return what raises the unit noise in `variances` to about the `noise_floor`."""
        return np.maximum(self.noise_floor * variances - 0.5, 0)

    def site_gains(self, readings: Floats, judged: Floats | None) -> Floats:
        """Return what sites gain, from their conditional blocks, (..., depth, depth).

        A site's readings are taken one after another. A block that is used up gives a finite
        figure of no meaning.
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
        """Return by how much one reading lowers both matrices, given its rows, (..., size).

        `at` is the reading's own place in the rows, (..., 1).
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
