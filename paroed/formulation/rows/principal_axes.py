"""The coordinates in which the solvers work: the principal axes of all sites' information.

In these coordinates the information of any design is a graded matrix, so its Cholesky factor is
accurate however strong the strongest direction is. Negligibly weak directions are dropped.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats
from paroed.errors import InputError
from paroed.factors import Factor

EPSILON = float(np.finfo(float).eps)

MIN_RECIPROCAL_CONDITION = 1e-5
"""A scaled Gram matrix is accurate enough to factor if λmin / λmax is above this."""

CHEAP_PASS = 2e8
"""A second pass over the sites is always made if it takes fewer operations than this."""


@dataclass(frozen=True)
class PrincipalAxes:
    """A factor in its principal axes.

    Attributes:
        factor: The old rows times `kept`.
        kept: The kept axes, strongest first, (old rank, new rank); orthonormal if there is a prior.
        dropped: The other axes, (old rank, the rest).
        strengths: The information along each kept axis with a sensor at every site.
        lost: The total information along the dropped axes, with a sensor at every site.
    """

    factor: Factor
    kept: Floats
    dropped: Floats
    strengths: Floats
    lost: float = 0.0


def principal_axes(
    factor: Factor, allowed: Bools, share: float, negligible: float
) -> PrincipalAxes:
    """Find the axes of a factor that the prior has whitened, over the `allowed` sites.

    The dropped axes hold at most `negligible` of the scale of a design that gives each site the
    weight `share`. With 0, only what is round-off is dropped.
    """
    team = factor.team
    strengths, axes = _eigendecompose(factor, factor.information(allowed))
    inverse = 1 / (1 + share * strengths)
    scale = float(share * strengths @ inverse**2)
    work = team.sum(factor.count) * factor.cost + factor.overhead
    inaccurate = EPSILON * strengths[0] * (inverse @ inverse) > 1e-9 * scale
    rotation = axes
    if refined := team.broadcast(inaccurate or (negligible == 0 and work < CHEAP_PASS)):
        factor, strengths, rotation = _refine_axes(factor, allowed, axes)
        axes = axes @ rotation
    tails = np.cumsum(strengths[::-1])[::-1]
    significant = strengths > max(1e-29 * strengths[0], 1e-20 * min(strengths[0], 1))
    if negligible:
        significant &= tails > negligible * scale
        # Cutting between equal strengths would let round-off break a symmetry.
        significant |= strengths > 0.99 * strengths[significant].min(initial=np.inf)
    rank = team.broadcast(max(int(significant.sum()), 1) if refined or negligible else len(tails))
    lost = float(strengths[rank:].sum())
    kept = factor.transformed(rotation[:, :rank])
    return PrincipalAxes(kept, axes[:, :rank], axes[:, rank:], strengths[:rank], lost)


def gram_root(gram: Floats, tolerance: float = -1.0) -> Floats:
    """Return R, (rank, size), with RᵀR = `gram`, by pivoted Cholesky after diagonal scaling."""
    single = gram.dtype == np.float32
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-30 if single else 1e-300))
    scaled = gram / norms
    scaled /= norms[:, None]
    pivoted = lapack.spstrf if single else lapack.dpstrf
    lower, order, rank, _ = pivoted(scaled.T, tol=tolerance, lower=True, overwrite_a=True)
    root = np.triu(lower.T[:rank]).take(np.argsort(order), axis=1)
    root *= norms
    return np.asarray(root)


def accurate_root(gram: Floats) -> Floats | None:
    """Return the upper Cholesky factor of `gram`; None if it is too ill-conditioned to trust."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    if not (norms.all() and np.isfinite(gram).all()):
        return None
    values = np.linalg.eigvalsh(unit := gram / np.outer(norms, norms))
    return (
        np.linalg.cholesky(unit).T * norms
        if values[0] > MIN_RECIPROCAL_CONDITION * values[-1]
        else None
    )


def _eigendecompose(factor: Factor, gram: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of `gram` in descending order, and its eigenvectors. Collective."""

    def decompose() -> tuple[Floats, Floats]:
        if not np.abs(gram).max() < 1e100:
            raise InputError(
                "the signal is over 1e50 times the noise; check the units of F, noise and prior"
            )
        values, vectors = np.linalg.eigh(gram)
        return np.maximum(values[::-1], 0), vectors[:, ::-1].copy()

    return factor.team.on_root(decompose)


def _refine_axes(factor: Factor, allowed: Bools, axes: Floats) -> tuple[Factor, Floats, Floats]:
    """Rotate the rows to the approximate `axes`, and decompose their information again.

    Forming the first Gram matrix lost the weak directions to round-off. The second one is graded,
    so it resolves them. Returns the rotated factor, the strengths, and the further rotation.
    """
    rotated = factor.transformed(axes).remade(lambda rows: rows)
    gram = rotated.information(allowed)

    def decompose() -> tuple[Floats, Floats]:
        root = gram_root(gram)
        _, sizes, rotation = np.linalg.svd(np.pad(root, [(0, len(gram) - len(root)), (0, 0)]))
        return sizes**2, rotation.T.copy()

    return rotated, *factor.team.on_root(decompose)
