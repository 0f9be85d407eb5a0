"""One rank's points, with the two operations that make Chebyshev factors fast.

`moments` sums weights against each polynomial, and `values` evaluates one polynomial at every
point. Each is the other's transpose, and neither communicates.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Generated, Ints, Sliceable, blocks
from paroed.factors.polynomials.basis import along_lines, axis_tables, product_table, table, to_unit
from paroed.factors.polynomials.patches import Patches, local_sizes, patches_an_axis
from paroed.geometry import Geometry, Grid

Piece = tuple[slice, Floats, Floats]
"""A slice of the points, with the two tables that `axis_tables` returns for them."""

LONGEST_LINE = 100_000
"""The most points on a grid line. A longer line's table is too large, so `Mesh` is used."""

MAX_CACHED_NUMBERS = 3_000_000
"""The most numbers in a set of polynomial tables that a mesh caches between passes."""

PATCH_COST = 1500.0
"""The operations that take as long as finding a point in its patch."""

COPY_COST = 300.0
"""The operations that take as long as writing a number to memory and reading it back."""


class Mesh:
    """The points `coordinates`, (count, dimension), mapped from `box` (dimension, 2) to [−1, 1]."""

    def __init__(self, coordinates: Sliceable, box: Floats) -> None:
        self.coordinates, self.box, self.count = coordinates, box, coordinates.shape[0]
        self._cached_tables: dict[tuple[int, ...], list[Piece]] = {}

    def cost(self, sizes: Sequence[int]) -> float:
        """Estimate the floating-point operations per point for a polynomial of these `sizes`."""
        return 2.0 * math.prod(sizes) + 50.0 * sum(sizes)

    def points(self, local: Ints | slice) -> Floats:
        """Return the points at local positions, (len(local), dimension)."""
        return to_unit(self.coordinates[local], self.box)

    def on(self, local: Ints, sizes: Sequence[int]) -> "Mesh | None":
        """Return the mesh of some local positions; None if this one is faster for those `sizes`."""
        if len(local) * Mesh.cost(self, sizes) > self.count * (self.cost(sizes) + COPY_COST):
            return None
        return Mesh(self.coordinates[local], self.box)

    def rows(self, local: Ints, coefficients: Floats) -> Floats:
        """Return polynomials with `coefficients`, (*sizes, any), at local positions."""
        *sizes, width = coefficients.shape
        flat, rows = coefficients.reshape(-1, width), np.empty((len(local), width))
        for part in blocks(len(local), len(flat), least=512):
            rows[part] = product_table(self.points(local[part]), sizes).T @ flat
        return rows

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """Return Σ w·T(point) for the polynomials below `sizes`, of shape `sizes`."""
        if self._prefers_patches(sizes):
            return self._patches.moments(weights, sizes)
        total = np.zeros((math.prod(sizes[:-1]), sizes[-1]))
        sparse = np.count_nonzero(weights) < 0.5 * self.count
        for span in blocks(self.count, least=0 if sparse else self.count):
            active = span.start + np.flatnonzero(weights[span]) if sparse else None
            pieces = self._pieces(sizes) if active is None else self._tables(sizes, active)
            for part, head, last in pieces:
                total += head @ (last * weights[part if active is None else active[part]]).T
        return total.reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """Return the polynomial with these coefficients at every point, (count,)."""
        if self._prefers_patches(sizes := coefficients.shape):
            return self._patches.values(coefficients)
        result = np.empty(self.count)
        matrix = coefficients.reshape(-1, sizes[-1])
        for part, head, last in self._pieces(sizes):
            np.einsum("ij,ij->j", matrix.T @ head, last, out=result[part])
        return result

    def _pieces(self, sizes: Sequence[int]) -> Iterable[Piece]:
        """Return the tables of all points, cached because a solver reuses the same few sizes."""
        if self._table_size(key := tuple(sizes)) > MAX_CACHED_NUMBERS:
            return self._tables(sizes)
        if key not in self._cached_tables:
            while sum(map(self._table_size, [key, *self._cached_tables])) > 2 * MAX_CACHED_NUMBERS:
                del self._cached_tables[next(iter(self._cached_tables))]
            self._cached_tables[key] = list(self._tables(sizes))
        return self._cached_tables[key]

    def _table_size(self, sizes: Sequence[int]) -> int:
        """Return how many numbers the tables of all points contain."""
        return self.count * (math.prod(sizes[:-1]) + sizes[-1])

    def _tables(self, sizes: Sequence[int], local: Ints | None = None) -> Iterator[Piece]:
        count = self.count if local is None else len(local)
        for part in blocks(count, (math.prod(sizes[:-1]) + sizes[-1]) // 3, least=1024):
            yield part, *axis_tables(self.points(part if local is None else local[part]).T, sizes)

    def _prefers_patches(self, sizes: Sequence[int]) -> bool:
        """Tell whether a pass is faster by patches."""
        if self._table_size(sizes) <= MAX_CACHED_NUMBERS:
            return False
        local = local_sizes(sizes, patches_an_axis(self.count, len(sizes)))
        return self.cost(local) + PATCH_COST < self.cost(sizes)

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.points, self.count, len(self.box))


