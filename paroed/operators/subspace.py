"""The part of a Gaussian field that a few orthonormal directions observe."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats, Ints
from paroed.parallel import Team

Basis = Callable[[Ints], Floats]
"""A function from local unknowns' numbers to their rows of an orthonormal basis, (some, width)."""

LogDeterminant = Callable[[], float | None]


@dataclass(frozen=True)
class PriorSubspace:
    """The field written as u = mean + U·ξ + remainder, with ξ standard normal, (size,).

    The remainder is independent of ξ and orthogonal to the basis, so no sensor observes it.

    Attributes:
        whiten: The matrix from ξ to the coordinates of u in the basis, (width, size).
        readout: The transposed inverse of `whiten`, (width, size). Only needed with a remainder.
        lift: A function from local unknowns' numbers to their rows of U, (some, size).
        complete: Whether the remainder is zero.
        lengths: The norms of U's columns, (size,), if they are orthogonal.
        flat: Which entries of ξ have no prior, (size,), if any. Their columns of U are orthonormal.
        log_determinant: Computes log det C over the directions with a positive, finite variance, or
            returns None if that is too costly or ill-conditioned. Collective.
    """

    whiten: Floats
    readout: Floats
    lift: Callable[[Ints], Floats]
    complete: bool
    lengths: Floats | None = None
    flat: Bools | None = None
    log_determinant: LogDeterminant = lambda: None


def subspace_from_axes(basis: Basis, deviations: Floats) -> PriorSubspace:
    """Describe a field that lies in the basis, with these standard `deviations` along it."""
    return PriorSubspace(
        np.diag(deviations),
        np.diag(1 / deviations),
        lambda numbers: basis(numbers) * deviations,
        True,
        deviations,
        log_determinant=lambda: 2 * float(np.log(deviations).sum()),
    )


def subspace_from_products(
    team: Team, unknowns: range, rows: Floats, images: Floats, log_determinant: LogDeterminant
) -> PriorSubspace:
    """Split a field given the local `rows` of the basis B and their `images` C·B. Collective."""
    seen = team.sum(rows.T @ images)
    values, vectors = team.on_root(lambda: np.linalg.eigh(seen))
    kept = values > 1e-15 * values[-1]
    deviations, vectors = np.sqrt(values[kept]), vectors[:, kept]
    readout = vectors / deviations
    return PriorSubspace(
        vectors * deviations,
        readout,
        lambda numbers: images[numbers - unknowns.start] @ readout,
        len(values) == team.sum(len(unknowns)),
        log_determinant=log_determinant,
    )


def split_root(image: Floats, norms: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """Compute the parts of a `PriorSubspace` from `image` = Rᵀ·B, (any, width).

    R is a root of the covariance, C = R·Rᵀ, and B is the basis. Factoring Rᵀ·B avoids squaring the
    condition number, as forming BᵀCB would. Without `norms`, R must be invertible. With them it may
    have any rank: they are the norms that the columns of `image` would have without cancellation,
    against which round-off is judged.

    Returns:
        Orthonormal axes for ξ, (any, size), so that U = R·axes; and `whiten` and `readout`.
    """
    if norms is None:
        axes, triangle = np.linalg.qr(image)
        return axes, triangle.T, lapack.dtrtri(triangle)[0]
    norms = np.where(norms > 0, norms, 1.0)
    axes, sizes, turn = np.linalg.svd(image / norms, full_matrices=False)
    size = max(int(np.count_nonzero(sizes > 1e-14)), 1)
    sizes, turn = sizes[:size], turn[:size].T
    inverse = np.divide(1, sizes, where=sizes > 0, out=np.zeros(size))
    return axes[:, :size], turn * sizes * norms[:, None], turn * inverse / norms[:, None]
