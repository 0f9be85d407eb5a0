"""Build the operator for a user's covariance or precision: dense, sparse or a `LinearOperator`."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats
from paroed.operators import validation
from paroed.operators.action import ActionCovariance, checked_action, is_action
from paroed.operators.base import CovarianceOperator
from paroed.operators.dense import DenseCovariance
from paroed.parallel import Team, memory

MAX_DENSIFIED = 1500
"""A sparse matrix or an operator of up to this many rows is faster as a dense matrix."""


def from_covariance(
    team: Team, name: str, matrix: Any, definite: bool = False, estimate: bool = False
) -> CovarianceOperator:
    """Check a covariance `matrix`, and return its operator. Collective.

    The matrix must be positive semidefinite, or positive definite if `definite`. Error messages
    call it `name`. With `estimate`, a large `LinearOperator` may estimate its variances.
    """
    if is_action(matrix := _entries_of(team, name, matrix)):
        return ActionCovariance(team, name, matrix, estimate=estimate)
    if _stays_sparse(matrix):
        from paroed.operators.sparse import sparse_covariance

        if (operator := sparse_covariance(team, name, matrix, definite)) is not None:
            return operator

    def check() -> tuple[Floats, Floats | None]:
        whole = validation.symmetric(name, matrix)
        if definite:
            validation.definite_root(name, whole)
            return whole, None
        return validation.semidefinite(name, whole)

    _require_memory(team, name, matrix)
    return DenseCovariance.split(team, *team.on_root(check))


def from_precision(
    team: Team, name: str, matrix: Any, estimate: bool = False
) -> CovarianceOperator:
    """Check a `matrix` that must be positive definite, and return its inverse. Collective."""
    if is_action(matrix := _entries_of(team, name, matrix)):
        return ActionCovariance(team, name, matrix, inverse=True, estimate=estimate)
    if _stays_sparse(matrix):
        from paroed.operators.sparse import sparse_precision

        return sparse_precision(team, name, matrix)

    def invert() -> tuple[Floats, Floats]:
        lower = validation.definite_root(name, validation.symmetric(name, matrix))
        inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        half = lapack.dlauum(inverse, lower=True)[0]
        return half + np.tril(half, -1).T, inverse.T

    _require_memory(team, name, matrix)
    return DenseCovariance.split(team, *team.on_root(invert))


def _entries_of(team: Team, name: str, matrix: Any) -> Any:
    """Replace a `LinearOperator` by its matrix, if it only wraps one or is small."""
    if not is_action(matrix):
        return matrix
    if type(matrix).__name__ == "MatrixLinearOperator":  # from `aslinearoperator`
        return matrix.A
    if matrix.shape[0] > MAX_DENSIFIED:
        return matrix
    whole = team.on_root(lambda: checked_action(name, matrix)(np.eye(matrix.shape[0])))
    return (whole + whole.T) / 2


def _stays_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr") and matrix.shape[-1] == matrix.shape[0] > MAX_DENSIFIED


def _require_memory(team: Team, name: str, matrix: Any) -> None:
    entries = float(checks.array(name, matrix, [2]).shape[0]) ** 2
    memory.require(team, entries * (48 if team.is_root else 24), f"factoring {name}")
