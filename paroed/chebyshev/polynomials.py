"""Chebyshev polynomials on [−1, 1] and their tensor products, numbered in C order."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from paroed.arrays import Floats


def nodes(size: int) -> Floats:
    """Return `size` Chebyshev points of the second kind, ascending; a single one is 0."""
    return np.sin(np.pi * (2 * np.arange(size) - size + 1) / (2 * max(size - 1, 1)))


def product_points(axes: Sequence[Floats]) -> Floats:
    """Return the product of sets of points, each (count,) or (count, dimension), in C order."""
    picks = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    return np.column_stack([axis[at] for axis, at in zip(axes, picks, strict=True)])


def to_unit(points: Floats, box: Floats) -> Floats:
    """Map `points` (..., dimension) from `box` (dimension, 2) to [−1, 1] on each axis."""
    half = (box[..., 1] - box[..., 0]) / 2
    return (points - box.mean(axis=-1)) / np.where(half > 0, half, 1.0)


def from_unit(points: Floats, box: Floats) -> Floats:
    """Undo `to_unit`, never leaving the box through round-off."""
    low, high = box[..., 0], box[..., 1]
    return np.clip((low + high) / 2 + points * (high - low) / 2, low, high)


def table(points: Floats, size: int) -> Floats:
    """Return T_0 … T_{size−1} at `points`, (size, *points.shape)."""
    values = np.empty((size, *points.shape))
    values[0] = 1
    values[1:2] = points
    twice = 2 * points
    for degree in range(2, size):
        np.multiply(twice, values[degree - 1], out=values[degree])
        values[degree] -= values[degree - 2]
    return values


def product_table(points: Floats, sizes: Sequence[int]) -> Floats:
    """Return the tensor-product polynomials at `points` (count, dimension), (∏ sizes, count)."""
    return column_products([table(points[:, k], size) for k, size in enumerate(sizes)], len(points))


def column_products(tables: Sequence[Floats], count: int) -> Floats:
    """Return the Kronecker product of matching columns of `tables`, each (size, count)."""
    if not tables:
        return np.ones((1, count))
    return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), count), tables)


def analysis(size: int) -> Floats:
    """Return the matrix from values at `nodes(size)` to coefficients, (size, size)."""
    if size == 1:
        return np.ones((1, 1))
    degrees = np.arange(size)
    matrix = np.cos(np.pi * np.outer(degrees, degrees[::-1]) / (size - 1)) * (2 / (size - 1))
    matrix[[0, -1]] /= 2
    matrix[:, [0, -1]] /= 2
    return matrix


def along_axes(matrices: Sequence[Floats], values: Floats) -> Floats:
    """Apply the Kronecker product of `matrices` to the first axis of `values`."""
    rest, done = values.shape[1:], 1
    for matrix in matrices:
        values = values.reshape(done, matrix.shape[1], -1)
        values = values[..., 0] @ matrix.T if values.shape[2] == 1 else matrix @ values
        done *= len(matrix)
    return values.reshape(done, *rest)


def gram_from_moments(moments: Floats) -> Floats:
    """Return Σ w t tᵀ, (∏ N, ∏ N), from the moments of w, which have 2N − 1 entries an axis."""
    sizes = [(length + 1) // 2 for length in moments.shape]
    gram = along_axes([_products(size) for size in sizes], moments.ravel())
    rows_first = [*range(0, 2 * len(sizes), 2), *range(1, 2 * len(sizes), 2)]
    return gram.reshape(np.repeat(sizes, 2)).transpose(rows_first).reshape(math.prod(sizes), -1)


def quadratic_coefficients(form: Floats, sizes: Sequence[int]) -> Floats:
    """Return the polynomial tᵀ·form·t as coefficients, 2N − 1 an axis."""
    paired = np.arange(2 * len(sizes)).reshape(2, -1).T.ravel()
    flat = form.reshape(*sizes, *sizes).transpose(paired).ravel()
    coefficients = along_axes([_products(size).T for size in sizes], flat)
    return coefficients.reshape([2 * size - 1 for size in sizes])


def _products(size: int) -> Floats:
    """Return T_a·T_b = (T_{a+b} + T_{|a−b|}) / 2 as a matrix, (size², 2·size − 1)."""
    a, b = np.indices((size, size)).reshape(2, -1)
    unit = np.eye(2 * size - 1)
    return (unit[a + b] + unit[np.abs(a - b)]) / 2
