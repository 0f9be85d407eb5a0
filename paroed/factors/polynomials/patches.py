"""Evaluate polynomials of high degree at very many scattered points, one small patch at a time.

On a small patch, a polynomial equals one of far lower degree, to round-off. So the cost per point
is that of the lower degree, and the basis is changed once for each patch.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.factors.polynomials.basis import along_axes, analysis, axis_tables, nodes, table

POINTS = 400
"""The usual number of points in a patch, which makes the overhead of its NumPy calls small."""

MAX_PATCHES = 2500
"""The most patches, each of which needs its own coefficients."""

ROUND_OFF = 1e-16
"""The relative size below which the coefficients on a patch are dropped."""


def patches_an_axis(count: int, dimension: int) -> int:
    """Return into how many pieces each axis is cut, for `count` points."""
    return max(int(min(count / POINTS, MAX_PATCHES) ** (1 / dimension)), 1)


def local_sizes(sizes: Sequence[int], side: int, coefficients: Floats | None = None) -> list[int]:
    """Return how many coefficients on each axis represent the polynomial on a patch.

    With `side` patches on an axis, the phase of T_k changes by kπ/side over a patch. Its local
    coefficient of degree n is then bounded like a Bessel function, by (kπ/(4·side))ⁿ/n!. If the
    `coefficients` are passed, their decay is used. Otherwise the highest degree sets the size.
    """

    def local(axis: int, size: int) -> int:
        terms = (np.arange(size) == size - 1) * 1.0
        if coefficients is not None:
            terms = np.abs(np.moveaxis(coefficients, axis, 0)).reshape(size, -1).sum(axis=1)
        enough, quarters = ROUND_OFF * terms.sum(), np.arange(size) * math.pi / (4 * side)
        for degree in range(1, size):
            if (terms := terms * quarters / degree).sum() <= enough:
                return degree + 1
        return size

    return [local(axis, size) for axis, size in enumerate(sizes)]


class Patches:
    """`count` points, sorted into rectangular patches whose edges are Chebyshev nodes.

    `points` maps some indices to their points in [−1, 1], (indices, axes).

    Attributes:
        order: The original index of each point in the sorted order, (count,).
        patches: The patch of each sorted point, (count,).
        unit: Each sorted point's coordinates within its patch, in [−1, 1], (axes, count).
    """

    def __init__(self, points: Callable[[Ints | slice], Floats], count: int, axes: int) -> None:
        self.side = patches_an_axis(count, axes)
        edges = nodes(self.side + 1)
        self.middles, self.halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        self.shape = (self.side,) * axes
        patches = np.empty(count, np.uint16)
        for part in blocks(count):
            cells = (np.arccos(-points(part).T.clip(-1, 1)) * (self.side / np.pi)).astype(int)
            patches[part] = np.ravel_multi_index(tuple(cells), self.shape, mode="clip")
        self.order = np.argsort(patches, kind="stable").astype(np.min_scalar_type(count))
        self.patches, self.unit = patches[self.order], np.empty((axes, count))
        for part in blocks(count):
            cells = np.array(np.unravel_index(self.patches[part], self.shape))
            unit = points(self.order[part]).T - self.middles[cells]
            np.divide(unit, self.halves[cells], out=self.unit[:, part])

    def moments(self, weights: Floats | Bools, sizes: Sequence[int]) -> Floats:
        """See `Mesh.moments`."""
        local = local_sizes(sizes, self.side)
        sums = np.zeros((math.prod(self.shape), math.prod(local[:-1]), local[-1]))
        for span in blocks(len(self.order)):
            own = weights[self.order[span]]
            active = np.flatnonzero(own != 0)
            patches, unit = self.patches[span][active], self.unit[:, span].take(active, axis=1)
            for part, runs, head, last in _tables(patches, unit, local):
                last *= own[active[part]]
                for patch, run in runs:
                    sums[patch] += head[:, run] @ last[:, run].T
        paired = np.arange(2 * len(sizes)).reshape(2, -1).T.ravel()
        flat = sums.reshape(*self.shape, *local).transpose(paired).ravel()
        return along_axes([change.T for change in self._changes(sizes, local)], flat).reshape(sizes)

    def values(self, coefficients: Floats) -> Floats:
        """See `Mesh.values`."""
        sizes, result = coefficients.shape, np.empty(len(self.order))
        local = local_sizes(sizes, self.side, coefficients)
        flat = along_axes(self._changes(sizes, local), coefficients.ravel())
        apart = np.arange(2 * len(sizes)).reshape(-1, 2).T.ravel()
        own = flat.reshape([n for size in local for n in (self.side, size)]).transpose(apart)
        own = own.reshape(math.prod(self.shape), -1, local[-1]).mT
        for part, runs, head, last in _tables(self.patches, self.unit, local):
            summed = np.empty(last.shape)
            for patch, run in runs:
                np.matmul(own[patch], head[:, run], out=summed[:, run])
            result[self.order[part]] = np.einsum("ij,ij->j", summed, last)
        return result

    def _changes(self, sizes: Sequence[int], local: Sequence[int]) -> list[Floats]:
        """Return, for each axis, the matrix from global coefficients to those on every patch."""
        changes: list[Floats] = []
        for size, own in zip(sizes, local, strict=True):
            values = table(self.middles[:, None] + self.halves[:, None] * nodes(own), size)
            changes.append((values @ analysis(own).T).reshape(size, -1).T)
        return changes


def _tables(
    patches: Ints, unit: Floats, local: Sequence[int]
) -> Iterator[tuple[slice, list[tuple[int, slice]], Floats, Floats]]:
    """Yield blocks of sorted points: the slice, each patch's run in it, and the two tables."""
    for part in blocks(len(patches), math.prod(local[:-1]) + local[-1], least=2048):
        own = patches[part]
        cuts = [0, *(1 + np.flatnonzero(own[1:] != own[:-1])).tolist(), len(own)]
        runs = [(int(own[a]), slice(a, b)) for a, b in pairwise(cuts)]
        yield part, runs, *axis_tables(unit[:, part], local)
