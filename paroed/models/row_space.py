"""The numerical row space of a matrix, from a pivoted Cholesky factor of its Gram matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from paroed.arrays import Bools, Floats, Ints, image

ROUND_OFF = 1e-13
"""A pivot is reliable if it exceeds this fraction of the Gram matrix's original diagonal entry."""

MAX_ASPECT_RATIO = 1.3
"""Up to this ratio of rows to columns, the Gram matrix is A·Aᵀ. Above it, it is Aᵀ·A."""


@dataclass(frozen=True)
class RowSpace:
    """A matrix expressed in an orthonormal basis of its row space.

    Attributes:
        coordinates: The rows in that basis, (any, depth, rank).
        spanning: Columns that span the row space, (width, rank).
        orthonormal: Whether `spanning` is the basis. If not, Gram-Schmidt turns it into the basis.
    """

    coordinates: Floats
    spanning: Floats
    orthonormal: bool = True

    @cached_property
    def basis(self) -> Floats:
        """The orthonormal basis, (width, rank). It is computed lazily, as many solves need none."""
        return self.spanning if self.orthonormal else _orthonormal(self.spanning)


def row_space(core: Floats, lost: float) -> RowSpace:
    """Return the row space of `core`, (any, depth, width), less a fraction `lost` of its squared
    norm.

    Forming a Gram matrix loses half the digits. One pass is still enough for Chebyshev
    coefficients, whose rows decay as fast as the singular values. Otherwise the residual is
    factorised again.
    """
    peak = max(core.max(), -core.min()) or 1.0
    rows, basis = core.reshape(-1, core.shape[-1]) / peak, np.zeros((core.shape[-1], 0))
    allowed = max(lost, 1e-29) * np.vdot(rows, rows)
    while np.vdot(rows, rows) > allowed and (factor := _GramFactor(rows, allowed)).rank:
        if factor.gives_coordinates and not basis.size:
            return RowSpace(
                peak * factor.lower().reshape(*core.shape[:2], -1), factor.pivots(), False
            )
        found = factor.basis()
        if not factor.complete:  # Refine by subspace iteration, or the next pass finds its errors.
            found = _orthonormal(rows.T @ _orthonormal(rows @ found))
        if basis.size:
            found = _orthonormal(found - basis @ (basis.T @ found))
        basis = np.hstack([basis, found])
        if factor.complete or basis.shape[1] >= min(rows.shape):
            break
        rows = rows - (rows @ found) @ found.T
    basis = basis[:, : min(rows.shape)] if basis.size else np.eye(len(basis), 1)
    return RowSpace(image(core, basis), basis)


class _GramFactor:
    """A truncated pivoted Cholesky factor of the Gram matrix of `rows`.

    The part that is dropped has a squared norm of at most `allowed`.

    Attributes:
        by_rows: Whether the Gram matrix is rows·rowsᵀ, as opposed to rowsᵀ·rows.
        complete: Whether the directions that are lost in round-off are negligible.
        gives_coordinates: Whether it is `by_rows`, `complete`, and accurate enough to serve as the
            rows' coordinates.
    """

    def __init__(self, rows: Floats, allowed: float) -> None:
        # Coefficients of high degree on every axis at once are too small to matter.
        squares = (np.einsum(f"ij,ij->{kept}", rows, rows) for kept in "ij")
        self.kept_rows, self.kept_columns = (_significant(each, allowed / 16) for each in squares)
        self.rows = rows = rows[self.kept_rows].compress(self.kept_columns, axis=1)
        self.by_rows = len(rows) <= MAX_ASPECT_RATIO * rows.shape[1]
        gram = rows @ rows.T if self.by_rows else rows.T @ rows
        noise = ROUND_OFF * gram.diagonal()
        least = max(2 * allowed / len(gram), noise.min())
        lower, order, rank, _ = lapack.dpstrf(gram.T, tol=least, lower=True, overwrite_a=True)
        self.order: Ints = order - 1
        upper, noise = np.triu(lower.T[:rank]), noise[self.order]
        # A pivot measures only one column. The factor's trailing rows measure the total loss.
        tails = np.cumsum(np.einsum("ij,ij->i", upper, upper)[::-1])[::-1]
        pivot_errors = noise[:rank] / np.square(upper.diagonal())
        trusted = np.logical_and.accumulate(pivot_errors < 1)
        self.rank = int(np.count_nonzero(trusted & (tails > 0.7 * allowed)))
        self.upper: Floats = upper[: self.rank]
        self.complete = noise[self.rank :].sum() < 0.1 * allowed
        errors = pivot_errors * np.cumsum(noise[::-1])[::-1][:rank]
        self.gives_coordinates = (
            self.by_rows and self.complete and errors[: self.rank].sum() < allowed
        )

    def lower(self) -> Floats:
        """Return the factor of the rows' products, (rows, rank)."""
        return _scatter_rows(self.upper.T, self.kept_rows, self.order)

    def pivots(self) -> Floats:
        """Return the rows that were pivots, as columns, (width, rank)."""
        return _scatter_rows(self.rows[self.order[: self.rank]].T, self.kept_columns, slice(None))

    def basis(self) -> Floats:
        """Return orthonormal columns that span the rows, (width, rank)."""
        if self.by_rows:
            return _orthonormal(self.pivots())
        # Pivoting keeps [I X] so well conditioned that Cholesky can orthonormalise it.
        upper, rank = self.upper, self.rank
        others = solve_triangular(upper[:, :rank], upper[:, rank:], check_finite=False)
        inverse = lapack.dtrtri(lapack.dpotrf(others @ others.T + np.eye(rank))[0])[0]
        return _scatter_rows(
            np.vstack([inverse, others.T @ inverse]), self.kept_columns, self.order
        )


def _orthonormal(columns: Floats) -> Floats:
    """Return the Q of the QR factorisation of `columns`, with a positive diagonal in R."""
    used = columns.any(axis=1)
    used |= np.count_nonzero(used) < columns.shape[1]
    basis, upper = np.linalg.qr(columns[used])
    return _scatter_rows(basis * np.where(upper.diagonal() < 0, -1.0, 1.0), used, slice(None))


def _scatter_rows(rows: Floats, marks: Bools, order: Ints | slice) -> Floats:
    """Put `rows` at the `marks`, taken in that `order`, with zeros elsewhere."""
    whole = np.zeros((len(marks), rows.shape[1]))
    whole[np.flatnonzero(marks)[order]] = rows
    return whole


def _significant(squares: Floats, tolerance: float) -> Bools:
    """Return a mask that omits the smallest `squares`, as many as sum to at most `tolerance`."""
    order, needed = np.argsort(squares), np.empty(len(squares), bool)
    needed[order] = np.cumsum(squares[order]) > tolerance
    return needed
