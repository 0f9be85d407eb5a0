"""Chebyshev polynomials on [−1, 1] and their tensor products, numbered in C order."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import numpy as np

from paroed.arrays import Floats, Ints, blocks, numbers_of

STRIP = 48
"""The least number of rows of a Gram matrix that are computed together. They fit in cache."""


def nodes(size: int) -> Floats:
    """Return `size` Chebyshev points of the second kind, ascending; a single one is 0."""
    return np.sin(np.pi * (2 * np.arange(size) - size + 1) / (2 * max(size - 1, 1)))


def product_points(axes: Sequence[Floats]) -> Floats:
    """Return the product of sets of points, each (count,) or (count, dimension), in C order."""
    picks = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    return np.column_stack([axis[at] for axis, at in zip(axes, picks, strict=True)])


def to_unit(points: Floats, box: Floats) -> Floats:
    """Map `points` (count, dimension) from `box` (dimension, 2) to [−1, 1] on each axis."""
    half = np.diff(box) / 2
    # Store each axis contiguously, because NumPy is slow along rows of two or three numbers.
    unit = np.subtract(points.T, box.mean(axis=1, keepdims=True), order="C")
    unit /= np.where(half > 0, half, 1.0)
    return np.asarray(unit.T)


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


def axis_tables(coordinates: Floats, sizes: Sequence[int]) -> tuple[Floats, Floats]:
    """Evaluate the polynomials at `coordinates`, (dimension, count), as two tables.

    The first has the tensor products over all axes but the last, (∏ sizes[:-1], count). The second
    has the polynomials of the last axis, (sizes[-1], count).
    """
    # All axes share one recurrence, because the overhead of calls outweighs the arithmetic.
    every = table(np.ascontiguousarray(coordinates), max(sizes))
    axes = [every[:size, axis] for axis, size in enumerate(sizes)]
    return column_products(axes[:-1], coordinates.shape[1]), axes[-1]


def column_products(tables: Sequence[Floats], count: int) -> Floats:
    """Return the Kronecker product of matching columns of `tables`, each (size, count)."""
    if not tables:
        return np.ones((1, count))
    return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), count), tables)


@lru_cache(32)
def analysis(size: int) -> Floats:
    """Return the matrix from values at `nodes(size)` to coefficients, (size, size)."""
    if size == 1:
        return np.ones((1, 1))
    degrees = np.arange(size)
    matrix = np.cos(np.pi * np.outer(degrees, degrees[::-1]) / (size - 1)) * (2 / (size - 1))
    matrix[[0, -1]] /= 2
    matrix[:, [0, -1]] /= 2
    matrix.flags.writeable = False
    return matrix


def along_axes(matrices: Sequence[Floats], values: Floats, axis: int = 0) -> Floats:
    """Apply the Kronecker product of `matrices` to one `axis` of `values`."""
    before, rest = values.shape[:axis], values.shape[axis + 1 :]
    shape, done = (*before, math.prod(map(len, matrices)), *rest), math.prod(before)
    if not values.size:
        return np.zeros(shape)
    for matrix in matrices:
        values = values.reshape(done, matrix.shape[1], -1)
        values = values[..., 0] @ matrix.T if values.shape[2] == 1 else matrix @ values
        done *= len(matrix)
    return values.reshape(shape)


def along_lines(
    lines: Ints, head: Callable[[Ints], Floats], last: Floats, coefficients: Floats
) -> Floats:
    """Return tensor-product functions at some points of a grid, (points, any).

    `lines` numbers each point's line along the last axis, and `last` is that axis's table, (points,
    size). `head` gives the other axes' product table, (sizes, some), for some of the points.
    `coefficients` is (sizes·size, any). Points in a run along one line share the other axes' sums.
    """
    starts = np.flatnonzero(np.diff(lines, prepend=-1))
    (count, size), width = last.shape, coefficients.shape[1]
    rows, ends = np.empty((count, width)), np.append(starts[1:], count)
    if 4 * len(starts) > count or size * width < 1000:
        for part in blocks(count, len(coefficients), least=512):
            tables = [head(numbers_of(part)), last[part].T]
            rows[part] = column_products(tables, part.stop - part.start).T @ coefficients
        return rows
    for part in blocks(len(starts), size * width, least=64):
        along = head(starts[part]).T @ coefficients.reshape(-1, size * width)
        for line, start, end in zip(along, starts[part], ends[part], strict=True):
            rows[start:end] = last[start:end] @ line.reshape(size, width)
    return rows


def weighted_gram(core: Floats, moments: Floats, worker: int = 0, workers: int = 1) -> Floats:
    """Return Σ w·pᵀp for the polynomial matrix p with coefficients `core`, (∏ N, depth, rank).

    `moments` are those of w, with 2N − 1 entries an axis. They make a quadrature rule on 2N − 1
    nodes along the first axis, so only the other axes need their Gram matrices. The result is
    computed in strips of rows, which are divided among `workers` workers. This call computes those
    of worker number `worker`, and leaves the others at 0.
    """
    size, *rest = ((length + 1) // 2 for length in moments.shape)
    rule = np.tensordot(moments, analysis(len(moments)), (0, 0))
    grams = along_axes([_products(size) for size in rest], rule.reshape(-1, len(moments)))
    order = [2 * len(rest), *range(0, 2 * len(rest), 2), *range(1, 2 * len(rest), 2)]
    grams = grams.reshape(*np.repeat(rest, 2), -1).transpose(order)
    grams = np.ascontiguousarray(grams.reshape(len(moments), math.prod(rest), -1))
    rank = core.shape[2]
    flat, result = core.reshape(-1, rank), np.zeros((rank, rank))
    for strip in _assign_strips(list(blocks(rank, 2 * len(flat), least=STRIP)), worker, workers):
        slices = grams @ _slices(core[..., strip], size)
        weighted = _table_at_doubled_nodes(size).T @ slices.reshape(len(moments), -1)
        part = weighted.reshape(len(flat), -1).T @ flat[:, : strip.stop]
        result[strip, : strip.stop], result[: strip.stop, strip] = part, part.T
    return result


def square_norm(core: Floats, sizes: Sequence[int]) -> Floats:
    """Return the coefficients of ‖p‖², 2N − 1 on each axis, from p's `core`, (∏ N, depth, any)."""
    size, *rest = sizes
    slices = _slices(core, size)
    order = [*(1 + np.arange(2 * len(rest)).reshape(2, -1).T.ravel()), 0]
    forms = (slices @ slices.mT).reshape(-1, *rest, *rest).transpose(order)
    values = along_axes([_products(size).T for size in rest], forms.reshape(-1, len(slices)))
    return (analysis(len(slices)) @ values.T).reshape([2 * size - 1 for size in sizes])


