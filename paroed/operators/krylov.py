"""Krylov methods for a symmetric matrix that is known by its products. Nothing here communicates.

Vectors are the columns of an array, and each column runs its own recurrence.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from paroed.arrays import Floats
from paroed.stopping import check_stop

Product = Callable[[Floats], Floats]
"""A function from whole columns, (size, some), to a new array of the matrix times them."""

RESIDUAL = 1e-12
"""The relative residual at which conjugate gradients stop."""

MAX_ITERATIONS = 20_000
"""The most iterations of conjugate gradients, enough for a condition number of about 2e6."""

ROOT_ERROR = 1e-5
"""The relative change at which a product with a square root has converged."""

MAX_ROOT_STEPS = 2048
"""The most Lanczos steps for a square root. Any number gives a sample the right total variance."""


def dots(first: Floats, second: Floats) -> Floats:
    """Return the inner product of each pair of columns."""
    return np.asarray(np.einsum("ij,ij->j", first, second))


def conjugate_gradients(product: Product, columns: Floats) -> tuple[Floats | None, int]:
    """Return the solutions for the right-hand sides `columns`, and the number of iterations.

    The solutions are None if the matrix is not positive definite, or `MAX_ITERATIONS` are too few.
    """
    solution, residual, direction = np.zeros(columns.shape), columns.copy(), columns.copy()
    square = dots(residual, residual)
    enough = RESIDUAL**2 * square
    for iteration in range(MAX_ITERATIONS):
        if not (active := square > enough).any():
            return solution, iteration
        check_stop("solving with the prior's precision")
        image = product(direction)
        if ((curvature := dots(direction, image))[active] <= 0).any():
            return None, iteration
        step = np.divide(square, curvature, where=active, out=np.zeros(len(square)))
        solution += step * direction
        image *= step
        residual -= image
        square, before = dots(residual, residual), square
        direction *= np.divide(square, before, where=active, out=np.zeros(len(square)))
        direction += residual
    return None, MAX_ITERATIONS


def extreme_eigenvalues(product: Product, start: Floats, steps: int) -> tuple[float, float]:
    """Return the least and the greatest Ritz value after some Lanczos `steps` from `start`."""
    _, diagonal, off_diagonal = zip(*islice(_lanczos(product, start), steps), strict=True)
    values = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]), eigvals_only=True)
    return float(values[0]), float(values[-1])


def root_times(product: Product, vector: Floats, inverse: bool = False) -> Floats:
    """Return the matrix's symmetric square root, or its `inverse`, times a `vector`.

    The Lanczos recurrence runs twice, so that its vectors need not be kept.
    """
    diagonal, off_diagonal = [], []
    weights = np.zeros(0)
    next_check = 8  # convergence is checked each time that the number of steps has doubled
    for _, alpha, beta in _lanczos(product, vector):
        diagonal.append(alpha)
        off_diagonal.append(beta)
        if len(diagonal) < next_check and beta:
            continue
        values, axes = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]))
        roots = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
        before = np.pad(weights, (0, len(values) - len(weights)))
        weights, next_check = (
            axes @ (axes[0] / roots if inverse else axes[0] * roots),
            2 * next_check,
        )
        converged = np.linalg.norm(weights - before) <= ROOT_ERROR * np.linalg.norm(weights)
        if converged or next_check > MAX_ROOT_STEPS:
            break
    total: Floats = np.zeros(len(vector))
    for weight, (axis, _, _) in zip(weights, _lanczos(product, vector), strict=False):
        total += weight * axis
    return total * float(np.linalg.norm(vector))


def _lanczos(product: Product, start: Floats) -> Iterator[tuple[Floats, float, float]]:
    """Yield each Lanczos vector with its diagonal and off-diagonal entry of the tridiagonal matrix.

    The off-diagonal entry is 0 when the Krylov space is exhausted, and the iteration then ends.
    """
    previous: Floats = np.zeros(len(start))
    axis, off_diagonal = start / np.linalg.norm(start), 0.0
    while True:
        image = product(axis[:, None])[:, 0]
        size, alpha = float(np.linalg.norm(image)), float(axis @ image)
        image -= alpha * axis + off_diagonal * previous
        off_diagonal = float(np.linalg.norm(image))
        if off_diagonal <= 1e-10 * size:
            yield axis, alpha, 0.0
            return
        yield axis, alpha, off_diagonal
        axis, previous = image / off_diagonal, axis
