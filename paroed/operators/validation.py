"""The checks of a covariance or precision matrix that a user gives, as a prior or as noise.

Every model and every formulation uses these checks, so all accept the same matrices.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.operators.decompositions import cholesky_if_definite, correlations, spectral_root

ENTRY_ERROR = 1e-6
"""The error allowed in an entry, relative to the product of its two standard deviations.

It admits matrices that were stored in single precision or printed to 7 digits.
"""

LEAST_PIVOT = 1e-13
"""A matrix counts as singular if a Cholesky pivot is under this share of its diagonal entry."""


def symmetric(name: str, values: Any) -> Floats:
    """Return a dense matrix that must be finite and symmetric, averaged with its transpose."""
    matrix = values.toarray() if hasattr(values, "toarray") else checks.array(name, values, [2])[:]
    matrix = checks.finite(name, matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, not of shape {matrix.shape}")
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    _refuse_asymmetry(
        name, matrix, *np.nonzero(abs(matrix - matrix.T) > ENTRY_ERROR * np.outer(sizes, sizes))
    )
    return (matrix + matrix.T) / 2


def sparse_symmetric(name: str, values: Any) -> Any:
    """Check that a square sparse matrix is finite and symmetric; average it with its transpose."""
    from scipy import sparse

    entries = sparse.coo_array(values)
    if len(bad := np.flatnonzero(~(np.abs(checks.real(name, entries.data)) <= checks.LARGEST))):
        checks.finite(name, entries.data[bad[:1], None], entries.row[bad[0]], entries.col[bad[0]])
    matrix = sparse.csc_array(entries, dtype=float)
    sizes, skew = np.sqrt(abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    bad = abs(skew.data) > ENTRY_ERROR * sizes[skew.row] * sizes[skew.col]
    _refuse_asymmetry(name, matrix, skew.row[bad], skew.col[bad])
    return ((matrix + matrix.T) / 2).tocsc()


def definite_root(name: str, matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a symmetric matrix that must be positive definite."""
    if (lower := cholesky_if_definite(matrix, LEAST_PIVOT)) is None:
        raise not_definite(name)
    return lower


def semidefinite(name: str, matrix: Floats) -> tuple[Floats, Floats | None]:
    """Check that a symmetric matrix is positive semidefinite, but for the rounding of its entries.

    Returns:
        The matrix, less any negative eigenvalues that such rounding explains; and a root of it,
        (size, rank), if the check computed one.
    """
    check_variances(name, matrix)
    scaled, scales = correlations(matrix)
    lower, failed = lapack.dpotrf(scaled, lower=True)
    if not failed and lapack.dpocon(lower, lapack.dlange("1", scaled.T), "L")[0] > 1e-15:
        lower *= scales[:, None]
        return matrix, lower
    scaled[np.diag_indices_from(scaled)] += 4e-16 * len(matrix)  # the round-off of a factorisation
    if cholesky_if_definite(scaled, 0.0) is not None:
        return matrix, None
    root, values = spectral_root(matrix)
    if values[0] < -rounding_allowance(len(matrix), values[-1]):
        raise not_semidefinite(name)
    return root @ root.T, root


def check_variances(name: str, matrix: Any) -> None:
    """Refuse a dense or sparse covariance that is all zeros, or that has a negative variance."""
    variances = matrix.diagonal()
    if len(rows := np.flatnonzero(variances < 0)):
        cause = f"the variance in row {rows[0]} (counted from 0) is {variances[rows[0]]:g}"
        raise not_semidefinite(name, cause)
    if not variances.any():
        if abs(matrix).max() > 0:
            raise not_semidefinite(name)
        raise InputError(f"{name} is all zeros, so there is nothing for sensors to learn")


def rounding_allowance(size: int, largest: float) -> float:
    """Return how far below 0 rounding may push an eigenvalue of a correlation matrix.

    Independent errors add up to about √`size` times one. Errors that follow the entries are in
    proportion to the `largest` eigenvalue.
    """
    return float(ENTRY_ERROR * max(size**0.5, largest))


def not_definite(name: str) -> InputError:
    """Return the error for a matrix that must be positive definite and is not."""
    return InputError(f"{name} is not positive definite: an eigenvalue is negative or about 0")


def not_semidefinite(
    name: str, cause: str = "some combination of its rows would have a negative variance"
) -> InputError:
    """Return the error for a matrix that must be positive semidefinite and is not."""
    return InputError(f"{name} is not positive definite, nor semidefinite: {cause}")


def _refuse_asymmetry(name: str, matrix: Any, rows: Any, columns: Any) -> None:
    if len(rows):
        i, j = rows[0], columns[0]
        raise InputError(
            f"{name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} "
            f"but entry ({j}, {i}) is {matrix[j, i]:g}"
        )