def _assign_strips(strips: list[slice], worker: int, workers: int) -> list[slice]:
    """Return one worker's strips of a triangle, pairing short with long to balance the work."""
    if workers == 1:
        return strips
    count = 2 * workers * max(round(len(strips) / (2 * workers)), 1)
    edges = [strips[-1].stop * number // count for number in range(count + 1)]
    mine = (at for at in range(count) if min(at, count - 1 - at) % workers == worker)
    return [slice(edges[at], edges[at + 1]) for at in mine if edges[at] < edges[at + 1]]


def _slices(core: Floats, size: int) -> Floats:
    """Fix the first coordinate at each of 2N − 1 nodes: (nodes, ∏ other N, depth·rank)."""
    return (_table_at_doubled_nodes(size) @ core.reshape(size, -1)).reshape(
        2 * size - 1, len(core) // size, -1
    )


@lru_cache(16)
def _table_at_doubled_nodes(size: int) -> Floats:
    """Return T_0 … T_{size−1} at 2·size − 1 nodes, (2·size − 1, size)."""
    return table(nodes(2 * size - 1), size).T


@lru_cache(8)
def _products(size: int) -> Floats:
    """Return T_a·T_b = (T_{a+b} + T_{|a−b|}) / 2 as a matrix, (size², 2·size − 1)."""
    a, b = np.indices((size, size)).reshape(2, -1)
    unit = np.eye(2 * size - 1)
    return (unit[a + b] + unit[np.abs(a - b)]) / 2
