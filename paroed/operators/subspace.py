"""The part of a Gaussian field that a few orthonormal directions observe."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats, Ints
from paroed.parallel import Team

Basis = Callable[[Ints], Floats]
"""From numbers of this rank's unknowns to their rows of orthonormal columns, (some, width)."""

LogDeterminant = Callable[[], float | None]


@dataclass(frozen=True)
class PriorSubspace:
    """The field as u = mean + U·ξ + rest, where ξ is white and the basis does not see the rest.

    Attributes:
        whiten: From ξ to the coordinates of u in the basis, (width, size).
        readout: The transposed inverse of that, (width, size). It is needed only with a rest.
        lift: From numbers of this rank's unknowns to their rows of U, (some, size).
        complete: Whether there is no rest.
        lengths: The norms of U's columns, (size,), where they are orthogonal.
        flat: Which entries of ξ have no prior, (size,), if any. Their columns of U are orthonormal.
        log_determinant: Computes log det C over the directions that the split takes to have a
            positive, finite variance, or None if that is out of reach. Collective.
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
    """Split a field given Rᵀ·B, (any, width), for a root C = R·Rᵀ and the basis B.

    That keeps the digits which BᵀCB would lose. Without `norms`, R must be invertible. With them
    it may have any rank: they are the size of each column of `image` if nothing had cancelled.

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
