"""Array types, iteration over long arrays in blocks, and small helpers for dense linear algebra."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import bandwidth, blas, lapack

Floats: TypeAlias = NDArray[np.floating[Any]]
"""An array of floating-point numbers."""

Ints: TypeAlias = NDArray[np.integer[Any]]
"""An array of integers."""

Bools: TypeAlias = NDArray[np.bool_]
"""An array of booleans."""

BLOCK = 1 << 16
"""How many numbers to process at a time, so that temporary arrays stay in the cache."""

WIDE = 96
"""The matrix size from which `product` looks for diagonal or triangular structure."""

JITTERS = (0.0, *np.logspace(-14, 2, 9))
"""The multiples of its diagonal that are added to a matrix, in turn, until Cholesky succeeds."""


class Sliceable(Protocol):
    """An array, or an object that reads one lazily. Each rank slices out only its own rows."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    def __getitem__(self, rows: Any, /) -> Any: ...


@dataclass(frozen=True)
class Generated:
    """A lazy array of `shape`. `make` computes its rows from their indices."""

    make: Callable[[Ints], Floats]
    shape: tuple[int, ...]

    def __getitem__(self, rows: Any) -> Floats:
        return self.make(np.arange(*rows.indices(self.shape[0])) if type(rows) is slice else rows)


def blocks(count: int, width: int = 1, least: int = 1) -> Iterator[slice]:
    """Cover `count` rows of `width` numbers with cache-sized slices of at least `least` rows."""
    step = max(BLOCK // max(width, 1), least, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def as_sliceable(values: Any) -> Any:
    """Convert lists and pandas objects to arrays. Arrays and lazy arrays are returned unread."""
    if hasattr(values, "to_numpy"):
        return values.to_numpy()
    return values if hasattr(values, "shape") else np.asarray(values)


def normal_rows(rows: range, width: int, seed: int) -> Floats:
    """Return `rows` of a table of standard normal numbers that is `width` wide.

    Each page of rows has its own seed, so the values do not depend on how ranks share the rows.
    """
    page = 1024
    pages = range(rows.start // page, -(-rows.stop // page))
    parts = [np.random.default_rng([seed, at]).standard_normal((page, width)) for at in pages]
    skip = rows.start - pages.start * page
    return np.concatenate([np.zeros((0, width)), *parts])[skip : skip + len(rows)]


def numbers_of(span: range | slice) -> Ints:
    """Return the numbers from the start of `span` to its stop."""
    return np.arange(span.start, span.stop)


def product(left: Floats, right: Floats) -> Floats:
    """Return `left @ right`, faster where a large factor is diagonal or `right` is triangular."""
    if left.ndim == right.ndim == 2 and min(*left.shape, *right.shape) >= WIDE:
        (below, above), (height, width) = bandwidth(right), right.shape
        if not (below or above) and height >= width:
            return np.multiply(left[:, :width], right.diagonal(), order="C")
        if len(left) == height and not any(bandwidth(left)):
            return left.diagonal()[:, None] * right
        if not (below and above) and height == width:
            return np.asarray(blas.dtrmm(1.0, right.T, left.T, lower=not below).T)
    return left @ right


def image(rows: Floats, matrix: Floats) -> Floats:
    """Return `rows`, (sites, depth, rank), times `matrix`, as one product."""
    flat = product(rows.reshape(-1, rows.shape[2]), matrix)
    return flat.reshape(*rows.shape[:2], matrix.shape[1])


def site_products(first: Floats, second: Floats) -> Floats:
    """Return the inner product at each site, (sites,), of two arrays (sites, depth, rank)."""
    return np.einsum("ijk,ijk->i", first, second)


def upper_factor(rows: Floats) -> Floats:
    """Return the R of a QR factorisation, for one matrix or a stack of them."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def factored(matrix: Floats) -> Callable[[Floats], Floats]:
    """Factor a matrix by Cholesky, and return the function that solves with it.

    The matrix must be positive definite up to round-off, which `JITTERS` make up for.
    """
    for jitter in JITTERS:
        shifted = matrix + jitter * np.diag(abs(matrix.diagonal()) + 1e-300) if jitter else matrix
        lower, failed = lapack.dpotrf(shifted.T, lower=True, clean=False)
        if not failed:
            break
    return lambda vector: lapack.dpotrs(lower, vector, lower=True)[0] if len(vector) else vector


def square_distances(x: Floats, y: Floats) -> Floats:
    """Return |x_i − y_j|², (a, b), for points `x`, (a, dimension), and `y`, (b, dimension)."""
    total, step = np.zeros((len(x), len(y))), np.empty((len(x), len(y)))
    for along_x, along_y in zip(x.T, np.ascontiguousarray(y.T), strict=True):
        np.subtract(along_x[:, None], along_y, out=step)
        total += np.square(step, out=step)
    return total
