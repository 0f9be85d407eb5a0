"""Factors of dense covariance matrices that may be singular to round-off."""

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats


def sound_cholesky(covariance: Floats, least: float) -> Floats | None:
    """Return the lower Cholesky factor, unless a pivot is under `least` of its own variance."""
    lower, failed = lapack.dpotrf(covariance, lower=True)
    return None if failed or (np.diag(lower) ** 2 <= least * np.diag(covariance)).any() else lower


def whitener(covariance: Floats) -> tuple[Floats, float]:
    """Return W with W·`covariance`·Wᵀ = I, and the covariance's log-determinant.

    Where round-off has made it singular, as for two precise sensors at one point, what is lost
    counts as the least variance that can be told from round-off.
    """
    if covariance.size == 0:
        return covariance, 0.0
    if (lower := sound_cholesky(covariance, 1e-14)) is not None:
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
