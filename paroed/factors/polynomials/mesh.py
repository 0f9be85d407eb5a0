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
"""Some points, with the tables of the leading axes' products and of the last axis."""

LONGEST_LINE = 100_000
"""Grids with longer lines go point by point, so as to keep no table of a line's length."""

KEPT = 3_000_000
"""A mesh keeps its tables of polynomials between passes while they hold no more numbers."""

PATCH_COST = 1500.0
"""The operations that take as long as finding a point in its patch."""

COPY_COST = 300.0
"""The operations that take as long as writing a number to memory and reading it back."""


class Mesh:
    """The points `coordinates`, (count, dimension), mapped from `box` (dimension, 2) to [−1, 1]."""

    def __init__(self, coordinates: Sliceable, box: Floats) -> None:
        self.coordinates, self.box, self.count = coordinates, box, coordinates.shape[0]
        self._kept: dict[tuple[int, ...], list[Piece]] = {}

    def cost(self, sizes: Sequence[int]) -> float:
        """Estimate the floating-point operations a point for a polynomial of these sizes."""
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
        if self._patched(sizes):
            return self._patches.moments(weights, sizes)
        total = np.zeros((math.prod(sizes[:-1]), sizes[-1]))
        some = np.count_nonzero(weights) < 0.5 * self.count
        for span in blocks(self.count, least=self.count * (not some)):
            active = span.start + np.flatnonzero(weights[span]) if some else None
            pieces = self._pieces(sizes) if active is None else self._tables(sizes, active)
            for part, head, last in pieces:
                total += head @ (last * weights[part if active is None else active[part]]).T
        return total.reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """Return the polynomial with these coefficients at every point, (count,)."""
        if self._patched(sizes := coefficients.shape):
            return self._patches.values(coefficients)
        result = np.empty(self.count)
        matrix = coefficients.reshape(-1, sizes[-1])
        for part, head, last in self._pieces(sizes):
            np.einsum("ij,ij->j", matrix.T @ head, last, out=result[part])
        return result

    def _pieces(self, sizes: Sequence[int]) -> Iterable[Piece]:
        """Cover all points. A solver asks for the same few sizes again and again."""
        if self._numbers(key := tuple(sizes)) > KEPT:
            return self._tables(sizes)
        if key not in self._kept:
            while sum(map(self._numbers, [key, *self._kept])) > 2 * KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = list(self._tables(sizes))
        return self._kept[key]

    def _numbers(self, sizes: Sequence[int]) -> int:
        return self.count * (math.prod(sizes[:-1]) + sizes[-1])

    def _tables(self, sizes: Sequence[int], local: Ints | None = None) -> Iterator[Piece]:
        count = self.count if local is None else len(local)
        for part in blocks(count, (math.prod(sizes[:-1]) + sizes[-1]) // 3, least=1024):
            yield part, *axis_tables(self.points(part if local is None else local[part]).T, sizes)

    def _patched(self, sizes: Sequence[int]) -> bool:
        """Tell whether a pass is faster by patches."""
        if self._numbers(sizes) <= KEPT:
            return False
        local = local_sizes(sizes, patches_an_axis(self.count, len(sizes)))
        return self.cost(local) + PATCH_COST < self.cost(sizes)

    @cached_property
    def _patches(self) -> Patches:
        return Patches(self.points, self.count, len(self.box))


class GridMesh(Mesh):
    """A mesh on a grid, taken a line of the last axis at a time: one product per axis."""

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
            lambda some: product_table(points[some, :-1], sizes),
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

    def _numbers(self, sizes: Sequence[int]) -> int:
        length = self.geometry.shape[-1]
        return self.count // length * math.prod(sizes[:-1]) + length * sizes[-1]

    def _tables(self, sizes: Sequence[int], local: Ints | None = None) -> Iterator[Piece]:
        """Cover the share with rectangles of whole lines, and the part lines at its ends."""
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
