"""Approximate polynomials at very many points by their values on a fine lattice.

Each point takes its value from its lattice cell, so the cost per point does not depend on the
degree. That is accurate enough for a Hessian or for starting weights. No certificate may use it.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import scipy

from paroed.arrays import Bools, Floats, Generated, Ints, blocks
from paroed.factors.polynomials.basis import along_axes, column_products, nodes, table
from paroed.factors.polynomials.mesh import COPY_COST, Mesh

FINER = 8
"""The lattice has this many cells between two Chebyshev nodes."""

CROWD = 0.97
"""How strongly the cells cluster at the edges of the box, where the best sites tend to lie.

Near 0 the cells are uniform, and at 1 they are spaced like Chebyshev nodes.
"""


class LatticeMesh(Mesh):
    """The `local` points of a `mesh`, for functions that `sizes` nodes on each axis resolve.

    Values are interpolated multilinearly from the corners of each point's cell, to about three
    digits.
    """

    def __init__(self, mesh: Mesh, local: Ints, sizes: Sequence[int]) -> None:
        some = Generated(lambda at: mesh.coordinates[local[at]], (len(local), len(sizes)))
        super().__init__(some, mesh.box)
        shape, corners = [FINER * size for size in sizes], 2 ** len(sizes)
        self._axes = [table(nodes(length), 2 * length // FINER) for length in shape]
        steps = np.ravel_multi_index(tuple(np.indices([2] * len(shape))), shape).ravel()
        index = np.int32 if corners * self.count < 2**31 else np.int64
        cells = np.empty((self.count, corners), index)
        shares = np.empty((self.count, corners), np.float32)
        last = np.array(shape, np.float32)[:, None] - 1
        for part in blocks(self.count, corners):
            angles = np.arccos(-self.points(part).T.clip(-1, 1)).astype(np.float32)
            places = angles * (last / np.float32(np.pi))
            low = np.minimum(np.floor(places), last - 1)
            first = np.ravel_multi_index(tuple(low.astype(int)), shape)
            cells[part] = (steps[:, None] + first).T
            pairs = [np.array([1 - beyond, beyond]) for beyond in (places - low).clip(0, 1)]
            shares[part] = column_products(pairs, len(first)).T
        starts = corners * np.arange(self.count + 1, dtype=index)
        self._interpolation = scipy.sparse.csr_array(
            (shares.ravel(), cells.ravel(), starts), (self.count, math.prod(shape))
        )

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        peak = float(max(weights.max(initial=0), -1.0 * weights.min(initial=0))) or 1.0
        masses = self._interpolation.T @ np.divide(
            weights, peak, out=np.empty(self.count, np.float32)
        )
        tables = [axis[:size] for axis, size in zip(self._axes, sizes, strict=True)]
        return along_axes(tables, masses.astype(float)).reshape(sizes) * peak

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        tables = [axis[:size].T for axis, size in zip(self._axes, coefficients.shape, strict=True)]
        peak = np.abs(coefficients).max() or 1.0  # single precision has a narrow range
        on_lattice = along_axes(tables, coefficients.ravel() / peak).astype(np.float32)
        return np.multiply(self._interpolation @ on_lattice, peak, dtype=float)


class SnappedMesh(Mesh):
    """Points in [−1, 1], (count, dimension), moved to the middles of `side` cells per axis."""

    def __init__(self, points: Floats, side: int) -> None:
        edges = np.sin(np.linspace(-1, 1, side + 1) * math.asin(CROWD)) / CROWD
        middles, shape = (edges[1:] + edges[:-1]) / 2, [side] * points.shape[1]
        self._cells, self._size = cells_of(points, side), math.prod(shape)
        cell_middles = middles[np.transpose(np.unravel_index(self._cells, shape))]
        super().__init__(cell_middles, np.array([[-1.0, 1.0]] * len(shape)))
        self._table = cache(partial(table, middles))

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        masses = np.asarray(np.bincount(self._cells, weights, self._size), float)
        return along_axes([self._table(size) for size in sizes], masses).reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        tables = [self._table(size).T for size in coefficients.shape]
        return along_axes(tables, coefficients.ravel())[self._cells]


def cells_of(points: Floats, side: int) -> Ints:
    """Return the cell numbers of `points` in [−1, 1], (count, dimension), for `side` per axis."""
    angles = np.arcsin(np.float32(CROWD) * points.T.astype(np.float32).clip(-1, 1))
    corners = (angles * (side / 2 / math.asin(CROWD)) + side / 2).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(corners), [side] * len(corners), mode="clip"))


def rough_mesh(mesh: Mesh, local: Ints, sizes: Sequence[int]) -> Mesh | None:
    """Return a `LatticeMesh` of the `local` points if that is faster, or else `mesh.on` them."""
    cells = math.prod(FINER * size for size in sizes)
    if cells * (COPY_COST + 4 * max(sizes)) < len(local) * Mesh.cost(mesh, sizes):
        return LatticeMesh(mesh, local, sizes)
    return mesh.on(local, sizes)