class GridMesh(Mesh):
    """A mesh on a grid, whose points on one line along the last axis share the other axes' work."""

    def __init__(self, geometry: Grid, share: range, box: Floats) -> None:
        super().__init__(_cells(geometry, share), box)
        self.geometry, self.share = geometry, share

    def cost(self, sizes: Sequence[int]) -> float:
        """See `Mesh.cost`."""
        return 2.0 * sizes[-1]

    def rows(self, local: Ints, coefficients: Floats) -> Floats:
        """See `Mesh.rows`."""
        (*sizes, size, width), points = coefficients.shape, self.points(local)
        return along_lines(
            (local + self.share.start) // self.geometry.shape[-1],
            lambda selected: product_table(points[selected, :-1], sizes),
            table(points[:, -1], size).T,
            coefficients.reshape(-1, width),
        )

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        total = np.zeros((math.prod(sizes[:-1]), sizes[-1]))
        for part, head, last in self._pieces(sizes):
            total += head @ (weights[part].reshape(head.shape[1], -1) @ last.T)
        return total.reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        result, matrix = np.empty(self.count), coefficients.reshape(-1, coefficients.shape[-1])
        for part, head, last in self._pieces(coefficients.shape):
            np.matmul(head.T @ matrix, last, out=result[part].reshape(head.shape[1], -1))
        return result

    def _table_size(self, sizes: Sequence[int]) -> int:
        length = self.geometry.shape[-1]
        return self.count // length * math.prod(sizes[:-1]) + length * sizes[-1]

    def _tables(self, sizes: Sequence[int], local: Ints | None = None) -> Iterator[Piece]:
        """Yield the tables for blocks of whole lines, and for the partial lines at either end."""
        length = self.geometry.shape[-1]
        last = table(to_unit(self.geometry.midpoints(-1)[:, None], self.box[-1:])[:, 0], sizes[-1])
        most = max(256, (1 << 16) // max(length, math.prod(sizes[:-1])))
        done = 0
        while done < self.count:
            first, left = (self.share.start + done) % length, self.count - done
            width = min(length - first, left)
            lines = min(left // length, most) if width == length else 1
            starts = self.points(done + length * np.arange(lines))
            head = product_table(starts[:, :-1], sizes[:-1])
            yield slice(done, done + lines * width), head, last[:, first : first + width]
            done += lines * width


def mesh_of(geometry: Geometry, share: range, box: Floats) -> Mesh:
    """Return the fastest mesh for the points `share` of `geometry`."""
    if not isinstance(geometry, Grid):
        return Mesh(checks.real("coordinates", geometry.coordinates[share.start : share.stop]), box)
    if geometry.shape[-1] <= LONGEST_LINE and geometry.dimension > 1:
        return GridMesh(geometry, share, box)
    return Mesh(_cells(geometry, share), box)


def _cells(grid: Grid, share: range) -> Generated:
    return Generated(lambda local: grid.at(local + share.start), (len(share), grid.dimension))
