"""The coordinates in which the solvers work: the principal axes of all sites' information.

There the information of any design is a graded matrix, whose Cholesky factor keeps its digits
however strong the strongest direction is. Directions too weak to matter are dropped.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats
from paroed.errors import InputError
from paroed.factors import Factor

EPSILON = float(np.finfo(float).eps)

CLEAR = 1e-5
"""With its least eigenvalue above this share of the largest, a Gram matrix has digits to spare."""

CHEAP = 2e8
"""A second pass of fewer operations than this is made whenever it could help."""


@dataclass(frozen=True)
class PrincipalAxes:
    """A factor in its principal axes.

    Attributes:
        factor: The old rows times `kept`.
        kept: (old rank, new rank), strongest first; orthonormal if there is a prior.
        dropped: The other axes, (old rank, the rest).
        strengths: The information along each kept axis with a sensor at every site.
        lost: The same along the dropped axes, in all.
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
    strengths, axes = _principal(factor, factor.information(allowed))
    inverse = 1 / (1 + share * strengths)
    scale = float(share * strengths @ inverse**2)
    work = team.sum(factor.count) * factor.cost + factor.overhead
    blurred = EPSILON * strengths[0] * (inverse @ inverse) > 1e-9 * scale
    turn = axes
    if refined := team.broadcast(blurred or (negligible == 0 and work < CHEAP)):
        factor, strengths, turn = _refined(factor, allowed, axes)
        axes = axes @ turn
    tails = np.cumsum(strengths[::-1])[::-1]
    matters = strengths > max(1e-29 * strengths[0], 1e-20 * min(strengths[0], 1))
    if negligible:
        matters &= tails > negligible * scale
        # Cutting between equal strengths would break a symmetry, at the whim of round-off.
        matters |= strengths > 0.99 * strengths[matters].min(initial=np.inf)
    rank = team.broadcast(max(int(matters.sum()), 1) if refined or negligible else len(tails))
    lost = float(strengths[rank:].sum())
    kept = factor.transformed(turn[:, :rank])
    return PrincipalAxes(kept, axes[:, :rank], axes[:, rank:], strengths[:rank], lost)


def gram_root(gram: Floats, tolerance: float = -1.0) -> Floats:
    """Return R, (rank, size), with RᵀR = `gram`, keeping the digits of its small entries."""
    single = gram.dtype == np.float32
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-30 if single else 1e-300))
    scaled = gram / norms
    scaled /= norms[:, None]
    pivoted = lapack.spstrf if single else lapack.dpstrf
    lower, order, rank, _ = pivoted(scaled.T, tol=tolerance, lower=True, overwrite_a=True)
    root = np.triu(lower.T[:rank]).take(np.argsort(order), axis=1)
    root *= norms
    return np.asarray(root)


def clear_root(gram: Floats) -> Floats | None:
    """Return the Cholesky factor of `gram`, unless squaring may have hidden a direction."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    if not (norms.all() and np.isfinite(gram).all()):
        return None
    values = np.linalg.eigvalsh(unit := gram / np.outer(norms, norms))
    return np.linalg.cholesky(unit).T * norms if values[0] > CLEAR * values[-1] else None


def _principal(factor: Factor, gram: Floats) -> tuple[Floats, Floats]:
    def decomposed() -> tuple[Floats, Floats]:
        if not np.abs(gram).max() < 1e100:
            raise InputError(
                "the signal is over 1e50 times the noise; check the units of F, noise and prior"
            )
        values, vectors = np.linalg.eigh(gram)
        return np.maximum(values[::-1], 0), vectors[:, ::-1].copy()

    return factor.team.on_root(decomposed)


def _refined(factor: Factor, allowed: Bools, axes: Floats) -> tuple[Factor, Floats, Floats]:
    """Turn the rows themselves, and look again: squaring them had hidden the weak directions."""
    turned = factor.transformed(axes).remade(lambda rows: rows)
    gram = turned.information(allowed)

    def decomposed() -> tuple[Floats, Floats]:
        root = gram_root(gram)
        _, sizes, turn = np.linalg.svd(np.pad(root, [(0, len(gram) - len(root)), (0, 0)]))
        return sizes**2, turn.T.copy()

    return turned, *factor.team.on_root(decomposed)
