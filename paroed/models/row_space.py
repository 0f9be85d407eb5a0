"""The directions that a dense matrix has, found at the cost of a few matrix products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from paroed.arrays import Bools, Floats, Ints, image

ROUND_OFF = 1e-13
"""What elimination leaves of a Gram matrix's diagonal entry is trusted above this share of it."""

SQUARE = 1.3
"""With up to this many rows for each column, the Gram matrix is that of the rows."""


@dataclass(frozen=True)
class RowSpace:
    """A matrix as `coordinates`, (any, depth, rank), in an orthonormal basis of its rows.

    `spanning`, (width, rank), is that basis, or if not `orthonormal`, gives it by Gram-Schmidt.
    """

    coordinates: Floats
    spanning: Floats
    orthonormal: bool = True

    @cached_property
    def basis(self) -> Floats:
        """The basis, (width, rank). A solve for the whole field under a plain prior needs none."""
        return self.spanning if self.orthonormal else _orthonormal(self.spanning)


def row_space(core: Floats, lost: float) -> RowSpace:
    """Return what holds all but a share `lost` of the square norm of `core`, (any, depth, width).

    A Gram matrix shows only half the digits of each row. That is enough for coefficients, which
    fall as fast as the directions do. Otherwise what it leaves over is looked at again.
    """
    peak = max(core.max(), -core.min()) or 1.0
    rows, basis = core.reshape(-1, core.shape[-1]) / peak, np.zeros((core.shape[-1], 0))
    allowed = max(lost, 1e-29) * np.vdot(rows, rows)
    while np.vdot(rows, rows) > allowed and (look := _Look(rows, allowed)).rank:
        if look.sharp and not basis.size:
            return RowSpace(peak * look.lower().reshape(*core.shape[:2], -1), look.pivots(), False)
        found = look.basis()
        if not look.complete:  # else the next look would find this one's errors
            found = _orthonormal(rows.T @ _orthonormal(rows @ found))
        if basis.size:
            found = _orthonormal(found - basis @ (basis.T @ found))
        basis = np.hstack([basis, found])
        if look.complete or basis.shape[1] >= min(rows.shape):
            break
        rows = rows - (rows @ found) @ found.T
    basis = basis[:, : min(rows.shape)] if basis.size else np.eye(len(basis), 1)
    return RowSpace(image(core, basis), basis)


class _Look:
    """The pivoted Cholesky factor of a Gram matrix of `rows`, less an `allowed` square norm.

    Attributes:
        by_rows: Whether it holds the rows' products, and not the columns'.
        complete: Whether its round-off hides nothing that matters.
        sharp: Whether, besides, the factor is of the rows and has the digits to be coordinates.
    """

    def __init__(self, rows: Floats, allowed: float) -> None:
        # Coefficients of high degree on every axis at once are too small to matter.
        squares = (np.einsum(f"ij,ij->{kept}", rows, rows) for kept in "ij")
        self.tall, self.wide = (_needed(each, allowed / 16) for each in squares)
        self.rows = rows = rows[self.tall].compress(self.wide, axis=1)
        self.by_rows = len(rows) <= SQUARE * rows.shape[1]
        gram = rows @ rows.T if self.by_rows else rows.T @ rows
        noise = ROUND_OFF * gram.diagonal()
        least = max(2 * allowed / len(gram), noise.min())
        lower, order, rank, _ = lapack.dpstrf(gram.T, tol=least, lower=True, overwrite_a=True)
        self.order: Ints = order - 1
        upper, noise = np.triu(lower.T[:rank]), noise[self.order]
        # A pivot tells only of one column. The factor's last rows tell what all would lose.
        tails = np.cumsum(np.einsum("ij,ij->i", upper, upper)[::-1])[::-1]
        blurs = noise[:rank] / np.square(upper.diagonal())
        trusted = np.logical_and.accumulate(blurs < 1)
        self.rank = int(np.count_nonzero(trusted & (tails > 0.7 * allowed)))
        self.upper: Floats = upper[: self.rank]
        self.complete = noise[self.rank :].sum() < 0.1 * allowed
        errors = blurs * np.cumsum(noise[::-1])[::-1][:rank]
        self.sharp = self.by_rows and self.complete and errors[: self.rank].sum() < allowed

    def lower(self) -> Floats:
        """Return the factor of the rows' products, (rows, rank)."""
        return _placed(self.upper.T, self.tall, self.order)

    def pivots(self) -> Floats:
        """Return the rows that were pivots, as columns, (width, rank)."""
        return _placed(self.rows[self.order[: self.rank]].T, self.wide, slice(None))

    def basis(self) -> Floats:
        """Return orthonormal columns that span the rows, (width, rank)."""
        if self.by_rows:
            return _orthonormal(self.pivots())
        # Pivoting keeps [I X] so well conditioned that Cholesky can orthonormalise it.
        upper, rank = self.upper, self.rank
        others = solve_triangular(upper[:, :rank], upper[:, rank:], check_finite=False)
        inverse = lapack.dtrtri(lapack.dpotrf(others @ others.T + np.eye(rank))[0])[0]
        return _placed(np.vstack([inverse, others.T @ inverse]), self.wide, self.order)


def _orthonormal(columns: Floats) -> Floats:
    """Return what Gram-Schmidt makes of `columns`, to full precision."""
    used = columns.any(axis=1)
    used |= np.count_nonzero(used) < columns.shape[1]
    basis, upper = np.linalg.qr(columns[used])
    return _placed(basis * np.where(upper.diagonal() < 0, -1.0, 1.0), used, slice(None))


def _placed(rows: Floats, marks: Bools, order: Ints | slice) -> Floats:
    """Put `rows` at the `marks`, taken in that `order`, with zeros elsewhere."""
    whole = np.zeros((len(marks), rows.shape[1]))
    whole[np.flatnonzero(marks)[order]] = rows
    return whole


def _needed(squares: Floats, tolerance: float) -> Bools:
    """Mark all but the least `squares`, which add up to the `tolerance` at most."""
    order, needed = np.argsort(squares), np.empty(len(squares), bool)
    needed[order] = np.cumsum(squares[order]) > tolerance
    return needed
