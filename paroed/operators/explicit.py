"""A covariance that the user gives as a matrix, or as its inverse."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.operators.base import CovarianceOperator
from paroed.operators.decompositions import sound_cholesky
from paroed.operators.dense import DenseCovariance
from paroed.parallel import Team, memory

MAX_DENSIFIED = 1500
"""A sparse matrix of up to this many rows is faster as a dense one."""

PRINTED = 1e-6
"""The error of an entry, against its variances, that single precision or printing may leave."""


def from_covariance(
    team: Team, name: str, matrix: Any, definite: bool = False
) -> CovarianceOperator:
    """Return a `matrix` that must be positive semidefinite, or `definite`, and is called `name`."""
    if _stays_sparse(matrix):
        from paroed.operators.sparse import SparseCovariance

        return SparseCovariance(team, name, matrix, 0.0 if definite else 1e-12)
    _require(team, name, matrix)

    def checked() -> Floats:
        whole = checks.symmetric(name, matrix)
        if definite:
            _definite(name, whole)
        return whole if definite else _semidefinite(name, whole)

    return _dealt(team, team.on_root(checked))


def from_precision(team: Team, name: str, matrix: Any) -> CovarianceOperator:
    """Return the inverse of a `matrix` that must be positive definite."""
    if _stays_sparse(matrix):
        from paroed.operators.sparse import SparsePrecision

        return SparsePrecision(team, name, matrix)

    def inverse() -> Floats:
        lower = _definite(name, checks.symmetric(name, matrix))
        half = np.tril(lapack.dpotri(lower, lower=True)[0])
        return half + np.tril(half, -1).T

    _require(team, name, matrix)
    return _dealt(team, team.on_root(inverse))


def _stays_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr") and matrix.shape[0] > MAX_DENSIFIED


def _require(team: Team, name: str, matrix: Any) -> None:
    entries = float(np.shape(matrix)[0]) ** 2
    memory.require(team, entries * (48 if team.is_root else 16), f"checking {name}")


def _dealt(team: Team, whole: Floats) -> DenseCovariance:
    share = team.share(len(whole))
    return DenseCovariance(
        team, whole if team.size == 1 else whole[share.start : share.stop].copy()
    )


def _definite(name: str, matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a matrix that must have one."""
    if (lower := sound_cholesky(matrix, 1e-13)) is None:
        raise InputError(f"{name} is not positive definite: an eigenvalue is negative or about 0")
    return lower


def _semidefinite(name: str, matrix: Floats) -> Floats:
    """Return `matrix`, less any negative eigenvalues that are small enough to be its rounding."""
    variances = np.diag(matrix)
    if (variances < 0).any() or matrix[variances == 0].any():
        row = np.flatnonzero((variances < 0) | ((variances == 0) & matrix.any(axis=1)))[0]
        raise InputError(
            f"{name} is not positive definite, nor semidefinite: the variance in row {row} "
            f"(counted from 0) is {variances[row]:g}"
        )
    sizes = np.sqrt(np.where(variances > 0, variances, 1.0))
    scaled = matrix / np.outer(sizes, sizes)

    def holds(allowance: float) -> bool:
        np.fill_diagonal(scaled, 1 + allowance)
        return sound_cholesky(scaled, 0.0) is not None

    if holds(4e-16 * len(matrix)):
        return matrix
    if not holds(PRINTED * len(matrix) ** 0.5):
        raise InputError(
            f"{name} is not positive definite, nor semidefinite: some combination of its rows "
            "would have a negative variance"
        )
    np.fill_diagonal(scaled, variances > 0)
    values, vectors = np.linalg.eigh(scaled)
    root = vectors * np.sqrt(np.maximum(values, 0)) * sizes[:, None]
    return np.asarray(root @ root.T)
