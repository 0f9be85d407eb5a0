"""The directions that a dense matrix has, found at the cost of a few matrix products."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from paroed.arrays import Bools, Floats

GRAM_DIGITS = 2e-16
"""A Gram matrix shows directions down to this share of its largest entry."""

SHOWN = 24.0
"""One look is enough where this many times the least that it shows may be lost."""


def row_space(core: Floats, lost: float) -> Floats:
    """Return orthonormal columns that hold all but a share `lost` of the square norm of `core`.

    A Gram matrix shows only half the digits, so what one leaves over is looked at again.
    """
    rows = core.reshape(-1, core.shape[-1])
    rows, basis = rows / (max(rows.max(), -rows.min()) or 1.0), np.zeros((core.shape[-1], 0))
    allowed = max(lost, 1e-29) * np.vdot(rows, rows)
    while (noise := GRAM_DIGITS * np.einsum("ij,ij->j", rows, rows).max()) > 0:
        found, again = _gram_space(rows, allowed, noise), SHOWN * noise > allowed
        if again and found.size:  # else the next look would find this one's errors
            found = np.linalg.qr(rows.T @ np.linalg.qr(rows @ found)[0])[0]
        if basis.size and found.size:
            found = np.linalg.qr(found - basis @ (basis.T @ found))[0]
        basis = np.hstack([basis, found])
        if not again or not found.size or basis.shape[1] >= min(rows.shape):
            break
        rows = rows - (rows @ found) @ found.T
    return basis[:, : min(rows.shape)] if basis.size else np.eye(len(basis), 1)


def _gram_space(rows: Floats, allowed: float, noise: float) -> Floats:
    """Return orthonormal columns that span `rows`, less an `allowed` square norm or the `noise`."""
    # Coefficients of high degree on every axis at once are too small to matter.
    small = max(allowed / 16, noise)
    tall, wide = (_needed(np.einsum(f"ij,ij->{kept}", rows, rows), small) for kept in "ij")
    rows, basis = rows[tall].compress(wide, axis=1), np.zeros((len(wide), 0))
    if not rows.size:
        return basis
    few = len(rows) < 0.7 * rows.shape[1]
    gram = rows @ rows.T if few else rows.T @ rows
    least = max(2 * allowed / len(gram), noise)
    lower, order, rank, _ = lapack.dpstrf(gram.T, tol=least, lower=True, overwrite_a=True)
    # A pivot tells only of one column. The factor's last rows tell what all would lose.
    upper = np.triu(lower.T[:rank])
    tails = np.cumsum(np.einsum("ij,ij->i", upper, upper)[::-1])
    rank = int(np.count_nonzero(tails > 0.7 * allowed))
    basis = np.zeros((len(wide), rank))
    if rank and few:
        basis[wide] = np.linalg.qr(rows[order[:rank] - 1].T)[0]
    elif rank:  # pivoting keeps [I X] so well conditioned that Cholesky can orthonormalise it
        others = solve_triangular(upper[:rank, :rank], upper[:rank, rank:], check_finite=False)
        inverse = lapack.dtrtri(lapack.dpotrf(others @ others.T + np.eye(rank))[0])[0]
        basis[np.flatnonzero(wide)[order - 1]] = np.vstack([inverse, others.T @ inverse])
    return basis


def _needed(squares: Floats, tolerance: float) -> Bools:
    """Mark all but the least `squares`, which add up to the `tolerance` at most."""
    order, needed = np.argsort(squares), np.empty(len(squares), bool)
    needed[order] = np.cumsum(squares[order]) > tolerance
    return needed
