"""Factors of dense covariance matrices that may be singular to round-off."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from paroed.arrays import Floats, upper_factor

CLEAR_PIVOT = 3e-3
"""A singular correlation matrix has an unambiguous rank if its root has no shorter column."""


def cholesky_if_definite(covariance: Floats, least: float) -> Floats | None:
    """Return the lower Cholesky factor; None if a pivot is at most `least` times its variance."""
    lower, failed = lapack.dpotrf(covariance, lower=True)
    return None if failed or (np.diag(lower) ** 2 <= least * np.diag(covariance)).any() else lower


def whitener(covariance: Floats) -> tuple[Floats, float]:
    """Return W with W·`covariance`·Wᵀ = I, and the covariance's log-determinant.

    Round-off can make the matrix singular, as for two precise sensors at one point. The eigenvalues
    of its correlation matrix are then raised to the level of round-off.
    """
    if covariance.size == 0:
        return covariance, 0.0
    if (lower := cholesky_if_definite(covariance, 1e-14)) is not None:
        return lapack.dtrtri(lower, lower=True)[0], 2 * float(np.log(np.diag(lower)).sum())
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    values = np.maximum(values, 1e-15 * max(values[-1], 1.0))
    logarithm = np.log(values).sum() + 2 * np.log(sizes).sum()
    return (vectors / np.sqrt(values)).T / sizes, float(logarithm)


def semidefinite_root(covariance: Floats) -> Floats:
    """Return L, (size, rank), with L·Lᵀ = `covariance` to round-off."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    upper, order, rank, _ = lapack.dpstrf(covariance / np.outer(sizes, sizes), tol=1e-14)
    return np.asarray(np.triu(upper[: max(rank, 1)])[:, np.argsort(order)] * sizes).T


def log_determinant(covariance: Floats, trend: Floats) -> float | None:
    """Return log det C + log det TᵀC⁻¹T for a `trend` T, or None where round-off would decide.

    If T has no columns, a singular C of clear rank gives the logarithm of its pseudo-determinant.
    """
    if (lower := cholesky_if_definite(covariance, 1e-11)) is not None:
        white = solve_triangular(lower, trend, lower=True) if trend.size else trend
        return float(2 * np.log(np.diag(lower)).sum() + np.linalg.slogdet(white.T @ white)[1])
    if trend.size:
        return None
    root, sizes = semidefinite_root(covariance), np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    if np.linalg.norm(root / sizes[:, None], axis=0).min() < CLEAR_PIVOT:
        return None
    return 2 * float(np.log(np.linalg.svd(root, compute_uv=False)).sum())


def correlations(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the correlation matrix and the scales that it was divided by, (size,).

    Judging the rank on correlations keeps the unknowns' units out of it.
    """
    variances = np.diag(covariance)
    fallback = 1.0 if variances.all() else np.abs(covariance).max()
    scales = np.sqrt(np.where(variances != 0, np.abs(variances), fallback))
    return covariance / np.outer(scales, scales), scales


def symmetric_root(covariance: Floats) -> Floats:
    """Return a square L with L·Lᵀ = `covariance`, from the correlations' symmetric square root.

    Unlike a pivoted Cholesky factor, it barely changes with round-off, so samples are reproducible.
    """
    scaled, scales = correlations(covariance)
    values, vectors = np.linalg.eigh(scaled)
    values[values < 1e-14 * values[-1]] = 0
    return np.asarray(scales[:, None] * (vectors * np.sqrt(values)) @ vectors.T)


def spectral_root(covariance: Floats) -> tuple[Floats, Floats]:
    """Return L, (size, rank), with L·Lᵀ ≈ `covariance`, and its correlations' eigenvalues.

    An error that made one eigenvalue negative can make another positive by as much, so positive
    eigenvalues of that size are dropped along with the negative ones. L is triangular if none is
    dropped.
    """
    scaled, scales = correlations(covariance)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > max(-2 * values[0], 1e-15 * values[-1])
    root = vectors[:, kept] * np.sqrt(values[kept]) * (scales * (np.diag(covariance) != 0))[:, None]
    return upper_factor(root.T).T if kept.all() else root, values
