"""One rank's points, with the two operations that make Chebyshev factors fast.

`moments` sums weights against each polynomial, and `values` evaluates one polynomial at every
point. Each is the other's transpose, and neither communicates.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks, numbers_of
from paroed.chebyshev.polynomials import column_products, product_table, table, to_unit
from paroed.geometry import Geometry, Grid

LONGEST_LINE = 100_000
"""Grids with longer lines go point by point, so as to keep no table of a line's length."""


class Mesh:
    """The points `share` of a geometry, mapped from `box` (dimension, 2) to [−1, 1]."""

    def __init__(self, geometry: Geometry, share: range, box: Floats) -> None:
        self.geometry, self.share, self.box = geometry, share, box
        self.count = len(share)
        self._stored = None
        if not isinstance(geometry, Grid):
            self._stored = to_unit(geometry.at(numbers_of(share)), box)

    def cost(self, sizes: Sequence[int]) -> float:
        """Estimate the floating-point operations a point for a polynomial of these sizes."""
        return 2.0 * math.prod(sizes) + 50.0 * sum(sizes)

    def points(self, local: Ints) -> Floats:
        """Return the points at local positions, (len(local), dimension)."""
        if self._stored is not None:
            return self._stored[local]
        return to_unit(self.geometry.at(local + self.share.start), self.box)

    def on(self, local: Ints) -> "Mesh":
        """Return the mesh of the points at some local positions."""
        some = Mesh(self.geometry, range(0), self.box)
        some.count, some._stored = len(local), self.points(local)
        return some

    def rows(self, local: Ints, coefficients: Floats) -> Floats:
        """Return polynomials with `coefficients`, (*sizes, any), at local positions."""
        *sizes, width = coefficients.shape
        flat, rows = coefficients.reshape(-1, width), np.empty((len(local), width))
        for part in blocks(len(local), len(flat), least=512):
            rows[part] = product_table(self.points(local[part]), sizes).T @ flat
        return rows

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """Return Σ w·T(point) for the polynomials below `sizes`, of shape `sizes`."""
        total = np.zeros((math.prod(sizes[:-1]), sizes[-1]))
        for span in blocks(self.count):
            active = span.start + np.flatnonzero(weights[span])
            for part in self._parts(len(active), sizes):
                head, last = self._tables(active[part], sizes)
                last *= weights[active[part]]
                total += head @ last.T
        return total.reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """Return the polynomial with these coefficients at every point, (count,)."""
        sizes, result = coefficients.shape, np.empty(self.count)
        matrix = coefficients.reshape(-1, sizes[-1])
        for part in self._parts(self.count, sizes):
            head, last = self._tables(numbers_of(part), sizes)
            np.einsum("ij,ij->j", matrix.T @ head, last, out=result[part])
        return result

    def _parts(self, count: int, sizes: Sequence[int]) -> Iterator[slice]:
        return blocks(count, (math.prod(sizes[:-1]) + sizes[-1]) // 3, least=1024)

    def _tables(self, local: Ints, sizes: Sequence[int]) -> tuple[Floats, Floats]:
        # All axes share one recurrence: it is the calls, not the arithmetic, that cost.
        every = table(np.ascontiguousarray(self.points(local).T), max(sizes))
        axes = [every[:size, axis] for axis, size in enumerate(sizes)]
        return column_products(axes[:-1], len(local)), axes[-1]


class GridMesh(Mesh):
    """A mesh on a grid, taken a line of the last axis at a time: one product per axis."""

    geometry: Grid

    def cost(self, sizes: Sequence[int]) -> float:
        """See `Mesh.cost`."""
        return 2.0 * sizes[-1]

    def rows(self, local: Ints, coefficients: Floats) -> Floats:
        """See `Mesh.rows`. Points in a run along one line share the other axes' sums."""
        *sizes, size, width = coefficients.shape
        lines = (local + self.share.start) // self.geometry.shape[-1]
        starts = np.flatnonzero(np.diff(lines, prepend=-1))
        if 2 * len(starts) > len(local) or size * width < 1000:
            return super().rows(local, coefficients)
        points, rows = self.points(local), np.empty((len(local), width))
        last, ends = table(points[:, -1], size).T, np.append(starts[1:], len(local))
        for part in blocks(len(starts), size * width, least=64):
            head = product_table(points[starts[part], :-1], sizes)
            along = head.T @ coefficients.reshape(len(head), -1)
            for line, start, end in zip(along, starts[part], ends[part], strict=True):
                rows[start:end] = last[start:end] @ line.reshape(size, width)
        return rows

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        total = np.zeros((math.prod(sizes[:-1]), sizes[-1]))
        for part, head, last in self._lines(sizes):
            total += head @ (weights[part].reshape(head.shape[1], -1) @ last.T)
        return total.reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        result, matrix = np.empty(self.count), coefficients.reshape(-1, coefficients.shape[-1])
        for part, head, last in self._lines(coefficients.shape):
            np.matmul(head.T @ matrix, last, out=result[part].reshape(head.shape[1], -1))
        return result

    def _lines(self, sizes: Sequence[int]) -> Iterator[tuple[slice, Floats, Floats]]:
        """Cover the share with rectangles of whole lines, and the part lines at its ends."""
        length = self.geometry.shape[-1]
        last = table(to_unit(self.geometry.midpoints(-1), self.box[-1]), sizes[-1])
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
    lined = isinstance(geometry, Grid) and geometry.shape[-1] <= LONGEST_LINE
    return (GridMesh if lined and geometry.dimension > 1 else Mesh)(geometry, share, box)
